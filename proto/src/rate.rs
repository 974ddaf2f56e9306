//! Limits on how often each player may do something.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::{Error, Result, WorldTime};

const PLAYERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// A player who has been quiet may write this much of the allowance at once.
const BURST: Duration = Duration::from_secs(2);

/// Limits each player's writes a second.
pub struct RateLimiter {
    /// For each player, the nanosecond of world time up to which the allowance is spent.
    spent: LruCache<String, u128>,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self { spent: LruCache::sparse(PLAYERS) }
    }
}

impl RateLimiter {
    /// Counts `writes` against a player who is allowed `rate` a second, or refuses them.
    pub fn admit(&mut self, player: &str, writes: usize, rate: u32, now: WorldTime) -> Result<()> {
        let now = u128::from(now.0) * 1000;
        let spent = self.spent.get_or_insert_mut_ref(player, || now);
        if *spent >= now + BURST.as_nanos() {
            return Err(Error::RateLimited(format!(
                "player {player:?} is past the world's write_rate of {rate} writes a second"
            )));
        }
        *spent = now.max(*spent) + writes as u128 * 1_000_000_000 / u128::from(rate.max(1));
        Ok(())
    }
}
