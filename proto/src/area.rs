//! What lists and watches select.

use crate::{Bounds, Error, Name, NameKey, Position, Result, wire};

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
