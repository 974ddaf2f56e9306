//! Holding a world to its promises.

mod promises;
mod registers;
mod rest;

pub(super) use promises::Promise;
pub(super) use registers::judge_registers;
pub(super) use rest::{LAST_WORD, at_rest};

use super::journal::Moment;
use super::stage::Stage;

/// A promise that was not kept.
pub(super) struct Broken {
    pub(super) promise: Promise,
    /// Whether it is one of the faults that the product is known to have.
    pub(super) is_known: bool,
    pub(super) name: String,
    pub(super) what: String,
    /// The part of the trial that shows it.
    pub(super) shown: (Moment, Moment),
}

impl Stage<'_> {
    /// Notes a promise that is broken right now, and has no excuse.
    pub(super) fn broke(&self, promise: Promise, name: &str, what: String) {
        let shown = (Moment::default(), self.journal.now());
        self.broken.lock().push(Broken { promise, is_known: false, name: name.into(), what, shown });
    }

    pub(super) fn require(&self, holds: bool, promise: Promise, name: &str, what: impl FnOnce() -> String) {
        if !holds {
            self.broke(promise, name, what());
        }
    }
}
