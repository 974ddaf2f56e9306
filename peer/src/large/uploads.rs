//! The large values that a node is writing, and how far each has got.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use amphora_proto::Name;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A value over 16 KiB that is on its way to its holders.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Upload {
    /// The object.
    pub name: Name,
    /// The value's length, if it was given.
    pub size: Option<u64>,
    /// The bytes of it that a majority of their holders have.
    pub arrived: u64,
}

pub(super) struct Running {
    name: Name,
    size: Option<u64>,
    arrived: AtomicU64,
    moved: Mutex<Instant>,
}

impl Running {
    pub(super) fn note_progress(&self, at: Instant) {
        let mut moved = self.moved.lock();
        *moved = at.max(*moved);
    }

    pub(super) fn note_arrival(&self, bytes: usize) {
        self.arrived.fetch_add(bytes as u64, Relaxed);
    }
}

/// Each is listed until its object has been written, or it has failed. Their number is bounded by that of the calls.
#[derive(Default)]
pub struct Uploads(Mutex<Vec<Weak<Running>>>);

impl Uploads {
    pub(super) fn begin(&self, name: Name, size: Option<u64>) -> Arc<Running> {
        let running = Arc::new(Running { name, size, arrived: AtomicU64::new(0), moved: Mutex::new(Instant::now()) });
        let mut all = self.0.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&running));
        running
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Upload> {
        let describe = |running: Arc<Running>| Upload {
            name: running.name.clone(),
            size: running.size,
            arrived: running.arrived.load(Relaxed),
        };
        self.0.lock().iter().filter_map(Weak::upgrade).map(describe).collect()
    }

    /// Whether any has made progress since `time`.
    pub fn moved_since(&self, time: Instant) -> bool {
        self.0.lock().iter().filter_map(Weak::upgrade).any(|running| *running.moved.lock() > time)
    }
}
