use std::collections::HashMap;

use amphora_proto::{Circle, Position, Settings, Tiling};
use proptest::prelude::*;

use crate::{name, seeded};

fn first() -> Tiling {
    Tiling::new(Settings::default().bounds, &Default::default())
}

#[test]
fn a_record_with_no_grain_is_filed_where_the_release_filed_it() {
    let (at, tile) = (Position::new(130.0, 70.0), 18u16);
    let hash = blake3::hash(&[&b"tile"[..], &tile.to_be_bytes()].concat());
    for tiling in [first(), first().refined(&[(at, 50_000)])] {
        assert_eq!(tiling.slot(&name("/a"), at, 0).zone.value.to_be_bytes(), hash.as_bytes()[..2]);
    }
}

#[test]
fn no_slot_grows_with_a_crowd_or_with_the_world() {
    let spread = |player: u32| Position::new(f64::from(player * 7919 % 1000), f64::from(player) * 618.034 % 1000.0);
    for (players, crowd) in [(500, 50), (10_000, 1000), (50_000, 10_000)] {
        let places: Vec<_> = (0..players).map(|player| (spread(if player < crowd { 7 } else { player }), 1)).collect();
        let (tiling, mut slots) = (first().refined(&places), HashMap::<_, u32>::new());
        for (player, (at, _)) in places.iter().enumerate() {
            *slots.entry(tiling.slot(&name(&format!("/{player}")), *at, tiling.grain(Some(*at)))).or_default() += 1;
        }
        assert!(slots.values().all(|count| *count < 100), "{:?} of {players}", slots.values().max());
    }
}

fn position() -> impl Strategy<Value = Position> {
    prop_oneof![(0.0..=1000.0, 0.0..=1000.0), (499.0..501.0, 499.0..501.0)].prop_map(|(x, y)| Position::new(x, y))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_query_asks_the_slot_of_whatever_was_filed_under_any_earlier_tiling_or_with_any_grain(
        history in prop::collection::vec(prop::collection::vec((position(), 1..3000u32), 0..4), 1..4),
        (at, [x, y]) in (position(), prop::array::uniform2(-20.0..20.0)),
        (object, any_grain) in any::<(u32, u32)>(),
    ) {
        let (mut tiling, mut filed, name) = (first(), Vec::new(), name(&format!("/{object}")));
        for players in history {
            tiling = Tiling::new(Settings::default().bounds, &tiling.refined(&players).to_wire());
            let grain = tiling.grain(Some(at));
            filed.push((grain, tiling.slot(&name, at, grain)));
        }
        filed.push((any_grain, tiling.slot(&name, at, any_grain)));
        let centre = Settings::default().bounds.clamp(Position::new(at.x + x, at.y + y));
        for (grain, slot) in filed {
            prop_assert_eq!(tiling.slot(&name, at, grain), slot);
            let area = Circle { centre, radius: centre.distance(at) };
            prop_assert!(tiling.slots(&area).any(|(asked, _)| asked == slot));
        }
    }
}
