//! Beginning a reign. `amphora_proto::Lineage` says what for.

use amphora_proto::wire;

/// Reigns with guarded writes that are remembered. Every node is sent them with each map.
const REIGNS: usize = 64;

/// Where a restored world's group ids go on from. Nodes remember the ledgers of every run that it knows nothing of, earlier
/// restores of the same state included. Revisions count microseconds, so the milliseconds of a later one are past all their ids.
pub(crate) fn first_free_group(last_group: u64, revision: u64) -> u64 {
    last_group.max(revision / 1000)
}

/// `latest` is the time of the last guarded version, and `world` has had its revision raised by one.
pub(crate) fn begin(world: &mut wire::World, wire::Resume { wall, disowned }: wire::Resume, latest: u64, now: u64) {
    world.resumed_from = (world.revision - 1).max(disowned);
    // Above any other run's from the same state if the clock is right, and unlike them if it is not.
    world.revision = if wall > world.resumed_from { wall } else { world.resumed_from + 1 + wall % (1 << 16) };
    world.reigns.pop_if(|idle| idle.since == latest);
    world.reigns.push(wire::Reign { id: world.revision, since: latest });
    world.reigns.drain(..world.reigns.len().saturating_sub(REIGNS));
    if disowned != 0 {
        world.undone.push(wire::Undone { after: latest, through: now });
        world.last_group = first_free_group(world.last_group, world.revision);
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Genesis, Keypair, World, WorldFile};

    use super::*;

    fn resumed(world: &wire::World, wall: u64, latest: u64) -> (wire::World, World) {
        let mut world = wire::World { revision: world.revision + 1, ..world.clone() };
        begin(&mut world, wire::Resume { wall, disowned: 0 }, latest, latest);
        let signed = World::sign(&Keypair::from_secret([1; 32]), &world).unwrap();
        (world, signed)
    }

    #[test]
    fn a_copy_voids_all_that_came_after_it_whatever_the_times_and_a_restart_voids_nothing() {
        let (copy, first) = resumed(&WorldFile::default().genesis(), 1000, 10);
        let (later, second) = resumed(&copy, 2000, 20);
        let (_, restarted) = resumed(&later, 3000, 30);
        let (_, restored) = resumed(&copy, 3000, 20);
        let versions = [(5, 0), (20, 1000), (21, 2000), (30, 2000), (31, 3000)];
        let void = |world: &World| versions.map(|(time, reign)| world.lineage.voids(time, reign));
        assert_eq!([void(&first), void(&second), void(&restarted)], [[false; 5]; 3]);
        assert_eq!(void(&restored), [false, false, true, true, false]);
        assert!(restored.lineage.voids(21, 1000), "the copy may have been taken while its run went on");
        assert!(
            restored.disowns(second.revision)
                && !restored.disowns(first.revision)
                && !restarted.disowns(second.revision)
        );
    }

    #[test]
    fn a_second_restore_of_one_copy_reuses_no_group_id() {
        let restored = |wall| {
            let mut world = wire::World { revision: 2, last_group: 3, ..WorldFile::default().genesis() };
            begin(&mut world, wire::Resume { wall, disowned: wall - 1 }, 0, 0);
            world.last_group
        };
        assert!(restored(5_000_000) > restored(4_000_000) + 100 && restored(4_000_000) > 100);
    }

    #[test]
    fn reigns_do_not_pile_up_and_idle_ones_push_none_out() {
        let busy = (1..200).fold(WorldFile::default().genesis(), |world, turn| resumed(&world, 1000 * turn, turn).0);
        let idle = (0..200).fold(busy.clone(), |world, _| resumed(&world, 0, 199).0);
        assert_eq!((busy.reigns.len(), idle.reigns[0]), (REIGNS, busy.reigns[0]));
    }
}
