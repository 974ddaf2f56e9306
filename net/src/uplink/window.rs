//! Finding the rate of a link from the delay in its queue.

use std::time::{Duration, Instant};

/// Bytes a second. However full others keep the queue, a segment arrives in a quarter of a minute.
const SLOWEST: f64 = 20_000.0;
const FASTEST: f64 = 1e10;
/// Frames leave this much faster than the rate, so that the bytes in flight are what limits them.
const PACING: f64 = 1.25;
/// A sender whose timer was late by this much makes up for it.
const CREDIT: Duration = Duration::from_millis(4);
const SHORTEST_ROUND: Duration = Duration::from_millis(5);
/// With no queue in sight, each round raises the rate by this much more than the last.
const DARING: f64 = 0.06;

/// A rate that keeps a queue at a target.
///
/// Its sender keeps `rate × (round trip + target)` bytes in flight. That fills the link and leaves
/// `target` of queue when the rate is the link's, so the queue that is measured says how far off it is.
pub(super) struct Window {
    target: Duration,
    rate: f64,
    next_slot: Instant,
    round_began: Instant,
    held: Instant,
    /// Whether the rate has held anything back in this round. One that is not used proves nothing, and does not grow.
    limited: bool,
    /// Rounds in a row that were limited and saw no queue.
    calm: u32,
}

impl Window {
    pub(super) fn new(rate: f64, target: Duration, now: Instant) -> Self {
        Self { target, rate, next_slot: now, round_began: now, held: now, limited: false, calm: u32::MAX }
    }

    /// In bytes a second.
    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    /// The rate that these bytes in flight stand for, on a path with this round trip.
    pub(super) fn load(&self, in_flight: usize, round_trip: Duration) -> f64 {
        in_flight as f64 / (round_trip + self.target).as_secs_f64()
    }

    /// Whether there is room for more beside `load`.
    pub(super) fn admits(&mut self, load: f64) -> bool {
        self.limited |= load >= self.rate * 0.8;
        load < self.rate
    }

    /// Takes the next turn for a frame, and returns its time.
    pub(super) fn slot(&mut self, bytes: usize, now: Instant) -> Instant {
        let slot = self.next_slot.max(now.checked_sub(CREDIT).unwrap_or(now));
        self.next_slot = slot + Duration::from_secs_f64(bytes as f64 / (self.rate * PACING));
        self.limited |= slot > now + CREDIT / 2;
        slot
    }

    /// Lets the rate grow in no round that begins before `time`, as the queue has been emptied on purpose.
    pub(super) fn hold_until(&mut self, time: Instant) {
        self.held = self.held.max(time);
    }

    /// Leaves a gap after the turns that have been given.
    pub(super) fn rest(&mut self, gap: Duration, now: Instant) {
        self.next_slot = self.next_slot.max(now) + gap;
    }

    /// Whether the rate has held anything back in this round.
    pub(super) fn is_limited(&self) -> bool {
        self.limited
    }

    pub(super) fn cap(&mut self, most: f64) {
        self.rate = self.rate.min(most).max(SLOWEST);
    }

    /// Lets the rate grow in this round, though it has held nothing back.
    pub(super) fn encourage(&mut self) {
        self.limited = true;
    }

    /// When the round began, if it has lasted a `round_trip` and should be [judged](Self::judge).
    pub(super) fn finished_round(&self, round_trip: Duration, now: Instant) -> Option<Instant> {
        (now >= self.round_began + round_trip.max(SHORTEST_ROUND)).then_some(self.round_began)
    }

    /// Ends a round in which the queue came to `queue`, on a path whose round trip is otherwise `round_trip`.
    pub(super) fn judge(&mut self, queue: Duration, round_trip: Duration, now: Instant) {
        let fitting = (round_trip + self.target).div_duration_f64(round_trip + queue + SHORTEST_ROUND / 50);
        // Half the way, since the next round still shows the rate of this one.
        let step = (1.0 + fitting.min(3.0)) / 2.0;
        self.limited &= self.round_began >= self.held;
        let factor = if queue >= self.target / 4 {
            self.calm = 0;
            if self.limited { step } else { step.min(1.0) }
        } else if self.limited {
            self.calm = self.calm.saturating_add(1);
            // Two rounds of growth go into the queue before it shows, so a long path grows by less.
            let boldest = self.target.div_duration_f64(round_trip + SHORTEST_ROUND).clamp(0.2, 1.0);
            step.max(1.0 + boldest.min(DARING * f64::from(self.calm)))
        } else {
            1.0
        };
        (self.rate, self.round_began, self.limited) = ((self.rate * factor).clamp(SLOWEST, FASTEST), now, false);
    }
}
