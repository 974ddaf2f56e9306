use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

/// When a stream last carried part of something large, in either direction. On a slow link that
/// tells a call which is taking its time from one whose other end has gone.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Option<Instant>>>);

impl Progress {
    /// No message takes longer at the slowest rate, so a node that trickles bytes cannot hold a call for ever.
    pub const LONGEST: Duration = Duration::from_secs(120);

    pub(crate) fn note(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    /// The later of `since` and the last progress, but no later than [`Progress::LONGEST`] after `since`.
    pub fn last(&self, since: Instant) -> Instant {
        self.0.lock().map_or(since, |last| last.clamp(since, since + Self::LONGEST))
    }

    /// What `work` gives, or none once the stream has made no progress for `patience`.
    pub async fn while_moving<T>(&self, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, began) = (std::pin::pin!(work), Instant::now());
        loop {
            let last = self.last(began);
            match timeout_at(last + patience, &mut work).await {
                Ok(value) => return Some(value),
                Err(_) if self.last(began) == last => return None,
                Err(_) => {}
            }
        }
    }
}
