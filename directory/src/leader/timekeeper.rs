//! Setting world time, and beginning reigns. `timekeeping` decides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Endpoint;
use amphora_proto::wire::command::Action;
use amphora_proto::{Certificate, Result, WorldTime, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::leader::timekeeping::{Clocks, WITNESSES, Witnesses};
use crate::raft::consensus::Consensus;

/// Before a start makes a leap this long, it waits this long for the players who were online to call.
const DOUBTFUL: Duration = Duration::from_secs(30);
const ROLL_CALL: Duration = Duration::from_secs(5);

/// Keeps this member's world time while it leads.
#[derive(new)]
pub(crate) struct Timekeeper {
    endpoint: Endpoint,
    consensus: Arc<Consensus>,
    /// Whether to take the wall clock at its word, however far ahead of the log it is.
    trust_clock: bool,
    #[new(default)]
    witnesses: Mutex<Witnesses>,
    /// Until the clock is set: the time of each player who has called, and when that was by the steady clock.
    #[new(default)]
    callers: watch::Sender<BTreeMap<String, (WorldTime, Duration)>>,
    /// How far world time was behind the wall clock when this member took office.
    #[new(default)]
    lag: Mutex<Duration>,
}

impl Timekeeper {
    pub(crate) fn clocks(&self) -> Clocks {
        Clocks { world: self.consensus.now(), wall: self.endpoint.clock().wall() }
    }

    /// What the true time may be. A login service goes by that, and either of these clocks may have been thrown off it.
    pub(crate) fn candidates(&self) -> [WorldTime; 2] {
        self.clocks().candidates(*self.lag.lock())
    }

    /// Sets the clock from a backup's times.
    pub(crate) fn go_on_from(&self, [world, wall]: [WorldTime; 2]) {
        let clock = self.endpoint.clock();
        clock.advance(Clocks { world, wall }.resumed(clock.wall(), true));
    }

    /// Begins a reign. `disowned` is a revision that shows the state to have gone back, or 0.
    pub(crate) async fn resume(&self, disowned: u64) -> Result<()> {
        let clocks = self.clocks();
        let wall = if clocks.gap().is_some() { clocks.world } else { clocks.wall };
        self.consensus.propose_one(Action::Resume(wire::Resume { wall: wall.0, disowned })).await
    }

    /// Sets the clock from the log's time, as a new leader must. Returns whether the clock was unset, as it is if no member has run on.
    pub(super) async fn take_over(&self, [world, wall]: [WorldTime; 2]) -> bool {
        let (clock, logged) = (self.endpoint.clock(), Clocks { world, wall });
        let was_set = clock.is_set();
        *self.lag.lock() = wall.since(world);
        clock.advance(match was_set {
            true => world,
            false if self.trust_clock => logged.resumed(clock.wall(), true),
            false => self.resume_time(logged).await,
        });
        if let Some(days) = self.clocks().gap() {
            tracing::warn!(
                "this machine's clock is {days} days ahead of world time, which is implausibly far, so world time goes on from where it was and nothing expires early. If the clock is wrong, put it right. If it is right, time catches up when a player with a like clock joins from another machine, or at a start with --trust-clock"
            );
        }
        !was_set
    }

    /// The wall clock may have been set while the directory was off. Players who ran on know, by clocks that nobody sets.
    async fn resume_time(&self, logged: Clocks) -> WorldTime {
        let (clock, groups) = (self.endpoint.clock(), self.consensus.world().map_or(0, |world| world.map.groups.len()));
        if logged.resumed(clock.wall(), true) <= logged.world + DOUBTFUL {
            return logged.resumed(clock.wall(), false);
        }
        let mut callers = self.callers.subscribe();
        let _ = timeout(ROLL_CALL, callers.wait_for(|callers| callers.len() >= groups.min(WITNESSES))).await.map(drop);
        let carried_on = |(time, heard): (WorldTime, Duration)| time + clock.steady().saturating_sub(heard);
        let mut times: Vec<_> = self.callers.send_replace(BTreeMap::new()).into_values().map(carried_on).collect();
        times.sort_unstable();
        let resumed = logged.resumed_before(clock.wall(), times.get(times.len() / 2).copied());
        let withheld = logged.resumed(clock.wall(), false).since(resumed);
        if withheld > DOUBTFUL {
            tracing::warn!(
                "this machine's clock has gained {withheld:.0?} on the players who ran on, so world time goes by theirs and nothing expires early"
            );
        }
        resumed
    }

    /// Notes the time of a node that calls before this member leads.
    pub(super) fn overhear(&self, caller: &Certificate, time: WorldTime) {
        let clock = self.endpoint.clock();
        if !clock.is_set() && caller.role.plays() && time != WorldTime(0) {
            self.callers.send_if_modified(|callers| {
                callers.len() < WITNESSES && callers.insert(caller.player.clone(), (time, clock.steady())).is_none()
            });
        }
    }

    /// Starts to listen for players whose time has run on since `stopped`.
    pub(super) fn call_witnesses(&self, stopped: WorldTime) {
        self.witnesses.lock().call(stopped, Duration::ZERO, Instant::now());
    }

    pub(super) fn hear(&self, witness: &Certificate, time: WorldTime) {
        self.witnesses.lock().hear(witness, time, self.consensus.now());
    }

    /// Catches up with the witnesses, if they are ahead. Returns whether it did.
    pub(super) fn review(&self) -> bool {
        let Some(leap) = self.witnesses.lock().review(self.clocks(), Instant::now()) else { return false };
        tracing::warn!(
            "the players' time is {leap:.1?} ahead of this member's, so it catches up; see that this machine's clock is right"
        );
        self.endpoint.clock().advance(self.consensus.now() + leap);
        true
    }

    /// Goes by the wall clock after all, if that is implausibly far ahead and a player's agrees with it.
    pub(super) async fn hear_wall_clock(&self, player: &str, wall: WorldTime) -> Result<()> {
        if !self.clocks().is_seconded_by(wall) {
            return Ok(());
        }
        tracing::warn!("the clock of player {player:?} agrees with this machine's, so world time catches up with them");
        self.endpoint.clock().advance(self.clocks().wall);
        self.resume(0).await
    }
}
