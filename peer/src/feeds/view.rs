//! What a watch knows, and the notices that follow from each change to it.

use std::collections::HashMap;
use std::time::Duration;

use amphora_proto::{Filter, Name, NameKey, Record, Version, World, WorldTime};

/// An object that has left is remembered this long, so that a late copy does not bring it back.
const REMEMBERED: Duration = Duration::from_secs(20);
const PRUNING: Duration = Duration::from_secs(5);

/// What a watch tells.
#[derive(Clone, Debug)]
pub enum Notice {
    /// An object is in view, at this version.
    Put(Record),
    /// An object has left the view. The version is the last that is known.
    Remove(Name, Version),
    /// The snapshot is complete.
    Synced,
    /// Changes were missed. The view starts empty again, and a snapshot follows.
    Reset,
}

struct Seen {
    record: Record,
    /// Whether the game has it.
    shown: bool,
    /// When it was found to be outside what is kept.
    left: Option<WorldTime>,
}

pub(crate) struct View {
    /// What the game is shown.
    shown: Filter,
    /// What is followed and kept: the same, or a wider area around it.
    pub(crate) kept: Filter,
    objects: HashMap<Name, Seen>,
    /// Until this time, and while `shown` stays, nothing changes by itself.
    quiet_until: WorldTime,
}

fn selects(filter: &Filter, record: &Record, now: WorldTime) -> bool {
    record.is_live(now) && filter.matches(record.name(), record.position())
}

impl View {
    pub(crate) fn new(filter: Filter) -> Self {
        Self { shown: filter.clone(), kept: filter, objects: HashMap::new(), quiet_until: WorldTime(0) }
    }

    /// Takes in a record, in any order. Returns its name if it is news but came without its content.
    pub(crate) fn apply(&mut self, record: Record, now: WorldTime, notices: &mut Vec<Notice>) -> Option<Name> {
        let (old, kept) = (self.objects.get(record.name()), selects(&self.kept, &record, now));
        // The same version is news again if the area has come back over it.
        if old.is_some_and(|old| {
            old.record.rank() > record.rank() || (old.record.rank() == record.rank() && (old.left.is_none() || !kept))
        }) {
            return None;
        }
        let name = record.name().detached();
        if kept && record.content().is_none() {
            return Some(name);
        }
        let shown = selects(&self.shown, &record, now);
        if shown {
            notices.push(Notice::Put(record.clone()));
        } else if old.is_some_and(|old| old.shown) {
            notices.push(Notice::Remove(name.clone(), record.version()));
        }
        if kept {
            self.quiet_until = self.quiet_until.min(record.ends());
        }
        // A prefix may cover any amount, so its values are passed on and not kept.
        let record = if kept && (self.kept.area.is_some() || self.kept.exact) { record } else { record.header_only() };
        self.objects.insert(name, Seen { record, shown, left: (!kept).then_some(now) });
        None
    }

    /// Whether a record is of something that is kept, or that was.
    pub(crate) fn concerns(&self, record: &Record) -> bool {
        self.kept.matches(record.name(), record.position())
            || self.objects.get(record.name()).is_some_and(|seen| seen.left.is_none())
    }

    /// Drops an object that has vanished without a marker, unless it has changed since.
    pub(crate) fn forget(&mut self, name: &Name, version: Version, notices: &mut Vec<Notice>) {
        if self.objects.get(name).is_some_and(|seen| seen.record.version() == version)
            && self.objects.remove(name).is_some_and(|seen| seen.shown)
        {
            notices.push(Notice::Remove(name.clone(), version));
        }
    }

    /// Applies the passing of time, and a move of the area.
    pub(crate) fn review(&mut self, shown: &Filter, now: WorldTime, notices: &mut Vec<Notice>) {
        if now < self.quiet_until && self.shown == *shown {
            return;
        }
        (self.shown, self.quiet_until) = (shown.clone(), now + PRUNING);
        self.objects.retain(|name, seen| {
            if seen.left.is_none() && !selects(&self.kept, &seen.record, now) {
                (seen.record, seen.left) = (seen.record.header_only(), Some(now));
            }
            let shown = seen.left.is_none() && selects(shown, &seen.record, now);
            match (std::mem::replace(&mut seen.shown, shown), shown) {
                (false, true) => notices.push(Notice::Put(seen.record.clone())),
                (true, false) => notices.push(Notice::Remove(name.clone(), seen.record.version())),
                _ => {}
            }
            if seen.left.is_none() {
                self.quiet_until = self.quiet_until.min(seen.record.ends());
            }
            seen.left.is_none_or(|left| now.since(left) < REMEMBERED)
        });
    }

    pub(crate) fn has_undone(&self, world: &World) -> bool {
        self.objects.values().any(|seen| world.has_undone(&seen.record))
    }

    /// The version of each object that is kept.
    pub(crate) fn versions(&self) -> HashMap<Name, Version> {
        self.objects
            .iter()
            .filter(|(_, seen)| seen.left.is_none())
            .map(|(name, seen)| (name.clone(), seen.record.version()))
            .collect()
    }

    pub(crate) fn whole(&self, name: &Name) -> Option<Record> {
        self.objects
            .get(name)
            .filter(|seen| seen.shown && seen.record.content().is_some())
            .map(|seen| seen.record.clone())
    }
}
