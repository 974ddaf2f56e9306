//! The way to one other node: how long its packets queue, and what is in flight on it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Receipt;
use super::window::Window;

/// The queue that a path may keep. It is above the whole node's, so it binds only where the bottleneck is not the node's own.
const TARGET: Duration = Duration::from_millis(25);
/// Bytes a second, until more is known.
pub(super) const FIRST_RATE: f64 = 250_000.0;
const FIRST_ROUND_TRIP: Duration = Duration::from_millis(50);
/// The least delay is that of this period and the one before, so it follows a change of route and the drift of clocks.
const PERIOD: Duration = Duration::from_secs(15);
/// The queue is the least of this many samples, as a lost packet delays those behind it with no queue to blame.
const SAMPLES: usize = 4;
const SAMPLE_LIFE: Duration = Duration::from_millis(100);

/// The least one-way delay, which includes the difference between two clocks, and the least round trip. In microseconds.
#[derive(Clone, Copy)]
struct Least {
    one_way: i64,
    round_trip: i64,
}

impl Least {
    fn with(self, other: Self) -> Self {
        Self { one_way: self.one_way.min(other.one_way), round_trip: self.round_trip.min(other.round_trip) }
    }
}

pub(super) struct Path {
    pub(super) window: Window,
    pub(super) in_flight: usize,
    /// The last receipt, or the first frame since nothing was in flight.
    pub(super) heard: Instant,
    /// The first one-way delay, from which the others are counted so that a clock may wrap.
    origin: Option<u32>,
    /// When this period began, its least, and that of the period before.
    least: Option<(Instant, Least, Least)>,
    samples: VecDeque<(Instant, Duration)>,
}

impl Path {
    pub(super) fn new(now: Instant) -> Self {
        let window = Window::new(FIRST_RATE, TARGET, now);
        Self { window, in_flight: 0, heard: now, origin: None, least: None, samples: VecDeque::new() }
    }

    /// Whether its delay with an empty queue is known.
    pub(super) fn is_measured(&self, now: Instant) -> bool {
        self.least.is_some_and(|(began, ..)| now < began + 2 * PERIOD)
    }

    /// With an empty queue.
    pub(super) fn round_trip(&self) -> Duration {
        self.least.map_or(FIRST_ROUND_TRIP, |(_, this, last)| Duration::from_micros(this.with(last).round_trip as u64))
    }

    /// Whether what is in flight is so late that it must have left the sender's own queue.
    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        now > self.heard + 2 * (self.round_trip() + 2 * TARGET)
    }

    /// How long its packets queue, if any has been acknowledged since `since`.
    pub(super) fn queue(&self, since: Instant) -> Option<Duration> {
        self.samples.back().filter(|(at, _)| *at >= since)?;
        self.samples.iter().map(|(_, queue)| *queue).min()
    }

    pub(super) fn acknowledge(&mut self, receipt: Receipt, now: Instant) {
        let one_way = receipt.one_way.wrapping_sub(*self.origin.get_or_insert(receipt.one_way)) as i32;
        let sample = Least { one_way: one_way.into(), round_trip: receipt.round_trip.as_micros() as i64 };
        let (began, this, last) = match self.least.filter(|_| self.is_measured(now)) {
            Some((began, this, last)) if now < began + PERIOD => (began, this.with(sample), last),
            Some((_, this, _)) => (now, sample, this),
            None => (now, sample, sample),
        };
        let least = this.with(last);
        // The way there cannot have grown by more than the round trip has, whatever a clock says after a sleep.
        let queue = (sample.one_way - least.one_way).min(sample.round_trip - least.round_trip);
        self.samples.retain(|(at, _)| now < *at + SAMPLE_LIFE);
        self.samples.drain(..usize::from(self.samples.len() == SAMPLES));
        self.samples.push_back((now, Duration::from_micros(queue as u64)));
        (self.least, self.heard) = (Some((began, this, last)), now);
        self.in_flight = self.in_flight.saturating_sub(receipt.bytes);
        if let Some(queue) = self.window.finished_round(receipt.round_trip, now).and_then(|began| self.queue(began)) {
            self.window.judge(queue, self.round_trip(), now);
        }
    }
}
