//! A node that keeps only some sheets of the map agrees with the directory wherever it answers at all.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::{Atlas, Charts, Group, Keypair, Map, NodeId, Position, Settings, Sheet, wire};
use proptest::prelude::*;

use crate::map::map;
use crate::seeded;

struct Directory {
    key: Keypair,
    map: Map,
    atlas: Atlas,
}

fn drawn(key: &Keypair, map: &Map) -> Atlas {
    let mut atlas = Atlas::new(map.bounds);
    atlas.redraw(key, map.revision, &map.since(&[]));
    atlas
}

/// The groups of each sheet.
fn layout(atlas: &Atlas) -> Vec<Vec<Arc<Group>>> {
    atlas.sheets().map(|sheet| sheet.groups.clone()).collect()
}

impl Directory {
    fn new(sites: &[(f64, f64)]) -> Self {
        let (key, map) = (Keypair::from_secret([1; 32]), map(1000.0, 1000.0, sites));
        Self { atlas: drawn(&key, &map), key, map }
    }

    /// Amends the map and its sheets, and checks them against fresh ones.
    fn change(&mut self, change: impl FnOnce(&mut Vec<Group>)) {
        let mut groups = self.map.groups.iter().map(|group| (**group).clone()).collect();
        change(&mut groups);
        let fresh = Map::new(self.map.bounds, self.map.grouping, groups.into_iter().map(Into::into).collect(), 0);
        let changes = fresh.since(&self.map.groups).into_iter();
        let changes = changes.map(|(old, new)| (old.or(new.clone()).unwrap().id, new.as_deref().cloned()));
        let map = self.map.amended(changes, self.map.revision + 1);
        self.atlas.redraw(&self.key, map.revision, &map.since(&self.map.groups));
        self.map = map;
        assert_eq!(self.map.groups, fresh.groups);
        assert_eq!(layout(&self.atlas), layout(&drawn(&self.key, &fresh)));
        assert!(self.map.by_distance(Position::default()).eq(fresh.by_distance(Position::default())));
        assert!((0..=u8::MAX).map(|node| NodeId([node; 32])).all(|node| self.map.led_by(node) == fresh.led_by(node)));
    }

    fn player(&self, focus: wire::Home) -> Charts {
        let mut charts = Charts::new(NodeId([9; 32]), &Settings::default(), Some(focus));
        self.tell(&mut charts);
        charts
    }

    /// Returns the sheets that it sent.
    fn tell(&self, charts: &mut Charts) -> usize {
        let known = charts.request(0);
        let sheets = self.atlas.wanted(&self.map, &known, None).lacking(&known);
        charts.hear(Sheet::verify_all(self.key.id(), &sheets).unwrap());
        sheets.len()
    }
}

fn grid(side: u32) -> Vec<(f64, f64)> {
    let along = |index: u32| (f64::from(index) + 0.5) / f64::from(side);
    (0..side * side).map(|at| (along(at % side), along(at / side))).collect()
}

#[test]
fn a_player_keeps_as_many_groups_in_any_world_and_is_sent_only_the_sheet_that_has_changed() {
    for side in [16, 32, 64] {
        let mut directory = Directory::new(&grid(side));
        let own = directory.map.nearest(Position::new(400.0, 400.0)).unwrap().clone();
        let mut charts = directory.player(own.home());
        assert!((17..=48).contains(&charts.map().groups.len()), "{} of {side} squared", charts.map().groups.len());
        directory.change(|groups| groups[0].epoch += 1);
        assert_eq!(directory.tell(&mut charts), 0);
        directory.change(|groups| groups[own.id as usize - 1].epoch += 1);
        assert_eq!((directory.tell(&mut charts), charts.map().group(own.id).unwrap().epoch), (1, 2));
    }
}

#[test]
fn a_change_signs_only_the_sheets_that_it_falls_on() {
    let mut directory = Directory::new(&grid(32));
    let mut signed = |change: fn(&mut Vec<Group>)| {
        directory.change(change);
        directory.atlas.sheets().filter(|sheet| sheet.revision == directory.map.revision).count()
    };
    assert_eq!(
        [signed(|_| ()), signed(|groups| groups[500].epoch += 1), signed(|groups| drop(groups.pop()))],
        [0, 1, 1]
    );
    // The sheet that it comes to has five sites then, and is quartered.
    assert_eq!(signed(|groups| groups[500].site = Position::new(1.0, 1.0)), 1 + 4);
}

#[test]
fn a_far_place_is_shown_once_it_is_wanted_and_a_group_that_has_gone_gives_way_to_its_nearest() {
    let (mut directory, now) = (Directory::new(&grid(16)), Instant::now());
    let (far, mut charts) = (directory.map.groups[255].home(), directory.player(Position::default().into()));
    let home = |charts: &Charts| charts.map().home_of(None, Some(far));
    assert!(home(&charts).is_none() && charts.want(far, now) && !charts.want(far, now));
    directory.tell(&mut charts);
    assert_eq!(home(&charts), Some(256));
    directory.change(|groups| drop(groups.pop()));
    directory.tell(&mut charts);
    assert_eq!(home(&charts), directory.map.home_of(None, Some(far)));
    charts.expire(now + Duration::from_secs(60));
    assert!(home(&charts).is_none() && !charts.wants_any());
}

#[test]
fn a_forged_sheet_is_refused_and_an_old_one_changes_nothing() {
    let mut directory = Directory::new(&grid(2));
    let old = directory.atlas.lacking(&Default::default());
    directory.change(|groups| groups.truncate(1));
    let mut charts = directory.player(Position::default().into());
    let forged = drawn(&Keypair::from_secret([2; 32]), &directory.map);
    assert!(Sheet::verify_all(directory.key.id(), &forged.lacking(&Default::default())).is_err());
    charts.hear(Sheet::verify_all(directory.key.id(), &old).unwrap());
    assert_eq!(charts.map().groups, directory.map.groups);
}

fn site() -> impl Strategy<Value = (f64, f64)> {
    prop_oneof![3 => (0.0..=1.0, 0.0..=1.0), 2 => (0.24..0.26, 0.49..0.51), 1 => Just((0.25, 0.5))]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..seeded() })]

    #[test]
    fn a_player_that_follows_changes_knows_its_own_cell_and_is_never_wrong_of_another(
        sites in prop::collection::vec(site(), 1..150),
        changes in prop::collection::vec((0..5, any::<prop::sample::Index>(), site(), any::<bool>()), 0..20),
        points in prop::collection::vec(site(), 30),
    ) {
        let (mut directory, place) = (Directory::new(&sites), |(x, y): (f64, f64)| Position::new(x * 1000.0, y * 1000.0));
        let mut charts = directory.player(directory.map.groups[0].home());
        for (id, (kind, which, site, is_heard)) in (1000..).zip(changes) {
            let at = which.index(directory.map.groups.len());
            directory.change(|groups| match kind {
                0 => groups.push(Group { id, site: place(site), ..groups[0].clone() }),
                1 if at > 0 => drop(groups.remove(at)),
                2 => (groups[at].epoch, groups[at].super_peer.id) = (id, NodeId([id as u8; 32])),
                3 => groups.retain(|group| group.id == 1 || group.site.distance(place(site)) > 100.0),
                _ => groups[at].site = place(site),
            });
            if is_heard {
                directory.tell(&mut charts);
            }
        }
        directory.tell(&mut charts);
        let (whole, own) = (&directory.map, &directory.map.groups[0]);
        prop_assert_eq!(directory.tell(&mut charts), 0);
        prop_assert!(charts.map().groups.iter().all(|group| whole.group(group.id) == Some(group)));
        prop_assert_eq!(charts.map().cell(own), whole.cell(own));
        for point in points.into_iter().map(place) {
            let (told, truth) = (charts.map().home_of(Some(point), None), whole.home_of(Some(point), None));
            prop_assert!(told == truth || (told.is_none() && truth != Some(own.id)), "{point}: {told:?} for {truth:?}");
        }
    }
}
