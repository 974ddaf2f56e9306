//! The modes that Nomad's routes can set.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use amphora::{ReadMode, WriteMode};

/// The first of each is the default.
pub(crate) const STORAGE: [(&str, WriteMode); 2] = [("FAST", WriteMode::Fast), ("SAFE", WriteMode::Safe)];
pub(crate) const RETRIEVAL: [(&str, ReadMode); 3] =
    [("PARALLEL", ReadMode::Parallel), ("FAST", ReadMode::Fast), ("SAFE", ReadMode::Safe)];

/// This node's modes for the routes that name none.
#[derive(Default)]
pub(crate) struct Modes {
    pub(crate) storage: AtomicUsize,
    pub(crate) retrieval: AtomicUsize,
}

impl Modes {
    pub(crate) fn storage(&self) -> WriteMode {
        STORAGE[self.storage.load(Relaxed)].1
    }

    pub(crate) fn retrieval(&self) -> ReadMode {
        RETRIEVAL[self.retrieval.load(Relaxed)].1
    }
}
