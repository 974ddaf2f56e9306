//! The player's rate of writes.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::{RateLimiter, Result};
use derive_new::new;
use parking_lot::Mutex;

/// Counts writes against the world's `write_rate`, which spares the holders from refusing some of them.
#[derive(new)]
pub(super) struct Pace {
    session: Arc<Session>,
    #[new(default)]
    rate: Mutex<RateLimiter>,
}

impl Pace {
    pub(super) fn admit(&self, writes: usize) -> Result<()> {
        self.rate.lock().admit("", writes, self.session.world().settings.write_rate, self.session.now())
    }
}
