//! The newest version of each name that this node has written or read, below which it returns none.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;

use amphora_proto::{Name, Record, Version, WorldTime};
use lru::LruCache;

const NAMES: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

#[derive(Clone, Copy, Debug)]
pub(crate) struct Floor {
    pub(crate) version: Version,
    /// From this time, "not found" is as good as that version.
    pub(crate) ends: WorldTime,
}

/// By a keyed hash of the name, so that long names cost no more and nobody can aim for a collision.
pub(super) struct Floors(LruCache<u64, Floor>, RandomState);

impl Default for Floors {
    fn default() -> Self {
        Self(LruCache::sparse(NAMES), RandomState::new())
    }
}

impl Floors {
    pub(super) fn get(&mut self, name: &Name) -> Option<Floor> {
        self.0.get(&self.1.hash_one(name)).copied()
    }

    pub(super) fn raise(&mut self, name: &Name, floor: Floor) {
        let old = self.0.get_or_insert_mut(self.1.hash_one(name), || floor);
        if floor.version > old.version {
            *old = floor;
        }
    }

    /// Whether a record is as new as any seen, which makes it the floor.
    pub(super) fn admits(&mut self, record: &Record) -> bool {
        self.note(record);
        self.get(record.name()).is_none_or(|floor| floor.version == record.version())
    }

    /// A record that is for one tier alone is not owed by the other, so it sets no floor.
    pub(super) fn note(&mut self, record: &Record) {
        if record.tiers() == amphora_proto::wire::Tiers::Both {
            self.raise(record.name(), Floor { version: record.version(), ends: record.ends() });
        }
    }
}
