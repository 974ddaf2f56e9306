//! What the directory's own code for the map costs as the groups multiply, with no network or disk.

use std::hint::black_box;
use std::time::Instant;

use amphora::testing::proto::{Atlas, Contact, Group, Grouping, Keypair, Map, NodeId, wire};
use amphora::{Bounds, Position};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::walk::anywhere;
use crate::report::Table;
use crate::scenarios::median;

const GROUPS: [u64; 3] = [60, 600, 6000];
const ROUNDS: usize = 500;

/// The map and its sheets, as the leader keeps them.
struct Leader {
    key: Keypair,
    map: Map,
    atlas: Atlas,
}

impl Leader {
    fn change(&mut self, groups: impl IntoIterator<Item = Group>) {
        let map = self.map.amended(groups.into_iter().map(|group| (group.id, Some(group))), self.map.revision + 1);
        self.atlas.redraw(&self.key, map.revision, &map.since(&self.map.groups));
        self.map = map;
    }

    fn answer(&self, group: &Group) {
        let known = wire::Known { places: vec![group.home()], ..Default::default() };
        black_box(self.atlas.wanted(&self.map, &known, self.map.led_by(group.super_peer.id)).lacking(&known));
    }
}

pub(super) fn table(seed: u64) -> Table {
    let columns = ["groups", "a report", "a hand-over", "a change of a site"];
    let (mut table, mut random) =
        (Table::new("the leader's work on the map alone, median µs", &columns), SmallRng::seed_from_u64(seed));
    let bounds = Bounds { min: Position::default(), max: Position::new(1000.0, 1000.0) };
    let anyone =
        |random: &mut SmallRng| Contact { id: NodeId(random.random()), addresses: vec!["127.0.0.1:7600".into()] };
    for count in GROUPS {
        let map = Map::new(bounds, Grouping::Voronoi, Vec::new(), 0);
        let mut leader = Leader { key: Keypair::from_secret(random.random()), map, atlas: Atlas::new(bounds) };
        leader.change((1..=count).map(|id| Group {
            id,
            site: anywhere(bounds, &mut random),
            epoch: 1,
            super_peer: anyone(&mut random),
        }));
        let mut cost = |work: &dyn Fn(&mut Leader, Group, &mut SmallRng)| {
            let round = |_| {
                let group = Group::clone(&leader.map.groups[random.random_range(0..leader.map.groups.len())]);
                let began = Instant::now();
                work(&mut leader, group, &mut random);
                began.elapsed().as_secs_f64() * 1e6
            };
            median((0..ROUNDS).map(round).collect())
        };
        table.row(json!([
            count,
            cost(&|leader, group, _| leader.answer(&group)),
            cost(&|leader, group, random| leader.change([Group {
                epoch: group.epoch + 1,
                super_peer: anyone(random),
                ..group
            }])),
            cost(&|leader, group, random| leader.change([Group { site: anywhere(bounds, random), ..group }])),
        ]));
    }
    table
}
