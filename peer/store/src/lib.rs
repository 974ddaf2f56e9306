//! The ordered key-value stores under a peer. What the keys mean is the peer's business, so each
//! store is small and all of them pass one conformance suite.
//!
//! This is a crate of its own so that the RocksDB store builds and tests without the network stack.

mod damage;
mod memory;
#[cfg(feature = "rocksdb")]
mod rocks;
mod sqlite;
mod sqlite_file;

use std::ops::ControlFlow;

use bytes::Bytes;
pub use damage::Damage;
pub use memory::MemoryStore;
#[cfg(feature = "rocksdb")]
pub use rocks::RocksStore;
pub use sqlite::SqliteStore;
pub use sqlite_file::{Commits, SqliteFile, empty_log};

/// Why a store failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The disk has no room. Nothing was written.
    #[error("the disk is full")]
    Full,
    /// Anything else.
    #[error("the store failed: {0}")]
    Failed(String),
}

/// A key and its new value, or none to remove it.
pub type Change = (Vec<u8>, Option<Bytes>);

/// What a scan calls with each key and value. It must not call the store.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// Keys in byte order, changed in atomic batches.
pub trait Store: Send + Sync {
    /// The value of a key.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// Visits the keys from `start` up to but not including `end`, in order.
    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<(), StoreError>;

    /// Applies all the changes, in order, or none. With `sync`, they and all earlier ones are on
    /// the disk when it returns.
    fn write(&self, changes: &[Change], sync: bool) -> Result<(), StoreError>;

    /// Writes the store anew, so that none of its files has what was removed from it. Other calls wait meanwhile.
    fn scrub(&self) -> Result<(), StoreError>;

    /// Whether calls may wait for a disk.
    fn is_on_disk(&self) -> bool;
}
