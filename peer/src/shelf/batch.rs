//! Changes to entries, and the index rows and totals that follow from them.

use std::collections::{BTreeMap, HashMap};

use amphora_proto::{Error, Name, NameKey, Result, Shard, Space, VersionParts, WorldTime, Zone, wire};
use amphora_store::Change;
use bytes::Bytes;
use prost::Message;

use super::entry::{Entry, buried, digest};
use super::keys;
use super::rows::{Rows, Stored};
use super::summaries::Summary;

struct Touched {
    before: Option<Entry>,
    after: Option<Entry>,
    changed: bool,
}

pub(crate) struct Batch<'a> {
    rows: &'a Rows,
    touched: HashMap<(Space, Name), Touched>,
    changes: Vec<Change>,
    /// New values of the totals that change.
    summaries: BTreeMap<(Space, u16), Summary>,
    by_player: HashMap<String, u64>,
    bytes: u64,
    newest: WorldTime,
}

impl<'a> Batch<'a> {
    pub(super) fn new(rows: &'a Rows) -> Self {
        let totals = rows.totals.lock();
        Self {
            rows,
            touched: HashMap::new(),
            changes: Vec::new(),
            summaries: BTreeMap::new(),
            by_player: HashMap::new(),
            bytes: totals.bytes,
            newest: totals.newest,
        }
    }

    fn touch(&mut self, space: Space, name: &Name) -> Result<&mut Touched> {
        let key = (space, name.clone());
        let (before, undone) = match self.touched.contains_key(&key) {
            true => (None, false),
            false => match self.rows.load(space, name)? {
                Stored::Whole(entry) => (Some(entry), false),
                Stored::Undone(entry) => {
                    self.count(space, &entry, false);
                    (Some(entry), true)
                }
                Stored::Nothing => (None, false),
                Stored::Corrupt => self.unlist(space, name).map(|()| (None, false))?,
            },
        };
        Ok(self.touched.entry(key).or_insert_with(|| Touched {
            after: before.clone().filter(|_| !undone),
            before,
            changed: undone,
        }))
    }

    /// The entry as this batch has left it. A corrupt one counts as none, so that it can be replaced.
    pub(crate) fn get(&mut self, space: Space, name: &Name) -> Result<Option<Entry>> {
        Ok(self.touch(space, name)?.after.clone())
    }

    pub(crate) fn set(&mut self, space: Space, name: &Name, entry: Option<Entry>) -> Result<()> {
        let touched = self.touch(space, name)?;
        touched.changed = true;
        if let Some(old) = std::mem::replace(&mut touched.after, entry.clone()) {
            self.count(space, &old, false);
        }
        if let Some(new) = &entry {
            self.count(space, new, true);
            if space == Space::Names {
                self.newest = self.newest.max(new.record.version().time());
            }
        }
        Ok(())
    }

    /// The bytes held, as this batch has left them.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Refuses an entry that would take its writer past `allowance`.
    pub(crate) fn check_quota(&mut self, old: Option<&Entry>, new: &Entry, allowance: u64) -> Result<()> {
        let writer = new.record.writer();
        let freed = old.filter(|old| old.record.writer() == writer).map_or(0, Entry::weight);
        // A deletion must get through, since it is how room is made.
        let frees = new.weight() <= if new.record.header().deleted { old.map_or(0, Entry::weight) } else { freed };
        if !frees && (*self.usage(writer) + new.weight()).saturating_sub(freed) > allowance {
            return Err(Error::StoreFull(format!("player {writer:?} is past the world's stored_bytes of {allowance}")));
        }
        Ok(())
    }

    /// Drops an entry, unless it has changed from what this stub says.
    pub(crate) fn drop_if_same(&mut self, space: Space, stub: &wire::Stub) -> Result<()> {
        let name = Name::from_key(stub.name.clone())?;
        match self.get(space, &name)? {
            Some(entry) if entry.record.rank() == stub.into() => self.set(space, &name, None),
            _ => Ok(()),
        }
    }

    fn usage(&mut self, player: &str) -> &mut u64 {
        let rows = self.rows;
        self.by_player.entry(player.into()).or_insert_with(|| rows.bytes_of(player))
    }

    fn tally(&mut self, space: Space, slot: u16, (digest, bytes): (u64, u64), adding: bool) {
        let rows = self.rows;
        let summary = self.summaries.entry((space, slot)).or_insert_with(|| rows.summary(Shard::slot(space, slot)));
        summary.digest ^= digest;
        summary.count = if adding { summary.count + 1 } else { summary.count.saturating_sub(1) };
        summary.bytes = if adding { summary.bytes + bytes } else { summary.bytes.saturating_sub(bytes) };
    }

    fn count(&mut self, space: Space, entry: &Entry, adding: bool) {
        self.tally(space, entry.slot, (entry.digest(), entry.weight()), adding);
        let shift = |total: &mut u64| {
            *total = if adding { total.saturating_add(entry.weight()) } else { total.saturating_sub(entry.weight()) }
        };
        shift(self.usage(entry.record.writer()));
        shift(&mut self.bytes);
    }

    /// Takes a corrupt entry out of the index. Its slot is unknown, so each one in use is tried.
    fn unlist(&mut self, space: Space, name: &Name) -> Result<()> {
        for slot in self.rows.slots(Shard { space, zone: Zone::ALL }, 0, usize::MAX) {
            let key = keys::index(space, slot, name.as_key());
            if let Some(value) = self.rows.store(|store| store.get(&key))? {
                tracing::warn!(
                    "the stored copy of {name} is corrupt; repair will replace it if another holder has one"
                );
                let stub = wire::Stub::decode(&value[..]).unwrap_or_default();
                self.tally(space, slot, (digest(stub.fingerprint, WorldTime::end(stub.keep_until)), 0), false);
                self.remove_row(key);
            }
        }
        Ok(())
    }

    /// What the summary of a shard, which was `before`, will be once this batch is committed.
    pub(crate) fn summary_after(&self, shard: Shard, before: Summary) -> Summary {
        let changed =
            self.summaries.iter().filter(|((space, slot), _)| *space == shard.space && shard.zone.contains(*slot));
        changed.fold(before, |sum, ((space, slot), new)| sum.with(self.rows.summary(Shard::slot(*space, *slot)), *new))
    }

    pub(super) fn remove_row(&mut self, key: Vec<u8>) {
        self.changes.push((key, None));
    }

    pub(super) fn commit(mut self, sync: bool) -> Result<()> {
        for ((space, name), Touched { before, after, .. }) in self.touched.iter().filter(|(_, touched)| touched.changed)
        {
            let index = |entry: &Entry| keys::index(*space, entry.slot, name.as_key());
            let timer =
                |entry: &Entry| (entry.due() != WorldTime::NEVER).then(|| keys::timer(entry.due(), *space, name));
            let grave = |entry: &Entry| Some(keys::grave(buried(&entry.stub())?, *space, name.as_key()));
            if let Some(before) = before {
                let moved = after.as_ref().is_none_or(|after| after.slot != before.slot).then(|| index(before));
                self.changes.extend([moved, timer(before), grave(before)].into_iter().flatten().map(|key| (key, None)));
            }
            self.changes
                .push((keys::entry(*space, name.as_key()), after.as_ref().map(|entry| self.rows.encode(entry))));
            if let Some(after) = after {
                self.changes.push((index(after), Some(after.stub().encode_to_vec().into())));
                self.changes
                    .extend([timer(after), grave(after)].into_iter().flatten().map(|key| (key, Some(Bytes::new()))));
            }
        }
        // A store in memory is never reopened, so it needs no copy of the totals.
        if self.rows.on_disk {
            if self.newest > self.rows.totals.lock().newest {
                self.changes.push((vec![keys::NEWEST], Some(self.newest.0.to_be_bytes().to_vec().into())));
            }
            let row = |summary: &Summary| {
                (summary.count > 0)
                    .then(|| [summary.count, summary.digest, summary.bytes].map(u64::to_be_bytes).concat().into())
            };
            self.changes.extend(
                self.summaries.iter().map(|((space, slot), summary)| (keys::summary(*space, *slot), row(summary))),
            );
            self.changes.extend(self.by_player.iter().map(|(player, bytes)| {
                (keys::usage(player), (*bytes > 0).then(|| bytes.to_be_bytes().to_vec().into()))
            }));
        }
        if self.changes.is_empty() && !(sync && self.rows.on_disk) {
            return Ok(());
        }
        self.rows.store(|store| store.write(&self.changes, sync))?;
        let mut totals = self.rows.totals.lock();
        (totals.bytes, totals.newest) = (self.bytes, self.newest);
        for ((space, slot), summary) in self.summaries {
            totals.summaries.set(space, slot, summary);
        }
        for (player, bytes) in self.by_player {
            if bytes == 0 {
                totals.by_player.remove(&player)
            } else {
                totals.by_player.insert(player, bytes)
            };
        }
        Ok(())
    }
}
