//! Which fast writes may wait for a later version before they go to all their holders.

use std::collections::HashMap;
use std::time::Duration;

use amphora_proto::{Name, NodeId, Position, Record, Shard, Version, VersionParts, WorldTime};
use tokio::time::Instant;

/// A write that comes later than this after the last of its name starts a new streak.
const BREAK: Duration = Duration::from_millis(600);
/// From this write of a streak on, watchers are told to tap the writer. They have had time by the first that may wait.
const ANNOUNCED: u32 = 3;
const HELD_BACK: u32 = 6;
/// The first write after this long goes to all holders, and after a little longer the last one does.
const PERIOD: Duration = Duration::from_millis(950);
const LATEST: Duration = Duration::from_millis(1250);
/// A streak has ended when no write has come for three of its gaps, and this long.
const LULL: Duration = Duration::from_millis(10);
/// The copies that holders have must last this much longer than it may take to replace them.
const MARGIN: Duration = Duration::from_millis(500);
/// Names with a streak, or that may be starting one. Any more are written as if once.
const NAMES: usize = 1024;

/// What becomes of a write that is part of a streak.
#[derive(Debug, PartialEq)]
pub(super) struct Rewrite {
    /// Whether one holder is enough for now.
    pub(super) may_wait: bool,
    /// Whether the last version that holders took was as large, so that they have room for it.
    pub(super) fits: bool,
    /// Where the version before it was.
    pub(super) former: Option<Position>,
    /// Holders that have failed as its witness.
    pub(super) shunned: Vec<NodeId>,
}

/// The last version that went to all holders.
struct Spread {
    version: Version,
    places: Vec<Shard>,
    ends: WorldTime,
    at: Instant,
}

struct Streak {
    writes: u32,
    /// The last write: its version, its position and its moment.
    last: (Version, Option<Position>, Instant),
    /// The longest gap between recent writes.
    gap: Duration,
    spread: Option<Spread>,
    /// The newest version that a holder has taken, and the room that it has made for the next.
    taken: Option<Record>,
    room: Option<usize>,
    shunned: Vec<NodeId>,
}

fn size(record: &Record) -> usize {
    record.header().metadata.len() + record.content().map_or(0, |content| content.len())
}

impl Streak {
    /// The version that most holders lack, and when it must go to them.
    fn owed(&self) -> Option<(&Record, Instant)> {
        let (taken, lull) = (self.taken.as_ref()?, self.last.2 + 3 * self.gap + LULL);
        match &self.spread {
            Some(spread) => (taken.version() > spread.version).then(|| (taken, lull.min(spread.at + LATEST))),
            None => Some((taken, self.last.2)),
        }
    }

    fn is_over(&self, now: Instant) -> bool {
        now >= self.last.2 + BREAK && self.owed().is_none()
    }
}

#[derive(Default)]
pub(super) struct Streaks {
    names: HashMap<Name, Streak>,
    pruned: Option<Instant>,
}

impl Streaks {
    /// Notes a fast write that is about to go to `places`. None if it is no part of a streak.
    pub(super) fn plan(&mut self, record: &Record, places: Vec<Shard>, now: Instant) -> Option<Rewrite> {
        if self.pruned.is_none_or(|pruned| now >= pruned + BREAK) {
            self.names.retain(|_, streak| !streak.is_over(now));
            self.pruned = Some(now);
        }
        let last = (record.version(), record.position(), now);
        let spread = |places| Some(Spread { version: record.version(), places, ends: record.ends(), at: now });
        let Some(streak) = self.names.get_mut(record.name()) else {
            if self.names.len() < NAMES {
                let (gap, spread, shunned) = (Duration::ZERO, spread(places), Vec::new());
                let streak = Streak { writes: 1, last, gap, spread, taken: None, room: None, shunned };
                self.names.insert(record.name().clone(), streak);
            }
            return None;
        };
        if record.version() < streak.last.0 {
            return None;
        }
        let (_, former, before) = std::mem::replace(&mut streak.last, last);
        let goes_on = now < before + BREAK && !record.header().deleted;
        streak.writes = if goes_on { streak.writes.saturating_add(1) } else { 1 };
        streak.gap = if goes_on { (now - before).max(streak.gap * 7 / 8) } else { Duration::ZERO };
        let stands_in = |spread: &Spread| {
            let replaced_by = record.version().time() + LATEST + MARGIN;
            now < spread.at + PERIOD && spread.places == places && spread.ends.min(record.ends()) > replaced_by
        };
        let may_wait = streak.writes >= HELD_BACK && streak.spread.as_ref().is_some_and(stands_in);
        if !may_wait {
            streak.spread = spread(places);
        }
        let fits = Some(size(record)) <= streak.room;
        (streak.writes >= ANNOUNCED).then(|| Rewrite { may_wait, fits, former, shunned: streak.shunned.clone() })
    }

    /// Notes that a holder has taken a rewrite. Returns when the name must next go to all, if it must.
    pub(super) fn taken(&mut self, record: &Record, failed_witness: Option<NodeId>) -> Option<Instant> {
        let streak = self.names.get_mut(record.name())?;
        if streak.taken.as_ref().is_none_or(|taken| taken.version() < record.version()) {
            (streak.taken, streak.room) = (Some(record.clone()), Some(size(record)));
        }
        // Two at most, as most failures are a lost packet.
        streak.shunned.extend(failed_witness);
        streak.shunned.drain(..streak.shunned.len().saturating_sub(2));
        streak.owed().map(|(_, due)| due)
    }

    /// Notes that a write has failed, so that what it was to replace is owed after all.
    pub(super) fn failed(&mut self, name: &Name) {
        if let Some(streak) = self.names.get_mut(name) {
            (streak.writes, streak.spread, streak.room) = (0, None, None);
        }
    }

    /// Notes a write of the name that is no part of its streak, and may have moved it. The next goes to all holders.
    pub(super) fn interrupt(&mut self, name: &Name) {
        self.names.get_mut(name).into_iter().for_each(|streak| (streak.writes, streak.room) = (0, None));
    }

    /// The versions that must go to all their holders by `by`, which are taken to have done so at `now`.
    pub(super) fn take_due(&mut self, by: Option<Instant>, now: Instant) -> Vec<Record> {
        let take = |streak: &mut Streak| {
            let record = streak.owed().filter(|(_, due)| by.is_none_or(|by| *due <= by))?.0.clone();
            let places = streak.spread.take().map(|spread| spread.places).unwrap_or_default();
            streak.spread = Some(Spread { version: record.version(), places, ends: record.ends(), at: now });
            Some(record)
        };
        self.names.values_mut().filter_map(take).collect()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.names.values().filter_map(|streak| Some(streak.owed()?.1)).min()
    }

    /// The version of a name that most holders have yet to get.
    pub(super) fn held_back(&self, name: &Name) -> Option<Record> {
        Some(self.names.get(name)?.owed()?.0.clone())
    }

    /// The newest version of each name whose streak goes on.
    pub(super) fn newest(&self, now: Instant) -> impl Iterator<Item = &Record> {
        let current =
            self.names.values().filter(move |streak| streak.writes >= ANNOUNCED && now < streak.last.2 + 4 * BREAK);
        current.filter_map(|streak| streak.taken.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Draft, Keypair, Signer, Space, wire};

    use super::*;

    struct Writer(Streaks, Instant);

    impl Writer {
        fn new() -> Self {
            Self(Streaks::default(), Instant::now())
        }

        fn at(&self, millis: u64) -> Instant {
            self.1 + Duration::from_millis(millis)
        }

        /// Returns whether the write waited.
        fn write(&mut self, millis: u64, tile: u16, ttl_millis: u64) -> bool {
            let version = Some(Version::new(WorldTime(millis * 1000), 1).into());
            let header = wire::Header { version, expires: (millis + ttl_millis) * 1000, ..Default::default() };
            let draft = Draft::new("/a".parse().unwrap(), header, Some("x".into()));
            let record = Signer::world(Keypair::from_secret([1; 32])).sign(vec![draft]).remove(0);
            let plan = self.0.plan(&record, vec![Shard::slot(Space::Tiles, tile)], self.at(millis));
            plan.inspect(|_| _ = self.0.taken(&record, None)).is_some_and(|plan| plan.may_wait)
        }

        /// The moments of the writes that went to all holders.
        fn spread(&mut self, moments: impl Iterator<Item = u64>, ttl_millis: u64) -> Vec<u64> {
            moments.filter(|millis| !self.write(*millis, 0, ttl_millis)).collect()
        }

        fn due(&mut self, millis: u64) -> Vec<u64> {
            let due = self.0.take_due(Some(self.at(millis)), self.at(millis));
            due.iter().map(|record| record.version().time().0 / 1000).collect()
        }
    }

    #[test]
    fn a_streak_goes_to_all_holders_at_its_start_once_a_second_and_soon_after_its_end() {
        let mut writer = Writer::new();
        assert_eq!(writer.spread((0..=3000).step_by(100), 30_000), [0, 100, 200, 300, 400, 1400, 2400]);
        assert_eq!(writer.0.next_due(), Some(writer.at(3310)));
        assert_eq!([3300, 3310, 9000].map(|millis| writer.due(millis)), [vec![], vec![3000], vec![]]);
    }

    #[test]
    fn holders_are_never_far_behind_a_slow_streak_and_writes_further_apart_are_none() {
        let mut writer = Writer::new();
        assert_eq!(writer.spread((0..=2500).step_by(500), 30_000).last(), Some(&2000));
        assert_eq!(writer.0.next_due(), Some(writer.at(2000) + LATEST));
        assert_eq!(Writer::new().spread((0..7000).step_by(700), 30_000).len(), 10);
    }

    #[test]
    fn a_write_does_not_wait_if_it_has_moved_or_if_the_holders_copy_would_expire() {
        let mut writer = Writer::new();
        writer.spread((0..1000).step_by(100), 30_000);
        assert_eq!([1000, 1100].map(|millis| writer.write(millis, 1, 30_000)), [false, true]);
        assert_eq!(Writer::new().spread((0..2000).step_by(100), 1000).len(), 20);
    }

    #[test]
    fn what_a_failed_write_was_to_replace_goes_to_all_holders_at_once() {
        let mut writer = Writer::new();
        writer.spread((0..1000).step_by(100), 30_000);
        writer.0.failed(&"/a".parse().unwrap());
        assert_eq!(writer.due(900), [900]);
        assert!(!writer.write(1000, 0, 30_000));
    }
}
