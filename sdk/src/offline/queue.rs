//! The writes that wait for the world, in order. Every change is synced before it counts.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use amphora_proto::wire::write::Condition;
use amphora_proto::{Error, Name, NameKey, Result, Version, VersionParts, WorldTime, status, wire};
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;

use super::journal::{Journal, LAST_ID, MADE, QUEUED};
use crate::plan::{changes, name_of};

/// A day of saves every five seconds, at 15 kB each.
const ENTRIES: usize = 16_384;
pub(super) const BYTES: usize = 256 << 20;
/// The writer in a version that stands in for one which a queued write is yet to make. Its time is the entry's id.
const STAND_IN: u64 = u64::from_be_bytes(*b"\0queued\0");

pub(super) fn stand_in(id: u64) -> Version {
    Version::new(WorldTime(id), STAND_IN)
}

/// What is in memory of an entry.
struct Line {
    /// Each name, and whether the entry changes it.
    names: Vec<(Bytes, bool)>,
    bytes: usize,
    is_stuck: bool,
    /// The transaction's id, if the game chose it.
    id: Option<Bytes>,
}

impl Line {
    fn of(entry: &wire::QueuedWrites) -> Self {
        let names = entry.writes.iter().map(|write| (Bytes::copy_from_slice(&write.name), changes(write))).collect();
        let id = entry.named.then(|| Bytes::copy_from_slice(&entry.id));
        Self { names, bytes: entry.encoded_len(), is_stuck: entry.refusal.is_some(), id }
    }
}

/// Its calls block, but for the counts.
pub(super) struct Queue {
    journal: Arc<Journal>,
    most_bytes: usize,
    /// Held while the journal's rows change.
    lines: Mutex<BTreeMap<u64, Line>>,
    /// The entries, and those of them that are stuck. It is sent at every change.
    pub(super) counts: watch::Sender<(usize, usize)>,
}

fn key(table: u8, id: u64) -> Vec<u8> {
    [&[table][..], &id.to_be_bytes()].concat()
}

impl Queue {
    pub(super) fn open(journal: Arc<Journal>, most_bytes: usize) -> Result<Self> {
        let queue = Self { journal, most_bytes, lines: Mutex::default(), counts: watch::Sender::default() };
        let mut lines = BTreeMap::new();
        for (key, _) in queue.journal.keys(&[QUEUED], &[QUEUED + 1])? {
            let id = key[1..].first_chunk().copied().map_or(0, u64::from_be_bytes);
            lines.extend(queue.journal.get(&key)?.map(|entry| (id, Line::of(&entry))));
        }
        queue.publish(&lines);
        *queue.lines.lock() = lines;
        Ok(queue)
    }

    fn publish(&self, lines: &BTreeMap<u64, Line>) {
        self.counts.send_replace((lines.len(), lines.values().filter(|line| line.is_stuck).count()));
    }

    /// Adds an entry, and has `announce` told its id before anything can take it.
    pub(super) fn push(&self, entry: &wire::QueuedWrites, announce: impl FnOnce(u64)) -> Result<u64> {
        let mut lines = self.lines.lock();
        if lines.len() >= ENTRIES
            || lines.values().map(|line| line.bytes).sum::<usize>() + entry.encoded_len() > self.most_bytes
        {
            return Err(Error::StoreFull(format!(
                "the queue is past its limit of {ENTRIES} writes or {} bytes; wait for the world, or discard some",
                self.most_bytes
            )));
        }
        let id = self.journal.get::<wire::Version>(&[LAST_ID])?.map_or(0, |last| last.time) + 1;
        let last = self.journal.row(vec![LAST_ID], &wire::Version { time: id, writer: 0 })?;
        self.journal.write(&[last, self.journal.row(key(QUEUED, id), entry)?], true)?;
        announce(id);
        lines.insert(id, Line::of(entry));
        self.publish(&lines);
        Ok(id)
    }

    pub(super) fn ids(&self) -> Vec<u64> {
        self.lines.lock().keys().copied().collect()
    }

    /// Whether an entry has this id from the game.
    pub(super) fn has_id(&self, id: &Bytes) -> bool {
        self.lines.lock().values().any(|line| line.id.as_ref() == Some(id))
    }

    pub(super) fn changed_names(&self) -> BTreeSet<Name> {
        let lines = self.lines.lock();
        let names = lines.values().flat_map(|line| &line.names).filter(|(_, changes)| *changes);
        names.flat_map(|(name, _)| Name::from_key(name.clone())).collect()
    }

    pub(super) fn get(&self, id: u64) -> Result<Option<wire::QueuedWrites>> {
        self.journal.get(&key(QUEUED, id))?.map(|entry| self.resolve(entry)).transpose()
    }

    /// Replaces each stand-in among an entry's conditions by the version that has been made for it.
    pub(super) fn resolve(&self, mut entry: wire::QueuedWrites) -> Result<wire::QueuedWrites> {
        for write in &mut entry.writes {
            let name = name_of(write)?.to_string();
            if let Some(Condition::IfVersion(version)) = &mut write.condition
                && version.writer == STAND_IN
                && let Some(made) = self.journal.get::<wire::MadeVersions>(&key(MADE, version.time))?
            {
                *version = made.versions.get(&name).copied().unwrap_or(*version);
            }
        }
        Ok(entry)
    }

    /// The first entry that is not stuck, and has no name of an earlier one that is, or that waits for one.
    pub(super) fn next(&self) -> Option<u64> {
        let (lines, mut held) = (self.lines.lock(), HashSet::new());
        let mut free = lines.iter().filter(|(_, line)| {
            let is_held = line.is_stuck || line.names.iter().any(|(name, _)| held.contains(name));
            held.extend(line.names.iter().map(|(name, _)| name).filter(|_| is_held));
            !is_held
        });
        free.next().map(|(id, _)| *id)
    }

    /// The last entry `before` an id that changes a name, and its write of that.
    pub(super) fn last_write(&self, name: &Bytes, before: u64) -> Result<Option<(u64, WorldTime, wire::Write)>> {
        let lines = self.lines.lock();
        let Some((id, _)) = lines.range(..before).rfind(|(_, line)| line.names.contains(&(name.clone(), true))) else {
            return Ok(None);
        };
        let entry = self.get(*id)?.unwrap_or_default();
        Ok(entry.writes.into_iter().find(|write| write.name == name).map(|write| (*id, WorldTime(entry.time), write)))
    }

    /// Changes an entry. Returns false if there is none, as when the game has discarded it.
    pub(super) fn change(&self, id: u64, change: impl FnOnce(&mut wire::QueuedWrites)) -> Result<bool> {
        let mut lines = self.lines.lock();
        let Some(mut entry) = self.journal.get(&key(QUEUED, id))? else { return Ok(false) };
        change(&mut entry);
        self.journal.write(&[self.journal.row(key(QUEUED, id), &entry)?], true)?;
        lines.insert(id, Line::of(&entry));
        self.publish(&lines);
        Ok(true)
    }

    /// Lets a stuck entry be tried again: after a conflict, over the version that it met, and no later one.
    pub(super) fn retry(&self, id: u64) -> Result<bool> {
        self.change(id, |entry| {
            let Some(refusal) = entry.refusal.take() else { return };
            (entry.tried, entry.named) = (0, false);
            let Error::Conflict { name, current, .. } = status::from_refusal(refusal) else { return };
            for (index, write) in (0..).zip(&mut entry.writes).filter(|(_, write)| write.name == name.as_key()) {
                entry.ties.remove(&index);
                write.condition = Some(
                    current.map_or(Condition::IfAbsent(wire::Empty {}), |current| Condition::IfVersion(current.into())),
                );
            }
        })
    }

    /// Takes an entry out, and remembers the versions that it `made` for as long as a later entry may name them.
    pub(super) fn remove(&self, id: u64, made: &BTreeMap<Name, Version>) -> Result<bool> {
        let mut lines = self.lines.lock();
        let versions = made.iter().map(|(name, version)| (name.to_string(), (*version).into())).collect();
        let forgotten = self.journal.keys(&[MADE], &key(MADE, id.saturating_sub(2 * ENTRIES as u64)))?;
        let mut changes: Vec<_> =
            forgotten.into_iter().map(|(key, _)| (key, None)).chain([(key(QUEUED, id), None)]).collect();
        if !made.is_empty() {
            changes.push(self.journal.row(key(MADE, id), &wire::MadeVersions { versions })?);
        }
        self.journal.write(&changes, true)?;
        let was_there = lines.remove(&id).is_some();
        self.publish(&lines);
        Ok(was_there)
    }

    /// Empties the whole journal.
    pub(super) fn wipe(&self) -> Result<()> {
        let mut lines = self.lines.lock();
        self.journal.wipe()?;
        lines.clear();
        self.publish(&lines);
        Ok(())
    }
}
