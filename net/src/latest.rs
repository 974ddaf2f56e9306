//! Reads of a `watch` channel that never leave it locked.
//!
//! A guard from `borrow` is a read lock, and a sender that waits for it keeps new readers out. So code that reads the
//! channel again under the guard stops its own thread and the sender's for good. Clippy denies `borrow` elsewhere.
#![expect(clippy::disallowed_methods)]

use tokio::sync::watch;

/// Either end of a channel.
pub trait Latest<T> {
    /// A part of the value. `part` runs under the lock, so it may capture nothing.
    fn peek<R>(&self, part: fn(&T) -> R) -> R;

    /// A copy of the value.
    fn latest(&self) -> T
    where
        T: Clone,
    {
        self.peek(T::clone)
    }
}

impl<T> Latest<T> for watch::Sender<T> {
    fn peek<R>(&self, part: fn(&T) -> R) -> R {
        part(&self.borrow())
    }
}

impl<T> Latest<T> for watch::Receiver<T> {
    fn peek<R>(&self, part: fn(&T) -> R) -> R {
        part(&self.borrow())
    }
}

/// The end that waits for changes.
pub trait TakeLatest<T> {
    /// A copy of the value, which no longer counts as a change.
    fn take_latest(&mut self) -> T;
}

impl<T: Clone> TakeLatest<T> for watch::Receiver<T> {
    fn take_latest(&mut self) -> T {
        self.borrow_and_update().clone()
    }
}
