//! The clocks of a machine: two that go on while it sleeps, and one that does not.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, SystemTime};

use amphora_proto::WorldTime;

#[cfg(unix)]
fn since_boot() -> Duration {
    use nix::time::{ClockId, clock_gettime};
    #[cfg(any(target_os = "linux", target_os = "android"))]
    const CLOCK: ClockId = ClockId::CLOCK_BOOTTIME;
    // On Apple's systems this is the one that counts sleep.
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;
    clock_gettime(CLOCK).map(Duration::from).unwrap_or_default()
}

/// On Windows, `Instant` does count sleep.
#[cfg(not(unix))]
fn since_boot() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}

/// Time since some moment, without the machine's sleep.
#[cfg(not(windows))]
pub fn awake() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}

/// Time since some moment, without the machine's sleep.
#[cfg(windows)]
#[allow(unsafe_code)]
pub fn awake() -> Duration {
    let mut ticks = 0;
    // SAFETY: it only writes to `ticks`.
    unsafe { windows_sys::Win32::System::WindowsProgramming::QueryUnbiasedInterruptTime(&mut ticks) };
    Duration::from_micros(ticks / 10)
}

/// The machine's wall clock and its steady one, which a test can tamper with. Clones are the same machine.
#[derive(Clone, Debug, Default)]
pub struct WallClock(Arc<Offsets>);

/// In microseconds.
#[derive(Debug, Default)]
struct Offsets {
    error: AtomicI64,
    skipped: AtomicU64,
}

impl WallClock {
    /// Makes the wall clock read this many seconds ahead of the truth, or behind it if negative.
    pub fn set_error(&self, seconds: i64) {
        self.0.error.store(seconds.saturating_mul(1_000_000), Relaxed);
    }

    /// Makes it seem that the machine has just slept for so long.
    pub fn skip(&self, time: Duration) {
        self.0.skipped.fetch_add(time.as_micros() as u64, Relaxed);
    }

    fn skipped(&self) -> Duration {
        Duration::from_micros(self.0.skipped.load(Relaxed))
    }

    pub(crate) fn now(&self) -> WorldTime {
        let true_time = WorldTime(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + self.skipped();
        WorldTime(true_time.0.saturating_add_signed(self.0.error.load(Relaxed)))
    }

    pub(crate) fn steady(&self) -> Duration {
        since_boot() + self.skipped()
    }
}
