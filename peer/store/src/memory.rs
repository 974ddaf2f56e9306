use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::{Change, Store, StoreError, Visitor};

/// Most keys fit inline, so a search follows no pointer but the tree's own.
type Key = SmallVec<[u8; 32]>;

/// An ordered map that lasts as long as the value. SQLite in memory would copy whole pages to a journal at each commit.
#[derive(Default)]
pub struct MemoryStore(RwLock<BTreeMap<Key, Bytes>>);

impl Store for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.0.read().get(key).cloned())
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let (rows, range) = (self.0.read(), (Bound::Included(start), Bound::Excluded(end.max(start))));
        let _ = rows.range::<[u8], _>(range).try_for_each(|(key, value)| visit(key, value));
        Ok(())
    }

    fn write(&self, changes: &[Change], _: bool) -> Result<(), StoreError> {
        let mut rows = self.0.write();
        for (key, value) in changes {
            match value {
                Some(value) => rows.insert(Key::from_slice(key), value.clone()),
                None => rows.remove(&key[..]),
            };
        }
        Ok(())
    }

    fn scrub(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn is_on_disk(&self) -> bool {
        false
    }
}
