//! What a holder lacks only because its writer has yet to finish. Repair would send it a second time.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use amphora_proto::{Name, NameKey, Version, VersionParts, WorldTime};
use lru::LruCache;
use parking_lot::Mutex;

use super::doubts::upload_key;

/// A writer sends the newest version of a name to all its holders within this.
const REWRITE: Duration = Duration::from_secs(2);
/// A segment is passed from holder to holder. Its turn may take this long to come after it was written, or after another of its upload came.
const SEGMENT: Duration = Duration::from_secs(12);
const UPLOADS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// When a segment of each upload last came from its writer's hand.
pub(crate) struct Arrivals(Mutex<LruCache<u64, Instant>>);

impl Default for Arrivals {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(UPLOADS)))
    }
}

fn upload_of(segment: &Name) -> Option<u64> {
    segment.upload_parts().and_then(|(object, id, index)| index.map(|_| upload_key(&(object, id))))
}

impl Arrivals {
    pub(crate) fn note(&self, segment: &Name) {
        upload_of(segment).into_iter().for_each(|upload| _ = self.0.lock().put(upload, Instant::now()));
    }

    /// Whether a holder that has `held` of a name is likely to get `offered`, or a later version, from its writer.
    pub(crate) fn expects(&self, name: &Name, offered: Version, held: Option<Version>, now: WorldTime) -> bool {
        let age = now.since(offered.time());
        match upload_of(name) {
            Some(upload) => age < SEGMENT || self.0.lock().peek(&upload).is_some_and(|came| came.elapsed() < SEGMENT),
            None => age < REWRITE && held.is_some_and(|held| offered.time().since(held.time()) < REWRITE),
        }
    }
}
