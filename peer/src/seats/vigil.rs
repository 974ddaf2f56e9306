//! Whether this node has been running all along, and so whether its copies can be fresh.

use std::time::Duration;

use amphora_proto::WorldTime;
use parking_lot::Mutex;

/// A round that comes this late means that the process was suspended, and not merely short of CPU.
const PAUSE: Duration = Duration::from_secs(3);
/// Until a round that is this late has come and gone, messages may be waiting unread.
const LATE: Duration = Duration::from_secs(1);
/// The steady clock gains this on the timers only in a sleep.
const NAP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Round {
    OnTime,
    Late,
    /// The world has gone on without this node, which slept for this long, or 0 if only its process was stopped.
    AfterPause(Duration),
}

/// It is told of a timer's rounds, and notices by itself when one is overdue.
pub(crate) struct Vigil(Mutex<State>);

struct State {
    /// The steady and the wall clock at the last round.
    steady: Duration,
    wall: WorldTime,
    alert_until: Duration,
    pauses: u64,
    /// Whether it has yet to catch up since the last.
    behind: bool,
}

impl Vigil {
    pub(crate) fn new(steady: Duration, wall: WorldTime) -> Self {
        Self(Mutex::new(State { steady, wall, alert_until: steady + LATE, pauses: 0, behind: false }))
    }

    /// Notes a round that the timers say came `timed` after the last. `lag` is what a shortage of CPU explains.
    pub(crate) fn round(&self, steady: Duration, wall: WorldTime, timed: Duration, lag: Duration) -> Round {
        let state = &mut *self.0.lock();
        let (real, walled) = (steady.saturating_sub(state.steady), wall.since(state.wall));
        let (slept, limit) = (real.saturating_sub(timed), PAUSE.min(LATE + lag));
        let late = steady > state.alert_until && real > limit;
        (state.steady, state.wall) = (steady, wall);
        if real.max(walled) > PAUSE || slept > NAP {
            (state.pauses, state.behind, state.alert_until) = (state.pauses + 1, true, Duration::ZERO);
            return Round::AfterPause(slept);
        }
        if late {
            return Round::Late;
        }
        state.alert_until = steady + limit;
        Round::OnTime
    }

    pub(crate) fn note_caught_up(&self) {
        self.0.lock().behind = false;
    }

    /// Whether no pause can have gone unnoticed.
    pub(crate) fn is_alert(&self, steady: Duration) -> bool {
        steady <= self.0.lock().alert_until
    }

    /// The same, and it has caught up since the last that it noticed.
    pub(crate) fn is_current(&self, steady: Duration) -> bool {
        let state = self.0.lock();
        steady <= state.alert_until && !state.behind
    }

    pub(crate) fn pauses(&self) -> u64 {
        self.0.lock().pauses
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sleep_is_known_before_the_next_round_and_until_the_node_has_caught_up() {
        let (at, tick) = (Duration::from_millis, Duration::from_millis(250));
        let vigil = Vigil::new(at(0), WorldTime(0));
        let round = |millis, timed| vigil.round(at(millis), WorldTime(0) + at(millis), timed, Duration::ZERO);
        assert!(round(250, tick) == Round::OnTime && vigil.is_current(at(400)) && !vigil.is_alert(at(1400)));
        assert!(round(1500, tick) == Round::AfterPause(at(1000)) && !vigil.is_alert(at(1500)));
        assert!(round(1750, tick) == Round::OnTime && vigil.is_alert(at(1800)) && !vigil.is_current(at(1800)));
        vigil.note_caught_up();
        assert!(round(3750, at(2000)) == Round::Late && !vigil.is_alert(at(3750)));
        assert!(round(4000, tick) == Round::OnTime && vigil.is_current(at(4000)) && vigil.pauses() == 1);
    }
}
