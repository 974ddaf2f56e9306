//! Reading and changing entries.

use std::collections::HashSet;
use std::sync::Arc;

use amphora_net::Tasks;
use amphora_proto::{Error, Name, NameKey, Result, Shard, Space, WorldTime, Zone, limits, wire};
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;

use super::batch::Batch;
use super::entry::Entry;
use super::keys;
use super::rows::{CHECKSUM, Rows, Stored, checksum};
use super::summaries::Summary;

/// Entries that one round of the collector handles.
pub(super) const COLLECTED: usize = 512;

/// Everything that a node holds. Its changes go one batch at a time.
pub(crate) struct Shelf {
    pub(super) rows: Rows,
    /// Held from a batch's first read to its commit.
    writing: Mutex<()>,
    tasks: Tasks,
}

impl Shelf {
    pub(super) fn new(rows: Rows, tasks: Tasks) -> Self {
        Self { rows, writing: Mutex::default(), tasks }
    }

    /// Does some work, off the runtime's threads if the shelf is on a disk.
    pub(crate) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if !self.is_on_disk() {
            tokio::task::coop::consume_budget().await;
            return work(self);
        }
        let shelf = self.clone();
        self.tasks.blocking(move || work(&shelf)).await?
    }

    pub(crate) fn close(&self) {
        self.rows.close();
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        self.rows.on_disk
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.rows.fault.lock().clone()
    }

    /// The players for whom it stores the most, with their bytes.
    pub(crate) fn largest_players(&self, most: usize) -> Vec<(String, u64)> {
        let totals = self.rows.totals.lock();
        let mut players: Vec<_> = totals.by_player.iter().collect();
        if players.len() > most {
            players.select_nth_unstable_by_key(most, |(_, bytes)| std::cmp::Reverse(**bytes));
        }
        players.into_iter().take(most).map(|(player, bytes)| (player.clone(), *bytes)).collect()
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.rows.fault.lock().is_some()
    }

    /// Tries whether a store that has failed takes the largest record again.
    pub(crate) fn probe(&self) -> Result<()> {
        let _writing = self.writing.lock();
        for value in [Some(vec![0; limits::SEGMENT_BYTES].into()), None] {
            self.rows.store(|store| store.write(&[(vec![keys::PROBE], value)], true))?;
        }
        self.rows.fault.lock().take();
        tracing::warn!("this node's store works again");
        Ok(())
    }

    /// The reign in which every guarded copy was last checked.
    pub(crate) fn checked_reign(&self) -> Result<u64> {
        Ok(self.rows.store(|store| store.get(&[keys::REIGN]))?.map_or(0, |value| keys::number(&value, 0)))
    }

    pub(crate) fn set_checked_reign(&self, reign: u64) -> Result<()> {
        self.rows.store(|store| store.write(&[(vec![keys::REIGN], Some(reign.to_be_bytes().to_vec().into()))], false))
    }

    /// The time of the last erasure of which nothing is left.
    pub(crate) fn scrubbed(&self) -> Result<u64> {
        Ok(self.rows.store(|store| store.get(&[keys::SCRUBBED]))?.map_or(0, |value| keys::number(&value, 0)))
    }

    /// Clears the store's files of what has been removed. A store that lacks the room for that is not failing.
    pub(crate) fn scrub(&self, erasure: u64) -> Result<()> {
        self.rows.store(|store| Ok(store.scrub()))?.map_err(|error| Error::Local(error.to_string()))?;
        self.rows
            .store(|store| store.write(&[(vec![keys::SCRUBBED], Some(erasure.to_be_bytes().to_vec().into()))], true))
    }

    /// What the node last recorded of its times in the world. Annals that cannot be read claim nothing.
    pub(crate) fn annals(&self) -> Result<wire::Annals> {
        let value = self.rows.store(|store| store.get(&[keys::ANNALS]))?.unwrap_or_default();
        let body = value.split_at_checked(CHECKSUM).filter(|(sum, body)| **sum == checksum(body));
        Ok(body.and_then(|(_, body)| wire::Annals::decode(body).ok()).unwrap_or_default())
    }

    pub(crate) fn set_annals(&self, annals: impl FnOnce() -> wire::Annals) -> Result<()> {
        let _writing = self.writing.lock();
        let body = annals().encode_to_vec();
        self.rows.store(|store| {
            store.write(&[(vec![keys::ANNALS], Some([&checksum(&body)[..], &body].concat().into()))], false)
        })
    }

    pub(crate) fn take_undone(&self) -> HashSet<Name> {
        std::mem::take(&mut self.rows.undone.lock())
    }

    /// The entry for a name. A corrupt one is an error, never "nothing", and leaves the index so
    /// that repair fetches it again.
    pub(crate) fn get(&self, space: Space, name: &Name) -> Result<Option<Entry>> {
        match self.rows.load(space, name)? {
            Stored::Nothing => Ok(None),
            Stored::Whole(entry) => Ok(Some(entry)),
            Stored::Undone(_) => self.change(false, |batch| batch.get(space, name))?,
            Stored::Corrupt => {
                self.change(false, |batch| batch.get(space, name).map(drop))??;
                Err(Error::Local(format!("the stored copy of {name} is corrupt")))
            }
        }
    }

    /// Makes changes that apply together or not at all.
    pub(crate) fn change<T>(&self, sync: bool, work: impl FnOnce(&mut Batch<'_>) -> T) -> Result<T> {
        let _writing = self.writing.lock();
        let mut batch = Batch::new(&self.rows);
        let value = work(&mut batch);
        batch.commit(sync).map(|()| value)
    }

    pub(crate) fn summary(&self, shard: Shard) -> Summary {
        self.rows.summary(shard)
    }

    /// The groups of which this node holds anything.
    pub(crate) fn groups(&self) -> Vec<Space> {
        self.rows.totals.lock().summaries.groups()
    }

    /// Every bucket of those groups.
    pub(crate) fn buckets(&self) -> impl Iterator<Item = Shard> + use<> {
        self.groups().into_iter().flat_map(Shard::buckets)
    }

    /// The time of the newest version of any name that it has had.
    pub(crate) fn newest(&self) -> WorldTime {
        self.rows.totals.lock().newest
    }

    /// The bytes that count against the space offered.
    pub(crate) fn bytes(&self) -> u64 {
        self.rows.totals.lock().bytes
    }

    /// Those of them that are in these slots of the overlay.
    pub(crate) fn overlay_bytes(&self, zone: Zone) -> u64 {
        Space::OVERLAY.into_iter().map(|space| self.summary(Shard { space, zone }).bytes).sum()
    }

    /// Those of them that count against one player's allowance.
    pub(crate) fn bytes_of(&self, player: &str) -> u64 {
        self.rows.bytes_of(player)
    }

    /// Drops expired content and markers that have served. Returns whether more is due.
    pub(crate) fn collect(&self, now: WorldTime) -> Result<bool> {
        let mut due = Vec::new();
        self.rows.scan(&[keys::TIMER], &keys::timer(now, Space::Names, &Name::root()), |key, _| {
            due.push(key.to_vec());
            due.len() < COLLECTED
        })?;
        if due.is_empty() {
            return Ok(false);
        }
        self.change(false, |batch| {
            for key in &due {
                let name = Name::from_key(Bytes::copy_from_slice(key.get(17..).unwrap_or_default()));
                if let (Some(space), Ok(name)) = (Space::from_number(keys::number(key, 9)), name)
                    && let Some(entry) = batch.get(space, &name)?.filter(|entry| entry.due() <= now)
                {
                    let marker =
                        (entry.keep_until > now).then(|| Entry { record: entry.record.header_only(), ..entry });
                    batch.set(space, &name, marker)?;
                } else {
                    batch.remove_row(key.clone());
                }
            }
            Ok(due.len() == COLLECTED)
        })?
    }
}
