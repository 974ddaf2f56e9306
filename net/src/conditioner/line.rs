//! One machine's connection: a rate and a queue in each direction.

use std::time::{Duration, Instant};

/// The speed of a machine's connection, and the size of its router's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bandwidth {
    up: u64,
    down: u64,
    queue: Duration,
}

impl Bandwidth {
    /// 5 Mbit/s up and 30 down.
    pub const HOME: Self = Self::new(5_000_000, 30_000_000);

    /// So many bits a second in each direction, with a queue of 250 ms. Less than 1,000 counts as that.
    pub const fn new(up: u64, down: u64) -> Self {
        Self { up, down, queue: Duration::from_millis(250) }
    }

    /// The longest that bytes wait in the router. While its queue is full, senders are held back.
    #[must_use]
    pub const fn queue(self, queue: Duration) -> Self {
        Self { queue, ..self }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Up,
    Down,
}

pub(super) struct Line {
    /// Its own, if it differs from everyone's.
    pub(super) bandwidth: Option<Option<Bandwidth>>,
    /// When each direction will have sent what it has.
    free_at: [Instant; 2],
}

impl Default for Line {
    fn default() -> Self {
        Self { bandwidth: None, free_at: [Instant::now(); 2] }
    }
}

impl Line {
    pub(super) fn backlog(&self, direction: Direction, now: Instant) -> Duration {
        self.free_at[direction as usize].saturating_duration_since(now)
    }

    /// How long until the queue has room; none if it has.
    pub(super) fn full_for(&self, direction: Direction, usual: Option<Bandwidth>, now: Instant) -> Option<Duration> {
        self.backlog(direction, now).checked_sub(self.bandwidth.unwrap_or(usual)?.queue)
    }

    /// When bytes that enter at `at` have left.
    pub(super) fn pass(
        &mut self,
        direction: Direction,
        usual: Option<Bandwidth>,
        bytes: usize,
        at: Instant,
    ) -> Instant {
        let Some(Bandwidth { up, down, .. }) = self.bandwidth.unwrap_or(usual) else { return at };
        let (rate, free_at) = ([up, down][direction as usize].max(1000), &mut self.free_at[direction as usize]);
        *free_at = at.max(*free_at) + Duration::from_secs_f64(8.0 * bytes as f64 / rate as f64);
        *free_at
    }
}
