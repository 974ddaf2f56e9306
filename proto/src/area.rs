//! What lists and watches select, and the tiles by which the overlay indexes positions.

use crate::{Bounds, Error, Name, NameKey, Position, Result, wire};

/// Tiles along each side of the world. Stored indexes depend on it.
const TILES: u16 = 16;

/// The points within `radius` of `centre`, edge included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Circle {
    /// The middle.
    pub centre: Position,
    /// Finite, and not negative.
    pub radius: f64,
}

impl Circle {
    /// Refuses a radius that is negative or not finite, and a centre outside `bounds`.
    pub fn new(centre: Position, radius: f64, bounds: &Bounds) -> Result<Self> {
        if !(radius.is_finite() && radius >= 0.0) {
            return Err(Error::BadRequest(format!("bad radius {radius}: it must be a finite number, 0 or more")));
        }
        Ok(Self { centre: bounds.check(centre)?, radius })
    }

    /// Whether `position` is inside.
    pub fn contains(&self, position: Position) -> bool {
        self.centre.distance(position) <= self.radius
    }
}

impl Bounds {
    fn column_and_row(&self, position: Position) -> (u16, u16) {
        let index = |at: f64, min: f64, max: f64| (((at - min) / (max - min) * f64::from(TILES)) as u16).min(TILES - 1);
        (index(position.x, self.min.x, self.max.x), index(position.y, self.min.y, self.max.y))
    }

    pub(crate) fn tile(&self, position: Position) -> u16 {
        let (column, row) = self.column_and_row(position);
        row * TILES + column
    }

    /// The tiles under the square around `circle`.
    pub(crate) fn tiles(&self, circle: &Circle) -> impl Iterator<Item = u16> + use<> {
        // A little wide, so that rounding loses no point on the edge.
        let (Position { x, y }, reach) = (circle.centre, circle.radius + self.diagonal() * 1e-9);
        let (left, bottom) = self.column_and_row(Position::new(x - reach, y - reach));
        let (right, top) = self.column_and_row(Position::new(x + reach, y + reach));
        (bottom..=top).flat_map(move |row| (left..=right).map(move |column| row * TILES + column))
    }
}

/// The objects that a list or a watch is about.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    /// Names start with this.
    pub prefix: Name,
    /// Only the name `prefix` itself.
    pub exact: bool,
    /// Positions lie in this.
    pub area: Option<Circle>,
}

impl Filter {
    /// Whether an object is selected.
    pub fn matches(&self, name: &Name, position: Option<Position>) -> bool {
        let named = if self.exact { *name == self.prefix } else { name.starts_with(&self.prefix) };
        named && self.area.is_none_or(|area| position.is_some_and(|position| area.contains(position)))
    }

    /// Reads a filter from the wire.
    pub fn from_wire(filter: Option<wire::Filter>, bounds: &Bounds) -> Result<Self> {
        let filter = filter.unwrap_or_default();
        let area = filter.area.map(|area| Circle::new(area.centre.unwrap_or_default().into(), area.radius, bounds));
        Ok(Self { prefix: Name::from_key(filter.prefix)?, exact: filter.exact, area: area.transpose()? })
    }

    /// The filter, for the wire.
    pub fn to_wire(&self) -> wire::Filter {
        let area = self.area.map(|area| wire::Circle { centre: Some(area.centre.into()), radius: area.radius });
        wire::Filter { prefix: self.prefix.key(), exact: self.exact, area }
    }
}
