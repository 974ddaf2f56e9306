//! A store as the shelf sees it: entries under checksums, their totals, and whether it is failing.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use amphora_net::Latest;
use amphora_proto::{Error, Name, NameKey, Result, Shard, Space, Verifier, World, WorldTime, wire};
use amphora_store::{Store, StoreError};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::sync::watch;

use super::entry::Entry;
use super::keys;
use super::summaries::{Summaries, Summary};

pub(super) const CHECKSUM: usize = 8;
const UNDONE: usize = 16_384;

#[derive(Default)]
pub(super) struct Totals {
    pub(super) summaries: Summaries,
    pub(super) by_player: HashMap<String, u64>,
    pub(super) bytes: u64,
    pub(super) newest: WorldTime,
}

/// Reads and writes single rows, and keeps their totals. The shelf decides which.
pub(super) struct Rows {
    /// Empty once closed, so that the files are free even if a handle lingers.
    store: RwLock<Option<Arc<dyn Store>>>,
    pub(super) on_disk: bool,
    verifier: Arc<Verifier>,
    world: watch::Receiver<Arc<World>>,
    pub(super) totals: Mutex<Totals>,
    /// How the store last failed, until it has shown that it works again.
    pub(super) fault: Mutex<Option<String>>,
    /// Names whose copies were found to be undone, and dropped.
    pub(super) undone: Mutex<HashSet<Name>>,
}

/// What is under an entry's key.
pub(super) enum Stored {
    Nothing,
    Whole(Entry),
    /// A restore or an erasure has made it void. It goes when it is next touched.
    Undone(Entry),
    Corrupt,
}

pub(super) fn checksum(body: &[u8]) -> [u8; CHECKSUM] {
    blake3::hash(body).as_bytes().first_chunk().copied().unwrap_or_default()
}

pub(super) fn store_error(error: StoreError) -> Error {
    match error {
        StoreError::Full => Error::StoreFull(error.to_string()),
        StoreError::Failed(_) => Error::Local(error.to_string()),
    }
}

impl Rows {
    /// Reads the summaries, whose number is bounded, and no entries.
    pub(super) fn open(
        store: Arc<dyn Store>,
        verifier: Arc<Verifier>,
        world: watch::Receiver<Arc<World>>,
    ) -> Result<Self> {
        let rows = Self {
            on_disk: store.is_on_disk(),
            store: RwLock::new(Some(store)),
            verifier,
            world,
            totals: Mutex::default(),
            fault: Mutex::default(),
            undone: Mutex::default(),
        };
        let mut totals = Totals::default();
        rows.scan(&[keys::SUMMARY], &[keys::SUMMARY + 1], |key, value| {
            let [count, digest, bytes] = [0, 8, 16].map(|offset| keys::number(value, offset));
            if let Some(space) = Space::from_number(keys::number(key, 1)) {
                totals.summaries.set(space, keys::slot(key), Summary { count, digest, bytes });
            }
            true
        })?;
        rows.scan(&[keys::USAGE], &[keys::USAGE + 1], |key, value| {
            totals.by_player.insert(String::from_utf8_lossy(&key[1..]).into(), keys::number(value, 0));
            true
        })?;
        totals.bytes = totals.by_player.values().fold(0, |sum, bytes| sum.saturating_add(*bytes));
        totals.newest =
            WorldTime(rows.store(|store| store.get(&[keys::NEWEST]))?.map_or(0, |value| keys::number(&value, 0)));
        *rows.totals.lock() = totals;
        Ok(rows)
    }

    pub(super) fn close(&self) {
        self.store.write().take();
    }

    pub(super) fn store<T>(&self, work: impl FnOnce(&dyn Store) -> Result<T, StoreError>) -> Result<T> {
        work(self.store.read().as_deref().ok_or_else(|| Error::Unavailable("this node has stopped".into()))?).map_err(
            |error| {
                if self.fault.lock().replace(error.to_string()).is_none() {
                    tracing::error!("this node cannot keep its copies: {error}");
                }
                store_error(error)
            },
        )
    }

    /// Visits keys in order while `visit` returns true.
    pub(super) fn scan(&self, start: &[u8], end: &[u8], mut visit: impl FnMut(&[u8], &[u8]) -> bool) -> Result<()> {
        self.store(|store| {
            store.scan(start, end, &mut |key, value| {
                if visit(key, value) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })
        })
    }

    /// Only a disk is doubted.
    fn checksum(&self, body: &[u8]) -> [u8; CHECKSUM] {
        if self.on_disk { checksum(body) } else { [0; CHECKSUM] }
    }

    pub(super) fn encode(&self, entry: &Entry) -> Bytes {
        let stored = wire::Entry {
            record: Some(entry.record.to_wire()),
            slot: entry.slot.into(),
            keep_until: entry.keep_until.to_end(),
            surfaced: entry.surfaced.0,
        };
        let mut value = Vec::with_capacity(CHECKSUM + stored.encoded_len());
        value.resize(CHECKSUM, 0);
        // A vector grows as it must.
        let _ = stored.encode(&mut value);
        let checksum = self.checksum(&value[CHECKSUM..]);
        value[..CHECKSUM].copy_from_slice(&checksum);
        value.into()
    }

    pub(super) fn decode(&self, value: Bytes) -> Option<Entry> {
        let (checksum, body) = value.split_at_checked(CHECKSUM)?;
        let stored =
            (self.checksum(body) == *checksum).then(|| wire::Entry::decode(value.slice(CHECKSUM..)).ok())??;
        Some(Entry {
            record: self.verifier.recall(stored.record?).ok()?,
            slot: stored.slot as u16,
            keep_until: WorldTime::end(stored.keep_until),
            surfaced: WorldTime(stored.surfaced),
        })
    }

    pub(super) fn load(&self, space: Space, name: &Name) -> Result<Stored> {
        Ok(match self.store(|store| store.get(&keys::entry(space, name.as_key())))? {
            None => Stored::Nothing,
            Some(value) => match self.decode(value).filter(|entry| entry.record.name() == name) {
                Some(entry) if self.world.latest().has_undone(&entry.record) => {
                    let mut undone = self.undone.lock();
                    if undone.len() < UNDONE && entry.record.signer().is_none() {
                        undone.insert(name.detached());
                    }
                    Stored::Undone(entry)
                }
                Some(entry) => Stored::Whole(entry),
                None => Stored::Corrupt,
            },
        })
    }

    /// The slots of a shard that have entries, from `first` on.
    pub(super) fn slots(&self, shard: Shard, first: u16, limit: usize) -> Vec<u16> {
        self.totals.lock().summaries.slots(shard, first).take(limit).collect()
    }

    pub(super) fn summary(&self, shard: Shard) -> Summary {
        self.totals.lock().summaries.of(shard)
    }

    pub(super) fn bytes_of(&self, player: &str) -> u64 {
        self.totals.lock().by_player.get(player).copied().unwrap_or(0)
    }
}
