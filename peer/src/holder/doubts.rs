//! The uploads of which a holder has segments that nothing may need.

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroUsize;
use std::time::Duration;

use amphora_proto::{Name, NameKey, WorldTime};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

const CONDEMNED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// Uploads that await a verdict. Past this many, the eighth that are due last are left to the walk.
const CASES: usize = 16_384;

/// An object's name and an upload's id.
pub(crate) type UploadId = (Name, u64);

/// The object is part of the key, or a writer could name an upload of its own after another's.
pub(super) fn upload_key((object, id): &UploadId) -> u64 {
    u64::from_be_bytes(blake3::hash(object.upload(*id).as_key()).as_bytes().first_chunk().copied().unwrap_or_default())
}

/// An upload that nothing may need.
#[derive(Clone, Default)]
pub(crate) struct Case {
    /// Where this node has its segments.
    pub(crate) slots: BTreeSet<u16>,
    pub(crate) due: WorldTime,
    /// Whether nothing needed it at the last look.
    pub(crate) unneeded: bool,
}

/// The uploads that await a verdict, and those that this node has collected and will not take back from holders that have yet to.
pub(crate) struct Doubts {
    cases: Mutex<HashMap<UploadId, Case>>,
    condemned: Mutex<LruCache<u64, Instant>>,
}

impl Default for Doubts {
    fn default() -> Self {
        Self { cases: Mutex::default(), condemned: Mutex::new(LruCache::sparse(CONDEMNED)) }
    }
}

impl Doubts {
    pub(crate) fn is_condemned(&self, name: &Name) -> bool {
        let is_condemned =
            |upload| self.condemned.lock().peek(&upload_key(&upload)).is_some_and(|until| Instant::now() < *until);
        name.upload_parts().is_some_and(|(object, id, _)| is_condemned((object, id)))
    }

    /// Has the upload of a segment or a lease in this slot judged soon.
    pub(crate) fn doubt(&self, name: &Name, slot: u16) {
        if let Some((object, id, _)) = name.upload_parts() {
            self.open((object.detached(), id), Case { slots: [slot].into(), ..Case::default() });
        }
    }

    /// Has an upload refused for this long.
    pub(crate) fn condemn(&self, upload: &UploadId, term: Duration) {
        self.condemned.lock().put(upload_key(upload), Instant::now() + term);
    }

    pub(crate) fn open(&self, upload: UploadId, new: Case) {
        let mut cases = self.cases.lock();
        if cases.len() >= CASES {
            let mut dues: Vec<_> = cases.values().map(|case| case.due).collect();
            let (_, late, _) = dues.select_nth_unstable(CASES - CASES / 8);
            cases.extract_if(|_, case| case.due >= *late).take(CASES / 8).for_each(drop);
        }
        let case = cases.entry(upload).or_insert_with(|| new.clone());
        case.slots.extend(new.slots);
        // One that waits out its term is not hurried.
        if !case.unneeded {
            (case.due, case.unneeded) = (if new.unneeded { new.due } else { case.due.min(new.due) }, new.unneeded);
        }
    }

    pub(crate) fn take_due(&self, now: WorldTime) -> Vec<(UploadId, Case)> {
        self.cases.lock().extract_if(|_, case| case.due <= now).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_wait_for_their_ttl_leave_room_for_an_upload_that_is_in_doubt_now() {
        let (doubts, name): (_, Name) = (Doubts::default(), "/map".parse().unwrap());
        for id in 1..=3 * CASES as u64 {
            doubts.open((name.clone(), id), Case { due: WorldTime(id), ..Case::default() });
            assert!(doubts.cases.lock().len() <= CASES);
        }
        doubts.open((name.clone(), 0), Case::default());
        let mut due: Vec<_> = doubts.take_due(WorldTime(2)).into_iter().map(|((_, id), _)| id).collect();
        due.sort_unstable();
        assert_eq!(due, [0, 1, 2]);
    }
}
