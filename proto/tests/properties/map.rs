use amphora_proto::{Bounds, Circle, Contact, Group, Grouping, Map, NodeId, Position, Tiling};
use proptest::prelude::*;

use crate::seeded;

pub(crate) fn map(width: f64, height: f64, sites: &[(f64, f64)]) -> Map {
    let super_peer = Contact { id: NodeId([0; 32]), addresses: vec![] };
    let group = |(id, (x, y)): (u64, &(f64, f64))| Group {
        id,
        site: Position::new(x * width, y * height),
        epoch: 1,
        super_peer: super_peer.clone(),
    };
    let bounds = Bounds { min: Position::new(0.0, 0.0), max: Position::new(width, height) };
    Map::new(bounds, Grouping::Voronoi, (1..).zip(sites).map(group).map(Into::into).collect(), 1)
}

/// The cells' areas add up to the world's, and no corner is nearer to another site.
fn assert_covers(map: &Map) {
    let mut total = 0.0;
    for (group, cell) in map.groups.iter().map(|group| (group, map.cell(group))) {
        let next = cell.iter().cycle().skip(1);
        total += cell.iter().zip(next).map(|(a, b)| a.x * b.y - b.x * a.y).sum::<f64>().abs() / 2.0;
        for corner in cell {
            let excess = group.site.distance(corner) - map.nearest(corner).unwrap().site.distance(corner);
            assert!(excess <= 1e-6 * map.bounds.max.x, "{corner} is not in the cell of {}", group.site);
        }
    }
    let world = map.bounds.max.x * map.bounds.max.y;
    assert!((total / world - 1.0).abs() < 1e-6, "cells cover {total} of {world}: {map:?}");
}

#[test]
fn cells_cover_the_world_for_awkward_sites() {
    let awkward: [&[(f64, f64)]; 7] = [
        &[(0.5, 0.5)],
        &[(0.0, 0.0)],
        &[(0.2, 0.5), (0.8, 0.5)],
        &[(0.1, 0.1), (0.5, 0.5), (0.9, 0.9)],
        &[(0.0, 0.5), (0.3, 0.5), (0.6, 0.5), (1.0, 0.5)],
        &[(0.5, 0.5), (0.5, 0.5), (0.1, 0.9), (0.5, 0.5)],
        &[(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)],
    ];
    for sites in awkward {
        for (width, height) in [(1000.0, 1000.0), (100_000.0, 10.0), (0.001, 0.001)] {
            assert_covers(&map(width, height, sites));
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn cells_cover_any_world(sites in prop::collection::vec((0.0..=1.0, 0.0..=1.0), 1..30), height in prop_oneof![Just(1000.0), Just(1.0)]) {
        assert_covers(&map(1000.0, height, &sites));
    }

    #[test]
    fn an_area_names_the_group_and_tile_of_every_point_in_it(
        sites in prop::collection::vec((0.0..=1.0, 0.0..=1.0), 1..30),
        [x, y, u, v] in prop::array::uniform4(0.0..=1000.0),
    ) {
        let (map, centre, point) = (map(1000.0, 1000.0, &sites), Position::new(x, y), Position::new(u, v));
        let area = Circle { centre, radius: centre.distance(point) };
        prop_assert!(map.touching(&area).contains(&map.nearest(point).unwrap().id));
        let tiling = Tiling::new(map.bounds, &Default::default());
        prop_assert!(tiling.slots(&area).any(|(slot, _)| slot == tiling.slot(&crate::name("/a"), point, 0)));
    }
}
