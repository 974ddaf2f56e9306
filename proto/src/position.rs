use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, wire};

/// A point in the game's world, in the game's own units.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    /// The first coordinate.
    pub x: f64,
    /// The second coordinate.
    pub y: f64,
}

impl Position {
    /// The point at `x`, `y`.
    pub const fn new(x: f64, y: f64) -> Self {
        Self { x, y }
    }

    /// The straight-line distance to `other`.
    pub fn distance(self, other: Self) -> f64 {
        ((self.x - other.x).powi(2) + (self.y - other.y).powi(2)).sqrt()
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.x, self.y)
    }
}

/// Parses `X,Y`.
impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = |text: &str| text.trim().parse().ok().filter(|n: &f64| n.is_finite());
        text.split_once(',').and_then(|(x, y)| Some(Self::new(number(x)?, number(y)?))).ok_or_else(|| {
            Error::BadRequest(format!("bad position {text:?}: it must be two finite numbers, as in 120,48.5"))
        })
    }
}

impl From<wire::Point> for Position {
    fn from(point: wire::Point) -> Self {
        Self::new(point.x, point.y)
    }
}

impl From<Position> for wire::Point {
    fn from(position: Position) -> Self {
        Self { x: position.x, y: position.y }
    }
}

/// The rectangle that a world covers, edges included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    /// The corner with the lowest coordinates.
    pub min: Position,
    /// The corner with the highest coordinates.
    pub max: Position,
}

impl Bounds {
    /// The middle of the world.
    pub fn centre(&self) -> Position {
        Position::new(self.min.x.midpoint(self.max.x), self.min.y.midpoint(self.max.y))
    }

    /// The point in the world that is nearest to `position`.
    pub fn clamp(&self, position: Position) -> Position {
        Position::new(position.x.max(self.min.x).min(self.max.x), position.y.max(self.min.y).min(self.max.y))
    }

    /// Refuses a position that is not finite or not in the world.
    pub fn check(&self, position: Position) -> Result<Position> {
        if self.clamp(position) == position {
            return Ok(position);
        }
        Err(Error::BadRequest(format!(
            "position {position} is outside the world, which runs from {} to {}",
            self.min, self.max
        )))
    }

    /// Where a position is on a grid with this many squares along each side.
    pub(crate) fn column_and_row(&self, position: Position, side: u32) -> (u32, u32) {
        let index = |at: f64, min: f64, max: f64| (((at - min) / (max - min) * f64::from(side)) as u32).min(side - 1);
        (index(position.x, self.min.x, self.max.x), index(position.y, self.min.y, self.max.y))
    }

    pub(crate) fn diagonal(&self) -> f64 {
        self.min.distance(self.max)
    }
}
