//! The outlines of the map's cells, for drawing. Membership is decided by the nearest site alone.

use voronator::VoronoiDiagram;
use voronator::delaunator::Point;
use voronator::polygon::{Polygon, sutherland_hodgman};

use crate::{Grouping, Map, Position};

/// Sites closer than this share of the world's diagonal are drawn as one.
const SAME_SITE: f64 = 1e-7;

impl Map {
    /// Each group's outline, in the order of `groups`. A group on the site of an older one has
    /// an empty outline, as has every group under sequential grouping.
    pub fn cells(&self) -> Vec<Vec<Position>> {
        let mut cells = vec![Vec::new(); self.groups.len()];
        if self.grouping != Grouping::Voronoi {
            return cells;
        }
        // voronator's tolerances are absolute, so it is given a world with a diagonal of 1.
        let (centre, scale) = (self.bounds.centre(), self.bounds.diagonal());
        let shrink = |at: Position| Point { x: (at.x - centre.x) / scale, y: (at.y - centre.y) / scale };
        let grow = |at: &Point| self.bounds.clamp(Position::new(at.x * scale + centre.x, at.y * scale + centre.y));

        let mut distinct: Vec<usize> = Vec::new();
        for (index, group) in self.groups.iter().enumerate() {
            if distinct.iter().all(|other| self.groups[*other].site.distance(group.site) > SAME_SITE * scale) {
                distinct.push(index);
            }
        }
        let sites: Vec<_> = distinct.iter().map(|index| shrink(self.groups[*index].site)).collect();
        // It adds helper sites around its frame; a wide frame keeps their cells out of the world.
        let Some(diagram) = VoronoiDiagram::new(&Point { x: -1.0, y: -1.0 }, &Point { x: 1.0, y: 1.0 }, &sites) else {
            return cells;
        };
        let (min, max) = (shrink(self.bounds.min), shrink(self.bounds.max));
        let corners = [(min.x, min.y), (max.x, min.y), (max.x, max.y), (min.x, max.y)];
        let world = Polygon::from_points(corners.map(|(x, y)| Point { x, y }).to_vec());
        for (index, cell) in distinct.into_iter().zip(diagram.cells()) {
            cells[index] = sutherland_hodgman(cell, &world).points().iter().map(grow).collect();
        }
        cells
    }
}
