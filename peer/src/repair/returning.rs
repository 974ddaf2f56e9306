//! A node that has been away for longer than deletions are remembered.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

/// Whether its group's copies must all be checked before it serves any.
#[derive(Default)]
pub(super) struct Returning {
    unchecked: AtomicBool,
    returned: Notify,
}

impl Returning {
    pub(super) fn begin(&self) {
        self.unchecked.store(true, Relaxed);
        self.returned.notify_one();
    }

    pub(super) async fn begun(&self) {
        self.returned.notified().await;
    }

    pub(super) fn finish(&self) {
        self.unchecked.store(false, Relaxed);
    }

    pub(super) fn is_unchecked(&self) -> bool {
        self.unchecked.load(Relaxed)
    }
}
