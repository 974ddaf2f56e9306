//! The newest version that a node has seen of each of its player's objects.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use amphora_peer::Peer;
use amphora_proto::{Name, NameKey, Record, Result, Version, VersionParts, WorldTime, limits, wire};
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;

use super::journal::{COPY, Journal};
use super::sighting::{Sighting, version_of};

/// The largest value that is kept or queued.
pub(crate) const VALUE_BYTES: usize = 64 << 20;
pub(crate) const BYTES: usize = 512 << 20;

#[derive(Clone)]
pub(crate) struct Copies {
    peer: Arc<Peer>,
    journal: Arc<Journal>,
    /// What they take, and the most that they may. The first is held while one changes.
    bytes: Arc<Mutex<usize>>,
    most_bytes: usize,
    index: Arc<Index>,
}

/// Each of its collections has only names that have a copy.
#[derive(Default)]
struct Index {
    /// With the copy's version, once that has been read.
    names: Mutex<BTreeMap<Name, Version>>,
    /// Newer versions that have reached the node as a holder, and are yet to be kept.
    overheard: Mutex<HashMap<Name, Record>>,
    /// Copies whose values are to be fetched.
    wanted: Mutex<BTreeSet<Name>>,
    stirred: Notify,
}

fn key(name: &Name) -> Vec<u8> {
    [&[COPY], name.as_key()].concat()
}

impl Copies {
    /// It blocks.
    pub(super) fn open(peer: Arc<Peer>, journal: Arc<Journal>, most_bytes: usize) -> Result<Self> {
        let (rows, index) = (journal.keys(&[COPY], &[COPY + 1])?, Arc::<Index>::default());
        let bytes = Arc::new(Mutex::new(rows.iter().map(|(_, length)| length).sum()));
        let names = rows.iter().flat_map(|(key, _)| Name::from_key(Bytes::copy_from_slice(&key[1..])));
        *index.names.lock() = names.map(|name| (name, Version::default())).collect();
        let (listener, own) = (index.clone(), peer.session.id().short());
        // What this node writes comes by its call, with the value.
        peer.storage.checker.observe(move |record| {
            let is_news = listener.names.lock().get(record.name()).is_some_and(|kept| *kept < record.version());
            if is_news && record.version().writer() != own {
                let mut overheard = listener.overheard.lock();
                if overheard.get(record.name()).is_none_or(|other| other.version() <= record.version()) {
                    overheard.insert(record.name().detached(), record.clone());
                }
                listener.stirred.notify_one();
            }
        });
        Ok(Self { peer, journal, bytes, most_bytes, index })
    }

    /// Whether a name is one of the player's own, or its object has the player as `owner`.
    pub(super) fn is_own(&self, name: &Name, owner: &str) -> bool {
        let player = &self.peer.session.certificate().player;
        owner == player || self.peer.session.world().rules().is_of(name, player)
    }

    /// Whether such an object has a copy, or would get one.
    pub(crate) fn concerns(&self, name: &Name, owner: &str) -> bool {
        self.index.names.lock().contains_key(name) || self.is_own(name, owner)
    }

    pub(super) fn names_under(&self, prefix: &Name) -> Vec<Name> {
        let names = self.index.names.lock();
        names.range(prefix..).map(|(name, _)| name).take_while(|name| name.starts_with(prefix)).cloned().collect()
    }

    pub(super) async fn get(&self, name: &Name) -> Result<Option<wire::KeptCopy>> {
        self.catch_up().await;
        let (journal, key) = (self.journal.clone(), key(name));
        self.peer.session.tasks().blocking(move || journal.get(&key)).await?
    }

    /// The value of this very version.
    pub(crate) async fn value_of(&self, record: &Record) -> Option<Bytes> {
        let copy = self.get(record.name()).await.ok()??;
        (version_of(&copy) == record.version() && !copy.hollow).then_some(copy.value)
    }

    /// Takes in what the node has learnt, in whatever way. A copy that cannot be kept does not fail the call that brought it.
    pub(crate) async fn learn(&self, sightings: impl IntoIterator<Item = Sighting>) {
        let sightings: Vec<_> = sightings.into_iter().filter(|it| self.concerns(&it.name, it.owner())).collect();
        let copies = self.clone();
        if !sightings.is_empty() {
            let keep = move || sightings.into_iter().try_for_each(|sighting| copies.keep(sighting));
            if let Ok(Err(error)) = self.peer.session.tasks().blocking(keep).await {
                tracing::warn!("an object will not be there offline: {error}");
            }
        }
    }

    /// Keeps what has been overheard.
    pub(crate) async fn catch_up(&self) {
        let records: Vec<_> = self.index.overheard.lock().values().cloned().collect();
        let value = |record: &Record| self.peer.calls.access.inline_value(record).ok().flatten();
        self.learn(records.iter().map(|record| Sighting::of(record, value(record)).unshown()).collect::<Vec<_>>())
            .await;
        let mut overheard = self.index.overheard.lock();
        for record in records {
            if overheard.get(record.name()).is_some_and(|newest| newest.version() == record.version()) {
                overheard.remove(record.name());
            }
        }
    }

    /// Returns once something has been overheard, or a value is wanted.
    pub(super) async fn stirred(&self) {
        self.index.stirred.notified().await;
    }

    pub(super) fn take_wanted(&self) -> Option<Name> {
        self.index.wanted.lock().pop_first()
    }

    fn keep(&self, sighting: Sighting) -> Result<()> {
        let (mut bytes, name) = (self.bytes.lock(), sighting.name.clone());
        let old = self.journal.get::<wire::KeptCopy>(&key(&name))?;
        old.iter().for_each(|old| _ = self.index.names.lock().insert(name.clone(), version_of(old)));
        let Some(mut copy) = sighting.applied_to(old.as_ref()) else { return Ok(()) };
        let others = bytes.saturating_sub(old.as_ref().map_or(0, Message::encoded_len));
        let size = copy.header.as_ref().map_or(0, |header| header.size);
        let has_room = size <= VALUE_BYTES.min(self.most_bytes.saturating_sub(others)) as u64;
        // Better no value than one that is known to be old.
        if !has_room {
            (copy.value, copy.hollow) = (Bytes::new(), true);
        }
        if old.is_none() && others >= self.most_bytes {
            return Ok(());
        }
        self.journal.write(&[self.journal.row(key(&name), &copy)?], false)?;
        *bytes = others + copy.encoded_len();
        self.index.names.lock().insert(name.clone(), version_of(&copy));
        let is_worth_fetching = size <= limits::INLINE_BYTES as u64 || old.is_some_and(|old| !old.hollow);
        if copy.hollow && has_room && is_worth_fetching {
            self.index.wanted.lock().insert(name);
            self.index.stirred.notify_one();
        } else if !copy.hollow {
            self.index.wanted.lock().remove(&name);
        }
        Ok(())
    }
}

/// When a copy's object stops being live.
pub(super) fn ends(header: &wire::Header) -> WorldTime {
    if header.deleted { WorldTime(0) } else { WorldTime::end(header.expires) }
}
