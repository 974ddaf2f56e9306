//! Holding a queued write to what its node knew when the game made it. This only decides.

use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{Version, VersionParts, WorldTime, wire};

use crate::plan::changes;

/// The newest that a node knows of a name.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub(super) version: Version,
    pub(super) ends: WorldTime,
    /// The version that the game was last given, if that is an earlier one.
    pub(super) shown: Option<Version>,
    /// Whether it is a write that waits in the queue.
    pub(super) is_queued: bool,
}

impl Known {
    /// The version that a write's condition is bound to meet instead of the one that it names, if it is. None within is no object.
    pub(super) fn contradicts(self, write: &wire::Write, now: WorldTime) -> Option<Option<Version>> {
        let current = (now < self.ends).then_some(self.version);
        let fails = match write.condition {
            Some(Condition::IfAbsent(_)) => current.is_some(),
            Some(Condition::IfVersion(named)) => match Version::from(named) {
                named if named == self.version => false,
                named if current.is_none() && named.is_deletion() => false,
                // The game may know of a later one.
                named => self.is_queued || named < self.version,
            },
            None => !changes(write) && current.is_none(),
        };
        fails.then_some(current)
    }
}

/// Gives one of an entry's writes, if it has no condition, that of the version which the game last saw.
pub(super) fn tie(entry: &mut wire::QueuedWrites, index: usize, known: Option<Known>) {
    let (now, write) = (WorldTime(entry.time), &mut entry.writes[index]);
    if write.condition.is_none() && changes(write) {
        let (condition, ends) = match known {
            Some(Known { shown: Some(shown), .. }) => (Condition::IfVersion(shown.into()), WorldTime::NEVER),
            Some(Known { version, ends, .. }) if now < ends => (Condition::IfVersion(version.into()), ends),
            _ => (Condition::IfAbsent(wire::Empty {}), WorldTime::NEVER),
        };
        write.condition = Some(condition);
        entry.ties.insert(index as u32, ends.to_end());
    }
}

/// An entry's writes as the game gave them.
pub(super) fn untied(entry: &wire::QueuedWrites) -> Vec<wire::Write> {
    let untie = |(index, write): (u32, &wire::Write)| wire::Write {
        condition: write.condition.filter(|_| !entry.ties.contains_key(&index)),
        ..write.clone()
    };
    (0..).zip(&entry.writes).map(untie).collect()
}

/// An entry's writes as they are to be made at `now`, by the clock of its own time. Lifetimes have run since the call,
/// so an object whose time is up only ends the one that it replaced.
pub(super) fn due(entry: &wire::QueuedWrites, is_tied: bool, now: WorldTime) -> Vec<wire::Write> {
    let mut writes = if is_tied { entry.writes.clone() } else { untied(entry) };
    for (index, write) in (0..).zip(&mut writes) {
        if is_tied && entry.ties.get(&index).is_some_and(|ends| WorldTime::end(*ends) <= now) {
            write.condition = Some(Condition::IfAbsent(wire::Empty {}));
        }
        if let Some(Action::Put(value @ wire::Value { ttl: 1.., .. })) = &mut write.action {
            value.ttl = value.ttl.saturating_sub(now.0.saturating_sub(entry.time));
            if value.ttl == 0 {
                write.action = Some(Action::Delete(wire::Empty {}));
            }
        }
    }
    writes
}
