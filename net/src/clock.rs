//! World time on one node.

use std::time::Duration;

use amphora_proto::WorldTime;
use parking_lot::Mutex;

use crate::WallClock;

/// The wall clock parting from the steady one by more than this was set, or the steady one has missed a sleep.
const JUMP: Duration = Duration::from_secs(2);
/// A slow reply's time is taken to be no older than this, since a clock that is set ahead takes long to come back.
const TRANSIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Reading {
    steady: Duration,
    world: WorldTime,
    wall: WorldTime,
    /// How far it is ahead of the directory. It runs at half speed until that has gone.
    surplus: Duration,
    set: bool,
}

impl Reading {
    fn at(self, steady: Duration) -> Self {
        let elapsed = steady.saturating_sub(self.steady);
        let shed = self.surplus.min(elapsed / 2);
        Self {
            steady,
            world: self.world + (elapsed - shed),
            wall: self.wall + elapsed,
            surplus: self.surplus - shed,
            ..self
        }
    }
}

/// World time: the directory's, carried on by a clock that counts sleep. Once set, it never goes back.
pub struct Clock {
    machine: WallClock,
    last: Mutex<Reading>,
}

impl Clock {
    /// A clock that goes by the wall clock of this moment until it is set.
    pub fn new(machine: WallClock) -> Self {
        let (steady, wall) = (machine.steady(), machine.now());
        Self { machine, last: Mutex::new(Reading { steady, world: wall, wall, surplus: Duration::ZERO, set: false }) }
    }

    fn read(&self) -> Reading {
        let last = self.last.lock();
        last.at(self.steady())
    }

    /// World time.
    pub fn now(&self) -> WorldTime {
        self.read().world
    }

    /// What the machine's wall clock says, right or wrong.
    pub fn wall(&self) -> WorldTime {
        self.machine.now()
    }

    /// Real time since some moment, sleep included.
    pub fn steady(&self) -> Duration {
        self.machine.steady()
    }

    /// Whether the clock has been set.
    pub fn is_set(&self) -> bool {
        self.last.lock().set
    }

    /// Whether the wall clock has jumped since this one was set. A virtual machine that was paused shows no other sign.
    pub fn is_in_doubt(&self) -> bool {
        self.wall().0.abs_diff(self.read().wall.0) > JUMP.as_micros() as u64
    }

    fn set(&self, change: impl FnOnce(Reading) -> (WorldTime, Duration)) {
        let mut last = self.last.lock();
        let own = last.at(self.steady());
        let (world, surplus) = change(own);
        *last = Reading { world, surplus, wall: self.wall(), set: true, ..own };
    }

    /// Learns that world time lies between `earliest` and `latest`. A clock that agrees stays as it is.
    pub(crate) fn set_within(&self, earliest: WorldTime, latest: WorldTime) {
        self.set(|own| match own.set && own.world >= earliest {
            true => (own.world, own.world.since(latest)),
            false => (earliest + TRANSIT.min(latest.since(earliest) / 2), Duration::ZERO),
        });
    }

    /// Learns that world time has reached `time`.
    pub fn advance(&self, time: WorldTime) {
        self.set(|own| (if own.set { time.max(own.world) } else { time }, Duration::ZERO));
    }

    /// Takes a jump of the wall clock for somebody's setting it. The time stays as it is.
    pub(crate) fn dismiss_doubt(&self) {
        self.set(|own| (own.world, own.surplus));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const START: WorldTime = WorldTime(1 << 40);

    fn started() -> (WallClock, Clock) {
        let machine = WallClock::default();
        let clock = Clock::new(machine.clone());
        clock.set_within(START, START);
        (machine, clock)
    }

    fn hours(clock: &Clock) -> u64 {
        (clock.now().since(START) + HOUR / 2).as_secs() / 3600
    }

    #[test]
    fn a_sleep_counts_and_a_wrong_wall_clock_only_raises_doubt() {
        let (machine, clock) = started();
        machine.skip(168 * HOUR);
        assert_eq!((hours(&clock), clock.is_in_doubt()), (168, false));
        machine.set_error(7200);
        assert_eq!((hours(&clock), clock.is_in_doubt()), (168, true));
        clock.dismiss_doubt();
        assert_eq!((hours(&clock), clock.is_in_doubt()), (168, false));
    }

    #[test]
    fn a_clock_that_is_ahead_slows_down_and_never_goes_back() {
        let (machine, clock) = started();
        clock.set_within(START - 2 * HOUR, START - 2 * HOUR);
        assert!(clock.now() >= START);
        let passed = [2, 2, 2].map(|step| {
            machine.skip(step * HOUR);
            hours(&clock)
        });
        assert_eq!(passed, [1, 2, 4]);
    }
}
