//! Limits on how often each player may do something.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::{Error, Result, WorldTime};

const PLAYERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// A player who has been quiet may use this much of the allowance at once, unless the limiter says otherwise.
const BURST: Duration = Duration::from_secs(2);

/// Limits how often each player does one thing. The default is for writes.
pub struct RateLimiter {
    /// The limit and what it counts, for refusals.
    words: [&'static str; 2],
    burst: Duration,
    /// For each player, the nanosecond of world time up to which the allowance is spent.
    spent: LruCache<String, u128>,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self::new("the world's write_rate", "writes", BURST)
    }
}

impl RateLimiter {
    /// Its refusals say "past `limit` of so many `deeds` a second".
    pub fn new(limit: &'static str, deeds: &'static str, burst: Duration) -> Self {
        Self { words: [limit, deeds], burst, spent: LruCache::sparse(PLAYERS) }
    }

    /// One for reads.
    pub fn of_reads() -> Self {
        Self::new("the world's read_rate", "reads", BURST)
    }

    /// Counts `deeds` against a player who is allowed `rate` a second, or refuses them.
    pub fn admit(&mut self, player: &str, deeds: usize, rate: u32, now: WorldTime) -> Result<()> {
        if self.spent.peek(player).is_some_and(|spent| *spent >= nanos(now) + self.burst.as_nanos()) {
            let [limit, deeds] = self.words;
            return Err(Error::RateLimited(format!("player {player:?} is past {limit} of {rate} {deeds} a second")));
        }
        self.charge(player, deeds, rate, now);
        Ok(())
    }

    /// Counts deeds that are done already.
    pub fn charge(&mut self, player: &str, deeds: usize, rate: u32, now: WorldTime) {
        let spent = self.spent.get_or_insert_mut_ref(player, || 0);
        *spent = nanos(now).max(*spent) + deeds as u128 * 1_000_000_000 / u128::from(rate.max(1));
    }
}

fn nanos(time: WorldTime) -> u128 {
    u128::from(time.0) * 1000
}
