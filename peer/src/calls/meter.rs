//! Counts and latencies of the game's calls.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The rate that a node reports is of a window at least this long.
const WINDOW: Duration = Duration::from_secs(3);

/// What sets calls apart in the counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct CallKind {
    /// `put`, `delete`, `get`, `list` or `transaction`.
    pub call: &'static str,
    /// `fast`, `parallel` or `safe`.
    pub mode: &'static str,
    /// Who served a read or was sent a write: `group`, `overlay`, `both`, `directory` or `watch`.
    pub tier: &'static str,
    /// `ok`, `not_found`, or the error's code.
    pub outcome: &'static str,
}

/// How long the calls of one kind took.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Latencies {
    /// The calls.
    pub count: u64,
    /// Their time, added up.
    pub total: Duration,
    buckets: [u64; Self::BOUNDS.len()],
}

impl Latencies {
    /// In microseconds.
    const BOUNDS: [u64; 14] =
        [100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000];

    /// Rising bounds, each with the calls that took at most that and more than the bound before.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        Self::BOUNDS.into_iter().map(Duration::from_micros).zip(self.buckets)
    }
}

/// Counts the game's calls.
#[derive(Default)]
pub struct Meter(Mutex<Counts>);

struct Counts {
    calls: BTreeMap<CallKind, Latencies>,
    /// When the current window began, with the totals then; and the last window's rate and mean.
    window: (Instant, u64, Duration),
    recent: (f32, f32),
}

impl Default for Counts {
    fn default() -> Self {
        Self { calls: BTreeMap::new(), window: (Instant::now(), 0, Duration::ZERO), recent: (0.0, 0.0) }
    }
}

impl Counts {
    fn recent(&mut self) -> (f32, f32) {
        let (since, count_before, total_before) = self.window;
        if since.elapsed() >= WINDOW {
            let (count, total) = self
                .calls
                .values()
                .fold((0, Duration::ZERO), |(count, total), kind| (count + kind.count, total + kind.total));
            let calls = (count - count_before) as f32;
            self.recent =
                (calls / since.elapsed().as_secs_f32(), 1000.0 * (total - total_before).as_secs_f32() / calls.max(1.0));
            self.window = (Instant::now(), count, total);
        }
        self.recent
    }
}

impl Meter {
    /// Calls a second, and their mean time in milliseconds, lately.
    pub(crate) fn recent(&self) -> (f32, f32) {
        self.0.lock().recent()
    }

    pub(crate) fn calls(&self) -> BTreeMap<CallKind, Latencies> {
        self.0.lock().calls.clone()
    }

    /// Counts a call. The labels are the fields of [`CallKind`], in order.
    pub fn count(&self, [call, mode, tier, outcome]: [&'static str; 4], took: Duration) {
        let mut counts = self.0.lock();
        let latencies = counts.calls.entry(CallKind { call, mode, tier, outcome }).or_default();
        (latencies.count, latencies.total) = (latencies.count + 1, latencies.total + took);
        if let Some(bucket) =
            latencies.buckets.get_mut(Latencies::BOUNDS.partition_point(|bound| u128::from(*bound) < took.as_micros()))
        {
            *bucket += 1;
        }
    }
}
