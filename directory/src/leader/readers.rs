//! Each player's reads at the directory: how many a second, and how many at the database at once.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use amphora_proto::{Certificate, RateLimiter, Result, WorldTime};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// So another player's read waits behind no more than these, however many this one has sent.
const AT_ONCE: usize = 4;

pub(crate) struct Readers {
    rates: Mutex<RateLimiter>,
    turns: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Default for Readers {
    fn default() -> Self {
        Self { rates: Mutex::new(RateLimiter::of_reads()), turns: Mutex::default() }
    }
}

impl Readers {
    /// Counts a read against the world's `rate`.
    pub(crate) fn admit(&self, caller: &Certificate, rate: u32, now: WorldTime) -> Result<()> {
        if caller.role.plays() { self.rates.lock().admit(&caller.player, 1, rate, now) } else { Ok(()) }
    }

    /// Runs `read` in its player's turn.
    pub(crate) async fn in_turn<T>(&self, caller: &Certificate, read: impl Future<Output = T>) -> T {
        let turns = self.turns_of(&caller.player);
        let _turn = turns.acquire().await;
        read.await
    }

    fn turns_of(&self, player: &str) -> Arc<Semaphore> {
        let mut all = self.turns.lock();
        all.get(player).and_then(Weak::upgrade).unwrap_or_else(|| {
            all.retain(|_, turns| turns.strong_count() > 0);
            let turns = Arc::new(Semaphore::new(AT_ONCE));
            all.insert(player.into(), Arc::downgrade(&turns));
            turns
        })
    }
}
