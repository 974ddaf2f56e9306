//! The newest version of each name that this node has written or read, below which it returns none.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;

use amphora_proto::{Lineage, Name, Record, Version, WorldTime};
use lru::LruCache;

const NAMES: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

#[derive(Clone, Copy, Debug)]
pub(crate) struct Floor {
    pub(crate) version: Version,
    /// From this time, "not found" is as good as that version.
    pub(crate) ends: WorldTime,
    /// For a guarded name, the reign of that version.
    pub(crate) reign: Option<u64>,
}

impl Floor {
    pub(crate) fn of(record: &Record) -> Self {
        Self {
            version: record.version(),
            ends: record.ends(),
            reign: record.signer().is_none().then(|| record.header().reign),
        }
    }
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

    /// Forgets the versions that a restore has undone.
    pub(super) fn forget_void(&mut self, lineage: &Lineage) {
        let void = |floor: &Floor| floor.reign.is_some_and(|reign| lineage.voids(floor.version.time().0, reign));
        let keys: Vec<_> = self.0.iter().filter(|(_, floor)| void(floor)).map(|(key, _)| *key).collect();
        keys.iter().for_each(|key| _ = self.0.pop(key));
    }

    /// Whether a record is as new as any seen, which makes it the floor.
    pub(super) fn admits(&mut self, record: &Record) -> bool {
        self.note(record);
        self.get(record.name()).is_none_or(|floor| floor.version == record.version())
    }

    /// A record that is for one tier alone is not owed by the other, so it sets no floor.
    pub(super) fn note(&mut self, record: &Record) {
        if record.tiers() == amphora_proto::wire::Tiers::Both {
            self.raise(record.name(), Floor::of(record));
        }
    }
}
