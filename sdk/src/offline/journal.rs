//! The file in which a node keeps what it needs without its world. Every row is encrypted under the node's key.
//!
//! | Key | Value |
//! | --- | --- |
//! | `c` name | A `KeptCopy` |
//! | `n` | The last id of the queue, as a `Version`'s time |
//! | `p` | The `EnrolReply` that has the node's papers |
//! | `q` id | `QueuedWrites` |
//! | `v` id | The `MadeVersions` of writes that have left the queue |

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use amphora_peer::store::{Change, SqliteFile, SqliteStore, Store, StoreError};
use amphora_proto::{Error, Keypair, Name, ReadKey, Result};
use parking_lot::RwLock;
use prost::Message;

pub(super) const COPY: u8 = b'c';
pub(super) const LAST_ID: u8 = b'n';
pub(super) const PAPERS: u8 = b'p';
pub(super) const QUEUED: u8 = b'q';
pub(super) const MADE: u8 = b'v';

/// Its calls block.
pub(crate) struct Journal {
    /// Empty once closed.
    store: RwLock<Option<SqliteStore>>,
    path: PathBuf,
    key: ReadKey,
}

fn refusal(damage: impl std::fmt::Display) -> Error {
    Error::Local(format!(
        "{damage}. It may have had writes that were queued offline; restore it, or delete offline.sqlite* from that folder to go on without them"
    ))
}

impl Journal {
    /// Refuses one that has lost anything. One that has never been made is sound.
    pub(crate) fn examine(path: &Path) -> Result<()> {
        let file = SqliteFile(path);
        if file.parts().iter().any(|part| part.exists()) { file.examine().map_err(refusal) } else { Ok(()) }
    }

    pub(crate) fn open(path: &Path, node: &Keypair) -> Result<Self> {
        Self::examine(path)?;
        let store = SqliteStore::open(path)
            .map_err(|error| refusal(format!("{} cannot be opened ({error})", path.display())))?;
        Ok(Self { store: RwLock::new(Some(store)), path: path.into(), key: ReadKey(node.derive("amphora 1 journal")) })
    }

    /// Empties one that a run will not keep up to date. It refuses if writes wait there, since they would later replace that run's.
    pub(crate) fn retire(path: &Path, node: &Keypair) -> Result<()> {
        if !SqliteFile(path).parts().iter().any(|part| part.exists()) {
            return Ok(());
        }
        let journal = Self::open(path, node)?;
        match journal.keys(&[QUEUED], &[QUEUED + 1])?.len() {
            0 if journal.keys(&[PAPERS], &[PAPERS + 1])?.is_empty() => Ok(()),
            0 => journal.wipe(),
            count => Err(Error::Local(format!(
                "{} has {count} queued writes; start with allow_offline, or --allow-offline, until they are made or discarded",
                path.display()
            ))),
        }
    }

    pub(crate) fn limit_log(&self, bytes: u64) -> Result<()> {
        self.with(|store| store.limit_log(bytes))
    }

    pub(super) fn close(&self) {
        self.store.write().take();
    }

    fn with<T>(&self, work: impl FnOnce(&SqliteStore) -> Result<T, StoreError>) -> Result<T> {
        let store = self.store.read();
        work(store.as_ref().ok_or_else(|| Error::Unavailable("this node has stopped".into()))?).map_err(|error| {
            match error {
                StoreError::Full => Error::StoreFull(format!("the disk of {} is full", self.path.display())),
                error => Error::Local(format!("cannot use {}: {error}", self.path.display())),
            }
        })
    }

    pub(super) fn get<M: Message + Default>(&self, key: &[u8]) -> Result<Option<M>> {
        let open = |row: bytes::Bytes| M::decode(self.key.decrypt(&Name::root(), &row).ok()?).ok();
        let damaged = || refusal(format!("{} is damaged, or was written under another key", self.path.display()));
        self.with(|store| store.get(key))?.map(|row| open(row).ok_or_else(damaged)).transpose()
    }

    /// The change that sets a row.
    pub(super) fn row(&self, key: Vec<u8>, message: &impl Message) -> Result<Change> {
        Ok((key, Some(self.key.encrypt(&Name::root(), &message.encode_to_vec())?)))
    }

    pub(super) fn write(&self, changes: &[Change], sync: bool) -> Result<()> {
        self.with(|store| store.write(changes, sync))
    }

    /// The keys from `start` up to `end`, each with the length of its value.
    pub(super) fn keys(&self, start: &[u8], end: &[u8]) -> Result<Vec<(Vec<u8>, usize)>> {
        let mut keys = Vec::new();
        let mut visit = |key: &[u8], value: &[u8]| {
            keys.push((key.to_vec(), value.len()));
            ControlFlow::Continue(())
        };
        self.with(|store| store.scan(start, end, &mut visit)).map(|()| keys)
    }

    /// Leaves nothing in the file but the last id, so that none is used twice.
    pub(super) fn wipe(&self) -> Result<()> {
        let rows = self.keys(&[], &[u8::MAX])?.into_iter().filter(|(key, _)| *key != [LAST_ID]);
        self.write(&rows.map(|(key, _)| (key, None)).collect::<Vec<_>>(), true)?;
        self.with(Store::scrub)
    }
}
