//! The newest version of each name that this node has written or read, below which it returns none.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;

use amphora_proto::{Lineage, Name, Record, Version, VersionParts, WorldTime};
use lru::LruCache;
use parking_lot::Mutex;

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

/// A record that is for one tier alone is not owed by the other.
fn sets_a_floor(record: &Record) -> bool {
    record.tiers() == amphora_proto::wire::Tiers::Both
}

fn raise(floors: &mut LruCache<u64, Floor>, key: u64, floor: Floor) {
    let old = floors.get_or_insert_mut(key, || floor);
    if floor.version > old.version {
        *old = floor;
    }
}

/// By a keyed hash of the name, so that long names cost no more and nobody can aim for a collision.
pub(crate) struct Floors(Mutex<LruCache<u64, Floor>>, RandomState);

impl Default for Floors {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(NAMES)), RandomState::new())
    }
}

impl Floors {
    pub(super) fn get(&self, name: &Name) -> Option<Floor> {
        self.0.lock().get(&self.1.hash_one(name)).copied()
    }

    pub(super) fn raise(&self, name: &Name, floor: Floor) {
        raise(&mut self.0.lock(), self.1.hash_one(name), floor);
    }

    /// Forgets the versions that a restore has undone.
    pub(crate) fn forget_void(&self, lineage: &Lineage) {
        let void = |floor: &Floor| floor.reign.is_some_and(|reign| lineage.voids(floor.version.time().0, reign));
        let mut floors = self.0.lock();
        let keys: Vec<_> = floors.iter().filter(|(_, floor)| void(floor)).map(|(key, _)| *key).collect();
        keys.iter().for_each(|key| _ = floors.pop(key));
    }

    /// Whether a record is as new as any seen, which makes it the floor.
    pub(super) fn admits(&self, record: &Record) -> bool {
        let (key, mut floors) = (self.1.hash_one(record.name()), self.0.lock());
        if sets_a_floor(record) {
            raise(&mut floors, key, Floor::of(record));
        }
        floors.get(&key).is_none_or(|floor| floor.version == record.version())
    }

    pub(super) fn note(&self, record: &Record) {
        if sets_a_floor(record) {
            self.raise(record.name(), Floor::of(record));
        }
    }
}
