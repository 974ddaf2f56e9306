//! How short of CPU a node is, going by its timers.
//!
//! Such a node hears everything late. If it gave up on others for that, or mended at full speed
//! what its lateness broke, it would add to its own work, and never recover (as in Lifeguard).

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Timers are this late on an idle machine. Windows ticks every 16 ms unless the program asks for more.
const TIMER_GRAIN: Duration = Duration::from_millis(if cfg!(windows) { 20 } else { 5 });
/// An exchange is many turns of many tasks, each as late as a timer.
const TURNS: u32 = 32;
const MOST_FORBEARANCE: Duration = Duration::from_secs(10);
/// Enough that one job which waits for a dead node does not stop the rest.
const LEAST_SHARE: usize = 4;

/// How late a node's timers have lately been.
#[derive(Debug, Default)]
pub struct Lag(AtomicU64);

impl Lag {
    /// Notes how late a timer was. Earlier ones fade with each.
    pub fn note(&self, late: Duration) {
        let (fading, late) = (self.get() * 15 / 16, late.saturating_sub(TIMER_GRAIN).min(MOST_FORBEARANCE / TURNS));
        self.0.store(fading.max(late).as_micros() as u64, Ordering::Relaxed);
    }

    /// The lag itself. A timer that only polls gains nothing by being shorter.
    pub fn get(&self) -> Duration {
        Duration::from_micros(self.0.load(Ordering::Relaxed))
    }

    /// How much of another node's silence may be this one's own lateness.
    pub fn forbearance(&self) -> Duration {
        self.get() * TURNS
    }

    /// How long to wait, where `usual` is enough on an idle machine.
    pub fn stretch(&self, usual: Duration) -> Duration {
        usual + self.forbearance()
    }

    /// How many jobs in the background to run at once, where `usual` suit an idle machine.
    pub fn share(&self, usual: usize) -> usize {
        (usual >> self.forbearance().as_secs()).max(LEAST_SHARE.min(usual))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_node_waits_longer_and_does_less_within_bounds_and_then_recovers() {
        let (lag, second) = (Lag::default(), Duration::from_secs(1));
        lag.note(TIMER_GRAIN);
        assert_eq!((lag.stretch(second), lag.share(256)), (second, 256));
        lag.note(Duration::MAX);
        assert_eq!((lag.stretch(second), lag.share(256), lag.share(2)), (second + MOST_FORBEARANCE, LEAST_SHARE, 2));
        (0..40).for_each(|_| lag.note(Duration::ZERO));
        assert_eq!(lag.share(256), 256);
    }
}
