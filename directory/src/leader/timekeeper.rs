//! Setting world time, and beginning reigns. `timekeeping` decides.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Endpoint;
use amphora_proto::wire::command::Action;
use amphora_proto::{Certificate, Result, WorldTime, wire};
use derive_new::new;
use parking_lot::Mutex;

use crate::leader::timekeeping::{Clocks, Witnesses};
use crate::raft::consensus::Consensus;

/// Keeps this member's world time while it leads.
#[derive(new)]
pub(crate) struct Timekeeper {
    endpoint: Endpoint,
    consensus: Arc<Consensus>,
    /// Whether to take the wall clock at its word, however far ahead of the log it is.
    trust_clock: bool,
    #[new(default)]
    witnesses: Mutex<Witnesses>,
}

impl Timekeeper {
    pub(crate) fn clocks(&self) -> Clocks {
        Clocks { world: self.consensus.now(), wall: self.endpoint.clock().wall() }
    }

    /// Begins a reign. `disowned` is a revision that shows the state to have gone back, or 0.
    pub(crate) async fn resume(&self, disowned: u64) -> Result<()> {
        let clocks = self.clocks();
        let wall = if clocks.gap().is_some() { clocks.world } else { clocks.wall };
        self.consensus.propose_one(Action::Resume(wire::Resume { wall: wall.0, disowned })).await
    }

    /// Sets the clock from the log's time, as a new leader must. Returns whether the clock was unset, as it is if no member has run on.
    pub(super) fn take_over(&self, logged: WorldTime) -> bool {
        let clock = self.endpoint.clock();
        let was_set = clock.is_set();
        clock.advance(if was_set { logged } else { Clocks::resumed(logged, clock.wall(), self.trust_clock).world });
        if let Some(days) = self.clocks().gap() {
            tracing::warn!(
                "this machine's clock is {days} days ahead of world time, which is implausibly far, so world time goes on from where it was and nothing expires early. If the clock is wrong, put it right. If it is right, time catches up when a player with a like clock joins from another machine, or at a start with --trust-clock"
            );
        }
        !was_set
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
