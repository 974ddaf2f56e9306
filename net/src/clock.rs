use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use amphora_proto::WorldTime;
use parking_lot::Mutex;

/// The wall clock parting from the monotonic one by more than this suggests a suspend.
const JUMP: Duration = Duration::from_secs(2);

/// The machine's wall clock, which a test can set wrong. Clones share the error.
#[derive(Clone, Debug, Default)]
pub struct WallClock(Arc<AtomicI64>);

impl WallClock {
    /// Makes the clock read this many seconds ahead of the truth, or behind it if negative.
    pub fn set_error(&self, seconds: i64) {
        self.0.store(seconds.saturating_mul(1_000_000), Ordering::Relaxed);
    }

    fn now(&self) -> WorldTime {
        let true_time = WorldTime(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        WorldTime(true_time.0.saturating_add_signed(self.0.load(Ordering::Relaxed)))
    }
}

#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    world: WorldTime,
    wall: WorldTime,
    set: bool,
}

/// World time: the directory's, carried on by the monotonic clock.
pub struct Clock {
    wall: WallClock,
    last: Mutex<Reading>,
}

impl Clock {
    /// A clock that goes by the wall clock of this moment until it is set.
    pub fn new(wall: WallClock) -> Self {
        let now = wall.now();
        Self { wall, last: Mutex::new(Reading { at: Instant::now(), world: now, wall: now, set: false }) }
    }

    /// World time.
    pub fn now(&self) -> WorldTime {
        let last = *self.last.lock();
        last.world + last.at.elapsed()
    }

    /// What the machine's wall clock says, right or wrong.
    pub fn wall(&self) -> WorldTime {
        self.wall.now()
    }

    /// Whether the clock has been set.
    pub fn is_set(&self) -> bool {
        self.last.lock().set
    }

    /// Whether the machine may have slept since the clock was set. The monotonic clock stands
    /// still in a suspend, and the wall clock does not.
    pub fn may_have_slept(&self) -> bool {
        let last = *self.last.lock();
        self.wall.now().0.abs_diff((last.wall + last.at.elapsed()).0) > JUMP.as_micros() as u64
    }

    /// Learns that world time lies between `earliest` and `latest`. A clock that agrees stays as it is.
    pub(crate) fn set_within(&self, earliest: WorldTime, latest: WorldTime) {
        let (mut last, at) = (self.last.lock(), Instant::now());
        let own = last.world + (at - last.at);
        let world =
            if last.set && (earliest..=latest).contains(&own) { own } else { earliest + latest.since(earliest) / 2 };
        *last = Reading { at, world, wall: self.wall.now(), set: true };
    }

    /// Learns that world time has reached `time`. A clock that has been set never goes back by this.
    pub fn advance(&self, time: WorldTime) {
        let (mut last, at) = (self.last.lock(), Instant::now());
        let world = if last.set { time.max(last.world + (at - last.at)) } else { time };
        *last = Reading { at, world, wall: self.wall.now(), set: true };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_wall_clock_raises_doubt_but_moves_nothing() {
        let wall = WallClock::default();
        let clock = Clock::new(wall.clone());
        clock.set_within(WorldTime(1000), WorldTime(1000));
        wall.set_error(600);
        assert!(clock.may_have_slept() && clock.now() < WorldTime(1000) + Duration::from_secs(300));
        clock.advance(WorldTime(0));
        assert!(!clock.may_have_slept() && clock.now() >= WorldTime(1000));
    }
}
