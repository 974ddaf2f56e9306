//! The player's cap on what a node sends.

use std::time::{Duration, Instant};

/// What a node that has been quiet may send at once, as time at the full rate.
const BURST: Duration = Duration::from_millis(60);
/// The most that one stream takes before the next has its turn.
const PORTION: Duration = Duration::from_millis(40);
/// What yields is put off by at most this much of the game's past traffic.
const MOST_ARREARS: Duration = Duration::from_secs(1);

/// Two queues in time: one for all bytes, and one in which those that yield wait for what the others leave.
pub(super) struct Budget {
    allowed: u64,
    /// Below what is allowed, so that no second goes past it even with a burst and a portion.
    rate: f64,
    free_at: Instant,
    spare_at: Instant,
}

impl Budget {
    pub(super) fn new(allowed: u64, now: Instant) -> Self {
        let rate = allowed as f64 * (1.0 - (BURST + PORTION).as_secs_f64());
        Self { allowed, rate, free_at: now, spare_at: now }
    }

    pub(super) fn allowed(&self) -> u64 {
        self.allowed
    }

    /// The most stream bytes to reserve at once.
    pub(super) fn portion(&self) -> usize {
        (self.rate * PORTION.as_secs_f64()) as usize
    }

    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.rate)
    }

    /// Takes the next place for bytes on the wire, and returns when they may go. Unless they have
    /// [yielded](Self::reserve_spare) already, they put off those that do.
    pub(super) fn reserve(&mut self, bytes: usize, yielded: bool, now: Instant) -> Instant {
        let start = self.free_at.max(now.checked_sub(BURST).unwrap_or(now));
        self.free_at = start + self.time_for(bytes);
        if !yielded && self.spare_at < now + MOST_ARREARS {
            self.reserve_spare(bytes, now);
        }
        start
    }

    /// Charges acknowledgements that have gone already, and returns until when their stream should say nothing.
    /// They hold the game up by a portion at most, so a download pays for them by going slower.
    pub(super) fn charge(&mut self, bytes: usize, yields: bool, now: Instant) -> Instant {
        if self.free_at < now + PORTION {
            self.reserve(bytes, yields, now);
        }
        if yields { self.reserve_spare(bytes, now) } else { now }
    }

    /// When the bytes that have a place will have gone. Those that yield wait for that too.
    pub(super) fn free_at(&self) -> Instant {
        self.free_at
    }

    /// Takes the next place among the bytes that yield.
    pub(super) fn reserve_spare(&mut self, bytes: usize, now: Instant) -> Instant {
        let start = self.spare_at.max(now);
        self.spare_at = start + self.time_for(bytes);
        start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_second_has_more_than_the_budget_even_after_a_rest() {
        let start = Instant::now();
        let (mut budget, mut now) = (Budget::new(60_000, start), start + Duration::from_secs(9));
        let portion = budget.portion();
        let mut send = || {
            now = now.max(budget.reserve(portion, false, now));
            now
        };
        let sent: Vec<_> = (0..200).map(|_| send()).collect();
        let in_a_second =
            |from: Instant| sent.iter().filter(move |at| (from..from + Duration::from_secs(1)).contains(*at));
        let most = sent.iter().map(|from| in_a_second(*from).count() * portion).max().unwrap();
        assert!((54_000..=60_000).contains(&most), "{most}");
    }

    #[test]
    fn a_download_s_acknowledgements_slow_the_download_and_not_the_game() {
        let now = Instant::now();
        let mut budget = Budget::new(10_000, now);
        let hushed = (0..800).map(|_| budget.charge(63, true, now)).last().unwrap();
        assert!(hushed > now + Duration::from_secs(5) && budget.reserve(300, false, now) < now + 2 * PORTION);
    }

    #[test]
    fn the_game_waits_for_one_portion_at_most_and_what_yields_gets_the_rest() {
        let start = Instant::now();
        let (mut budget, mut now, mut yielded) = (Budget::new(60_000, start), start, 0);
        let (portion, mut game_due) = (budget.portion(), start);
        let mut turn = budget.reserve_spare(portion, now);
        while now < start + Duration::from_secs(10) {
            now = turn.min(game_due);
            if now == turn && budget.free_at() > now {
                turn = budget.free_at();
            } else if now == turn {
                budget.reserve(portion, true, now);
                (yielded, turn) = (yielded + portion, budget.reserve_spare(portion, now));
            } else {
                assert!(budget.reserve(300, false, now) <= now + PORTION);
                game_due += Duration::from_millis(10);
            }
        }
        assert!((230_000..250_000).contains(&yielded), "{yielded}");
    }
}
