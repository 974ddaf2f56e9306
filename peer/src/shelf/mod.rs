//! Everything that a node holds, over any [`Store`]: entries, their index, and summaries.

mod audit;
mod batch;
mod entry;
mod graves;
mod keys;
mod listing;
mod summaries;

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use amphora_proto::{Error, Name, Result, Shard, Space, Verifier, World, WorldTime, Zone, limits, wire};
use amphora_store::{Store, StoreError};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::sync::watch;

pub use audit::audit;
pub(crate) use batch::Batch;
pub use entry::Entry;
pub(crate) use entry::buried;
pub(crate) use graves::Gravedigger;
pub(crate) use listing::cursor;
use summaries::Summaries;
pub(crate) use summaries::{Summary, combined_digest};

const CHECKSUM: usize = 8;
/// Entries that one round of the collector handles.
const COLLECTED: usize = 512;
const UNDONE: usize = 16_384;

#[derive(Default)]
struct Totals {
    summaries: Summaries,
    by_player: HashMap<String, u64>,
    bytes: u64,
    newest: WorldTime,
}

pub(crate) struct Shelf {
    /// Empty once closed, so that the files are free even if a handle lingers.
    store: RwLock<Option<Arc<dyn Store>>>,
    on_disk: bool,
    verifier: Arc<Verifier>,
    world: watch::Receiver<Arc<World>>,

    /// Held from a batch's first read to its commit.
    writing: Mutex<()>,
    totals: Mutex<Totals>,
    /// How the store last failed, until it has shown that it works again.
    fault: Mutex<Option<String>>,
    /// Names whose copies were found to be undone, and dropped.
    undone: Mutex<HashSet<Name>>,
}

/// What is under an entry's key.
enum Stored {
    Nothing,
    Whole(Entry),
    /// A restore has made it void. It goes when it is next touched.
    Undone(Entry),
    Corrupt,
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM] {
    blake3::hash(body).as_bytes().first_chunk().copied().unwrap_or_default()
}

fn store_error(error: StoreError) -> Error {
    match error {
        StoreError::Full => Error::StoreFull(error.to_string()),
        StoreError::Failed(_) => Error::Local(error.to_string()),
    }
}

impl Shelf {
    /// Reads the summaries, whose number is bounded, and no entries.
    pub(crate) fn open(
        store: Arc<dyn Store>,
        verifier: Arc<Verifier>,
        world: watch::Receiver<Arc<World>>,
    ) -> Result<Self> {
        let shelf = Self {
            on_disk: store.is_on_disk(),
            store: RwLock::new(Some(store)),
            verifier,
            world,
            writing: Mutex::default(),
            totals: Mutex::default(),
            fault: Mutex::default(),
            undone: Mutex::default(),
        };
        let (mut totals, mut slots) = (Totals::default(), Vec::new());
        shelf.scan(&[keys::SUMMARY], &[keys::SUMMARY + 1], |key, value| {
            let [count, digest, bytes] = [0, 8, 16].map(|offset| keys::number(value, offset));
            slots.extend(
                Space::from_number(keys::number(key, 1))
                    .map(|space| (space, keys::slot(key), Summary { count, digest, bytes })),
            );
            true
        })?;
        shelf.scan(&[keys::USAGE], &[keys::USAGE + 1], |key, value| {
            totals.by_player.insert(String::from_utf8_lossy(&key[1..]).into(), keys::number(value, 0));
            true
        })?;
        totals.bytes = totals.by_player.values().fold(0, |sum, bytes| sum.saturating_add(*bytes));
        totals.summaries = Summaries::of_slots(slots, totals.bytes);
        totals.newest =
            WorldTime(shelf.store(|store| store.get(&[keys::NEWEST]))?.map_or(0, |value| keys::number(&value, 0)));
        *shelf.totals.lock() = totals;
        Ok(shelf)
    }

    pub(crate) fn close(&self) {
        self.store.write().take();
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        self.on_disk
    }

    fn store<T>(&self, work: impl FnOnce(&dyn Store) -> Result<T, StoreError>) -> Result<T> {
        work(self.store.read().as_deref().ok_or_else(|| Error::Unavailable("this node has stopped".into()))?).map_err(
            |error| {
                if self.fault.lock().replace(error.to_string()).is_none() {
                    tracing::error!("this node cannot keep its copies: {error}");
                }
                store_error(error)
            },
        )
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.fault.lock().is_some()
    }

    /// Tries whether a store that has failed takes the largest record again.
    pub(crate) fn probe(&self) -> Result<()> {
        let _writing = self.writing.lock();
        for value in [Some(vec![0; limits::SEGMENT_BYTES].into()), None] {
            self.store(|store| store.write(&[(vec![keys::PROBE], value)], true))?;
        }
        self.fault.lock().take();
        tracing::warn!("this node's store works again");
        Ok(())
    }

    /// The reign in which every guarded copy was last checked.
    pub(crate) fn checked_reign(&self) -> Result<u64> {
        Ok(self.store(|store| store.get(&[keys::REIGN]))?.map_or(0, |value| keys::number(&value, 0)))
    }

    pub(crate) fn set_checked_reign(&self, reign: u64) -> Result<()> {
        self.store(|store| store.write(&[(vec![keys::REIGN], Some(reign.to_be_bytes().to_vec().into()))], false))
    }

    /// What the node last recorded of its times in the world. Annals that cannot be read claim nothing.
    pub(crate) fn annals(&self) -> Result<wire::Annals> {
        let value = self.store(|store| store.get(&[keys::ANNALS]))?.unwrap_or_default();
        let body = value.split_at_checked(CHECKSUM).filter(|(sum, body)| **sum == checksum(body));
        Ok(body.and_then(|(_, body)| wire::Annals::decode(body).ok()).unwrap_or_default())
    }

    pub(crate) fn set_annals(&self, annals: impl FnOnce() -> wire::Annals) -> Result<()> {
        let _writing = self.writing.lock();
        let body = annals().encode_to_vec();
        self.store(|store| {
            store.write(&[(vec![keys::ANNALS], Some([&checksum(&body)[..], &body].concat().into()))], false)
        })
    }

    pub(crate) fn take_undone(&self) -> HashSet<Name> {
        std::mem::take(&mut self.undone.lock())
    }

    /// Visits keys in order while `visit` returns true.
    fn scan(&self, start: &[u8], end: &[u8], mut visit: impl FnMut(&[u8], &[u8]) -> bool) -> Result<()> {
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

    fn encode(&self, entry: &Entry) -> Bytes {
        let stored = wire::Entry {
            record: Some(entry.record.to_wire()),
            slot: entry.slot.into(),
            keep_until: entry.keep_until.to_end(),
        };
        let mut value = Vec::with_capacity(CHECKSUM + stored.encoded_len());
        value.resize(CHECKSUM, 0);
        // A vector grows as it must.
        let _ = stored.encode(&mut value);
        let checksum = self.checksum(&value[CHECKSUM..]);
        value[..CHECKSUM].copy_from_slice(&checksum);
        value.into()
    }

    fn decode(&self, value: Bytes) -> Option<Entry> {
        let (checksum, body) = value.split_at_checked(CHECKSUM)?;
        let stored =
            (self.checksum(body) == *checksum).then(|| wire::Entry::decode(value.slice(CHECKSUM..)).ok())??;
        Some(Entry {
            record: self.verifier.recall(stored.record?).ok()?,
            slot: stored.slot as u16,
            keep_until: WorldTime::end(stored.keep_until),
        })
    }

    fn load(&self, space: Space, name: &Name) -> Result<Stored> {
        Ok(match self.store(|store| store.get(&keys::entry(space, name.as_key())))? {
            None => Stored::Nothing,
            Some(value) => match self.decode(value).filter(|entry| entry.record.name() == name) {
                Some(entry) if entry.record.signer().is_none() && self.world.borrow().has_undone(&entry.record) => {
                    let mut undone = self.undone.lock();
                    if undone.len() < UNDONE {
                        undone.insert(name.detached());
                    }
                    Stored::Undone(entry)
                }
                Some(entry) => Stored::Whole(entry),
                None => Stored::Corrupt,
            },
        })
    }

    /// The entry for a name. A corrupt one is an error, never "nothing", and leaves the index so
    /// that repair fetches it again.
    pub(crate) fn get(&self, space: Space, name: &Name) -> Result<Option<Entry>> {
        match self.load(space, name)? {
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
        let mut batch = Batch::new(self);
        let value = work(&mut batch);
        batch.commit(sync).map(|()| value)
    }

    pub(crate) fn summary(&self, shard: Shard) -> Summary {
        self.totals.lock().summaries.of(shard)
    }

    /// The groups of which this node holds anything.
    pub(crate) fn groups(&self) -> Vec<Space> {
        self.totals.lock().summaries.groups()
    }

    /// The time of the newest version of any name that it has had.
    pub(crate) fn newest(&self) -> WorldTime {
        self.totals.lock().newest
    }

    /// The bytes that count against the space offered.
    pub(crate) fn bytes(&self) -> u64 {
        self.totals.lock().bytes
    }

    /// Those of them that are in these slots of the overlay.
    pub(crate) fn overlay_bytes(&self, zone: Zone) -> u64 {
        Space::OVERLAY.into_iter().map(|space| self.summary(Shard { space, zone }).bytes).sum()
    }

    /// Those of them that count against one player's allowance.
    pub(crate) fn bytes_of(&self, player: &str) -> u64 {
        self.totals.lock().by_player.get(player).copied().unwrap_or(0)
    }

    /// Drops expired content and markers that have served. Returns whether more is due.
    pub(crate) fn collect(&self, now: WorldTime) -> Result<bool> {
        let mut due = Vec::new();
        self.scan(&[keys::TIMER], &keys::timer(now, Space::Names, &Name::root()), |key, _| {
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
