//! When the calls of a steady load are due.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

/// Moments that have come and not been taken yet. Later ones are still given as they were due.
const BACKLOG: usize = 1024;

/// Gives `rate` moments a second for `duration`, each when it has come.
///
/// A thread keeps the time. The runtime's timers round up to a millisecond, which would make every call of a run late
/// by the same fraction of one, and by another in the next run.
pub(crate) fn steady(rate: u32, duration: Duration) -> mpsc::Receiver<Instant> {
    let ((come, moments), start) = (mpsc::channel(BACKLOG), Instant::now());
    tokio::task::spawn_blocking(move || {
        (0..u64::from(rate) * duration.as_secs()).try_for_each(|tick| {
            let due = start + Duration::from_secs_f64(tick as f64 / f64::from(rate));
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            come.blocking_send(due)
        })
    });
    moments
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn moments_are_evenly_spaced_and_never_early_however_late_they_are_taken() {
        let (rate, mut taken) = (2 * BACKLOG as u32, Vec::new());
        let mut moments = steady(rate, Duration::from_secs(1));
        while moments.len() < BACKLOG {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        while let Some(due) = moments.recv().await {
            assert!(due <= Instant::now());
            taken.push(due);
        }
        assert_eq!(taken.len(), rate as usize);
        for (tick, due) in (0..).zip(&taken) {
            assert!((*due - taken[0]).abs_diff(Duration::from_secs(1) * tick / rate) < Duration::from_micros(1));
        }
    }
}
