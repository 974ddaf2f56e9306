//! Spreading a burst of play over the time that the link takes to carry it.
//!
//! Eight replies of 8 kB that leave together fill a home's uplink for a tenth of a second. They arrive hardly later
//! if they wait in the node instead of the router, and the game's packets then do not wait behind them.

use std::time::{Duration, Instant};

/// Play that lasts longer is no burst, and goes as it comes. That bounds the harm of a wrong measurement.
const LONGEST: Duration = Duration::from_millis(250);
/// A sender whose timer was late by this much is still in its burst.
const CREDIT: Duration = Duration::from_millis(4);

pub(super) struct Smoother {
    /// When the burst began, and when the link will have carried it.
    began: Instant,
    free_at: Instant,
}

impl Smoother {
    pub(super) fn new(now: Instant) -> Self {
        Self { began: now, free_at: now }
    }

    /// When these bytes may go, on a link of this rate.
    pub(super) fn slot(&mut self, bytes: usize, rate: f64, now: Instant) -> Instant {
        if self.free_at + CREDIT < now {
            (self.began, self.free_at) = (now, now);
        }
        let slot = self.free_at;
        self.free_at = (slot + Duration::from_secs_f64(bytes as f64 / rate)).min(now + LONGEST);
        slot.min(self.began + LONGEST)
    }

    /// Makes any burst wait for bytes that have not waited for it.
    pub(super) fn squeeze_in(&mut self, bytes: usize, rate: f64, now: Instant) {
        if self.bursting(now).is_some() {
            self.slot(bytes, rate, now);
        }
    }

    /// Until when a burst has the link to itself.
    pub(super) fn bursting(&self, now: Instant) -> Option<Instant> {
        Some(self.free_at.min(self.began + LONGEST)).filter(|end| *end > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_goes_at_the_link_s_rate_and_a_flood_as_it_comes() {
        let start = Instant::now();
        let (mut smoother, mut now) = (Smoother::new(start), start);
        let mut millis_after = |packets: usize| {
            (0..packets).for_each(|_| now = now.max(smoother.slot(1000, 500_000.0, now)));
            ((now - start).as_millis(), smoother.bursting(now).is_some())
        };
        assert_eq!([1, 50, 5000].map(&mut millis_after), [(0, true), (100, true), (250, false)]);
        let later = now + 2 * LONGEST;
        assert_eq!([(); 2].map(|()| smoother.slot(1000, 500_000.0, later)), [later, later + Duration::from_millis(2)]);
    }
}
