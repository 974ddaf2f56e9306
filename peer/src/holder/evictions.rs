//! Evictions: who tells a group or a tile that an object has left it, and what one that has been told turns away.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use amphora_proto::{Name, NameKey, NodeId, Rank, Rules, Space, Version};
use lru::LruCache;
use parking_lot::Mutex;

const EVICTIONS: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
/// For this long an eviction holds against repair too: a holder that is leaving misses it, and hands its copies over unchecked.
/// After that, repair has checked with the overlay, which has the last word.
const LEAVING: Duration = Duration::from_secs(60);

/// Whether a holder of a name leaves an eviction to another, and only sees that it gets done. All of them
/// get a writer's version at once and one eviction is enough, so the version picks which.
pub(super) fn is_another_s(own: NodeId, holders: &[NodeId], winner: Rank) -> bool {
    let chosen = holders.get((winner.fingerprint % holders.len().max(1) as u64) as usize);
    holders.contains(&own) && chosen != Some(&own)
}

/// Recent evictions, so that an older version that was still on its way is not taken in after one.
pub(crate) struct Evictions(Mutex<LruCache<(Space, Name), (Rank, Instant)>>);

impl Default for Evictions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(EVICTIONS)))
    }
}

impl Evictions {
    /// Notes that a name has left a space for the version `by`.
    pub(super) fn note(&self, space: Space, name: &Name, by: Rank, now: Instant) {
        let mut evictions = self.0.lock();
        let latest = evictions.get_or_insert_mut((space, name.detached()), || (by, now));
        *latest = (by, now).max(*latest);
    }

    /// Whether an eviction turns away a version that its writer, or `repair`, offers.
    pub(super) fn bars(&self, space: Space, name: &Name, offered: Rank, repair: bool, now: Instant) -> bool {
        let bars = |(by, at): &(Rank, Instant)| *by > offered && (!repair || now - *at < LEAVING);
        self.0.lock().peek(&(space, name.clone())).is_some_and(bars)
    }

    /// Whether this version of a name, or a later one, has lately been the reason for an eviction.
    pub(super) fn has(&self, space: Space, name: &Name, version: Version) -> bool {
        self.0.lock().peek(&(space, name.clone())).is_some_and(|(by, _)| by.version >= version)
    }

    /// Forgets those of guarded names, since a restore may have undone their reason.
    pub(crate) fn forget_guarded(&self, rules: &Rules) {
        let mut evictions = self.0.lock();
        let keys = evictions.iter().map(|(key, _)| key);
        let guarded: Vec<_> = keys.filter(|(_, name)| rules.policy(name).guarded).cloned().collect();
        guarded.iter().for_each(|key| _ = evictions.pop(key));
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{VersionParts, WorldTime};
    use proptest::prelude::*;

    use super::*;

    fn rank(time: u64, fingerprint: u64) -> Rank {
        Rank { version: Version::new(WorldTime(time), 0), fingerprint }
    }

    proptest! {
        #![proptest_config(crate::seeds::seeded())]

        #[test]
        fn just_one_holder_evicts_and_a_node_that_is_none_leaves_it_to_nobody(count in 1..17u8, fingerprint: u64) {
            let holders: Vec<_> = (0..count).map(|id| NodeId([id; 32])).collect();
            let evicts = |own: &&NodeId| !is_another_s(**own, &holders, rank(1, fingerprint));
            prop_assert_eq!(holders.iter().filter(evicts).count(), 1);
            prop_assert!(evicts(&&NodeId([99; 32])));
        }

        #[test]
        fn evictions_in_any_order_bar_just_the_older_versions_and_repair_only_for_a_while(
            times in prop::collection::vec(1..9u64, 1..6),
            offered in 0..10u64,
        ) {
            let (evictions, name, now) = (Evictions::default(), "/a".parse().unwrap(), Instant::now());
            times.iter().for_each(|time| evictions.note(Space::Tiles, &name, rank(*time, 0), now));
            let bars = |space, repair, at| evictions.bars(space, &name, rank(offered, 0), repair, at);
            let is_older = times.iter().any(|time| offered < *time);
            prop_assert_eq!([bars(Space::Tiles, false, now + LEAVING), bars(Space::Tiles, true, now)], [is_older; 2]);
            prop_assert!(!bars(Space::Tiles, true, now + LEAVING) && !bars(Space::Group(1), false, now));
        }
    }
}
