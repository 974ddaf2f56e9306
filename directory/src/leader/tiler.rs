//! When the index is cut finer. Readers must go by a tiling before any writer does, or a list could miss a finished write. This only decides.

use std::time::{Duration, Instant};

use amphora_proto::World;
use amphora_proto::wire::command::Action;

use crate::leader::liveness::Liveness;

/// For super-peers to hear of a plan, and then their members. One that has not heard by then is in no group.
const NOTICE: Duration = Duration::from_secs(10);

/// Plans a finer tiling, and adopts it once all have had notice.
#[derive(Default)]
pub(crate) struct Tiler {
    /// When this leader first saw the plan.
    planned: Option<Instant>,
}

impl Tiler {
    pub(crate) fn next(&mut self, world: &World, liveness: &Liveness, now: Instant) -> Option<Action> {
        let Some(planned) = &world.planned else {
            self.planned = None;
            let finer = world.tiling.refined(&liveness.players());
            return (finer != world.tiling).then(|| Action::PlanTiling(finer.to_wire()));
        };
        let since = *self.planned.get_or_insert(now);
        let is_known = now >= since + NOTICE + liveness.forbearance && liveness.have_all_reported(world, since);
        is_known.then(|| Action::AdoptTiling(planned.to_wire()))
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Contact, Genesis, Keypair, Position, WorldFile, wire};

    use super::*;
    use crate::leader::liveness::Count;

    #[test]
    fn writers_adopt_a_plan_only_after_notice_and_once_every_super_peer_has_reported() {
        let (key, mut world, start) = (Keypair::generate(), WorldFile::default().genesis(), Instant::now());
        let super_peer = Some((&Contact { id: key.id(), addresses: Vec::new() }).into());
        world.groups.push(wire::Group { id: 1, site: None, epoch: 1, super_peer });
        let (mut tiler, mut liveness) = (Tiler::default(), Liveness::new(start));
        let count = |members| Count { members, metered: 0, middle: Some(Position::new(5.0, 5.0)) };
        let mut next = |world: &wire::World, liveness: &Liveness, now| {
            tiler.next(&World::sign(&key, world).unwrap(), liveness, now)
        };
        liveness.hear_group(1, count(25), start);
        assert_eq!(next(&world, &liveness, start), None);
        liveness.hear_group(1, count(200), start);
        let Some(Action::PlanTiling(plan)) = next(&world, &liveness, start) else { panic!("no plan") };
        world.planned = Some(plan.clone());
        let seen = start + NOTICE;
        assert_eq!([next(&world, &liveness, seen), next(&world, &liveness, seen + NOTICE)], [None, None]);
        liveness.hear_group(1, count(200), seen);
        assert_eq!(next(&world, &liveness, seen + NOTICE / 2), None);
        assert_eq!(next(&world, &liveness, seen + NOTICE), Some(Action::AdoptTiling(plan)));
    }
}
