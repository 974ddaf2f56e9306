//! The outlines of the map's cells. Membership is decided by the nearest site alone.

use crate::{Bounds, Group, Grouping, Map, Position};

/// The part of a convex outline that is no nearer to `other` than to `site`.
fn clip(outline: &[Position], site: Position, other: Position) -> Vec<Position> {
    let middle = Bounds { min: site, max: other }.centre();
    let beyond = |at: &Position| (at.x - middle.x) * (other.x - site.x) + (at.y - middle.y) * (other.y - site.y);
    let mut kept = Vec::with_capacity(outline.len() + 1);
    for (from, to) in outline.iter().zip(outline.iter().cycle().skip(1)) {
        let (before, after) = (beyond(from), beyond(to));
        if before <= 0.0 {
            kept.push(*from);
        }
        if (before < 0.0 && after > 0.0) || (before > 0.0 && after < 0.0) {
            let share = before / (before - after);
            kept.push(Position::new(from.x + share * (to.x - from.x), from.y + share * (to.y - from.y)));
        }
    }
    kept
}

impl Map {
    /// The outline of all that is as near to `site` as to any of `others`, which come nearest first. It takes the neighbours only.
    pub(crate) fn outline(&self, site: Position, others: impl Iterator<Item = Position>) -> Vec<Position> {
        let Bounds { min, max } = self.bounds;
        let mut outline = vec![min, Position::new(max.x, min.y), max, Position::new(min.x, max.y)];
        for other in others.filter(|other| *other != site) {
            if outline.iter().all(|corner| 2.0 * corner.distance(site) <= other.distance(site)) {
                break;
            }
            outline = clip(&outline, site, other);
        }
        outline.into_iter().map(|corner| self.bounds.clamp(corner)).collect()
    }

    /// A group's outline. It is empty for one on the site of an older one, and under sequential grouping.
    pub fn cell(&self, group: &Group) -> Vec<Position> {
        let has_one =
            self.grouping == Grouping::Voronoi && self.nearest(group.site).is_some_and(|first| first.id == group.id);
        let others = self.by_distance(group.site).map(|other| other.site);
        if has_one { self.outline(group.site, others) } else { Vec::new() }
    }
}
