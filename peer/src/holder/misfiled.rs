//! Word from the holder to repair that the map has moved on.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

/// Whether some record is filed under a group that is not its own by this node's map.
#[derive(Default)]
pub(crate) struct Misfiled(AtomicBool);

impl Misfiled {
    pub(crate) fn note(&self) {
        self.0.store(true, Release);
    }

    pub(crate) fn take(&self) -> bool {
        self.0.swap(false, Acquire)
    }
}
