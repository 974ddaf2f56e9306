//! The syncs that are wanted, and which of them may start.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use amphora_proto::{NodeId, Shard, Space};
use tokio::time::Instant;

use crate::repair::sync::Aim;

/// The first pause before a node that failed, or was not ready, is tried again. It grows by half.
pub(super) const RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// A node, and what is synced with it. A track has one sync at a time.
pub(super) type Track = (NodeId, Matter);

pub(crate) type Plan = BTreeMap<Track, Vec<(Shard, Aim)>>;

/// What must not wait for another sync with the same node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Matter {
    /// Derived copies are checked against the overlay's names, so a sync of those must never wait for them.
    Names,
    Derived,
    /// Catching up on the tiles of a large world takes long.
    Tiles,
    /// So does catching up on its names, and room must be made meanwhile.
    Relief,
}

pub(crate) fn plan_sync(plan: &mut Plan, node: NodeId, shard: Shard, aim: Aim) {
    let matter = match shard.space {
        _ if aim == Aim::Relieve => Matter::Relief,
        Space::Tiles if aim.is_catching_up() => Matter::Tiles,
        Space::Tiles | Space::Group(_) => Matter::Derived,
        Space::Names | Space::Segments => Matter::Names,
    };
    plan.entry((node, matter)).or_default().push((shard, aim));
}

/// The tracks that are busy, and those that must pause.
#[derive(Default)]
pub(super) struct Tracks {
    busy: HashSet<Track>,
    /// When a track may next be tried, and after what pause.
    backoff: HashMap<Track, (Instant, Duration)>,
}

impl Tracks {
    /// Marks a track as busy, if a sync may start on it now and fewer than `most` of its matter are.
    pub(super) fn take(&mut self, track: Track, most: usize, now: Instant) -> bool {
        self.busy.iter().filter(|(_, matter)| *matter == track.1).count() < most
            && self.backoff.get(&track).is_none_or(|(until, _)| *until <= now)
            && self.busy.insert(track)
    }

    pub(super) fn is_busy(&self, track: Track) -> bool {
        self.busy.contains(&track)
    }

    /// Frees a track. If its sync must be made `again`, that is after a longer pause than the last.
    pub(super) fn release(&mut self, track: Track, again: bool, now: Instant) {
        self.busy.remove(&track);
        let pause = self.backoff.remove(&track).map_or(RETRY, |(_, pause)| LONGEST_RETRY.min(pause * 3 / 2));
        if again {
            self.backoff.insert(track, (now + pause, pause));
        }
    }

    pub(super) fn forget_pauses(&mut self) {
        self.backoff.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_has_one_sync_at_a_time_and_pauses_longer_after_each_failure() {
        let (mut tracks, now) = (Tracks::default(), Instant::now());
        let [first, second] = [1, 2].map(|id| (NodeId([id; 32]), Matter::Names));
        assert!(tracks.take(first, 9, now) && !tracks.take(first, 9, now) && !tracks.take(second, 1, now));
        assert!(tracks.take((first.0, Matter::Derived), 1, now));
        (0..2).for_each(|_| tracks.release(first, true, now));
        assert!(!tracks.take(first, 9, now + RETRY) && tracks.take(first, 9, now + RETRY * 3 / 2));
        tracks.release(first, false, now);
        assert!(tracks.take(first, 9, now));
    }
}
