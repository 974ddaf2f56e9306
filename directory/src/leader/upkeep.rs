//! What the leader does unasked: keeps time, gives up on the silent, and collects.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::{Endpoint, Latest};
use amphora_proto::wire::command::Action;
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Error, Result, World, wire};
use derive_new::new;
use openraft::ServerState;
use parking_lot::Mutex;

use crate::leader::herald::Herald;
use crate::leader::liveness::Liveness;
use crate::leader::spreading::{self, Spreading};
use crate::leader::tiler::Tiler;
use crate::leader::timekeeper::Timekeeper;
use crate::leader::twins::Twins;
use crate::raft::consensus::Consensus;
use crate::raft::membership::Members;
use crate::state::transactions::COLLECTED_AT_ONCE;
use crate::storage::database::Database;

const ROUND: Duration = Duration::from_millis(500);
/// How often world time enters the log.
const TICK: Duration = Duration::from_secs(2);
/// After a pause this long, others' silence says nothing about them.
const PAUSE: Duration = Duration::from_secs(3);

/// Takes office whenever this member is elected, and then makes its rounds.
#[derive(new)]
pub(crate) struct Upkeep {
    endpoint: Endpoint,
    database: Database,
    consensus: Arc<Consensus>,
    members: Arc<Members>,
    timekeeper: Arc<Timekeeper>,
    herald: Arc<Herald>,
    liveness: Arc<Mutex<Liveness>>,
    spreading: Arc<Mutex<Spreading>>,
    twins: Arc<Mutex<Twins>>,
    /// When the time last entered the log.
    #[new(default)]
    ticked: Option<Instant>,
    /// Set from the moment that no member is found to have run on, until a reign has begun.
    #[new(default)]
    resuming: bool,
    #[new(default)]
    tiler: Tiler,
}

impl Upkeep {
    pub(crate) async fn run(mut self) {
        let (endpoint, consensus) = (self.endpoint.clone(), self.consensus.clone());
        let (clock, mut last_round) = (endpoint.clock(), endpoint.clock().steady());
        let (mut changes, mut worlds) = (consensus.raft.server_metrics(), consensus.watch_world());
        loop {
            let world = self.consensus.world().ok();
            // A change of the map alone is no reason for a round.
            let revision = world.as_ref().map(|world| world.revision);
            let revised = |world: &Option<Arc<World>>| world.as_ref().map(|world| world.revision) != revision;
            world.into_iter().for_each(|world| self.endpoint.set_world(world));
            let term = consensus.term_led();
            let paused = std::mem::replace(&mut last_round, clock.steady()) + PAUSE < last_round;
            if paused || term != self.consensus.serving.latest() {
                self.consensus.serving.send_replace(None);
            }
            let done = match term {
                Some(term) if !self.consensus.leads() => {
                    self.take_office(term).await.inspect(|()| last_round = clock.steady())
                }
                Some(_) => self.round().await,
                None => Ok(()),
            };
            if let Err(error) = done {
                tracing::debug!("upkeep: {error}");
            }
            let starting = !self.consensus.leads() && changes.peek(|server| server.state) == ServerState::Leader;
            tokio::select! {
                () = tokio::time::sleep(if starting { ROUND / 25 } else { ROUND }) => {}
                () = consensus.stir.notified() => {}
                Ok(()) = changes.changed() => {}
                true = async { worlds.wait_for(revised).await.is_ok() } => {}
            }
        }
    }

    async fn take_office(&mut self, term: u64) -> Result<()> {
        let caught_up = tokio::time::timeout(PAUSE, self.consensus.confirm_lead()).await;
        caught_up.ok().and_then(Result::ok).ok_or_else(|| Error::Unavailable("a majority does not answer".into()))?;
        let logged = self.consensus.logged_times().await?;
        self.resuming |= self.timekeeper.take_over(logged).await;
        if self.resuming {
            self.timekeeper.resume(0).await?;
            self.timekeeper.call_witnesses(logged[0] + TICK);
            self.resuming = false;
        }
        self.tick(Vec::new()).await?;
        (*self.twins.lock(), self.tiler) = Default::default();
        let mut liveness = Liveness::new(Instant::now());
        self.consensus.world().iter().for_each(|world| liveness.follow(world, Instant::now()));
        *self.liveness.lock() = liveness;
        *self.spreading.lock() = Spreading::default();
        self.consensus.serving.send_replace(Some(term));
        tracing::info!("this member leads the directory, in term {term}");
        Ok(())
    }

    async fn round(&mut self) -> Result<()> {
        let world = self.consensus.world()?;
        self.liveness.lock().forbearance = self.endpoint.lag().forbearance();
        let abandoned = self.liveness.lock().abandoned(&world, Instant::now());
        for (group, epoch) in abandoned {
            tracing::info!("group {group} has gone");
            let request =
                wire::ReshapeRequest { group, epoch, change: Some(Change::Dissolve(wire::Empty {})), candidacy: None };
            self.consensus.propose(Action::Reshape(wire::Reshaping { request: Some(request), caller: None })).await?;
        }
        self.herald.publish_keepers().await?;
        if self.timekeeper.review() {
            self.ticked = None;
        }
        spreading::find_overdue(&self.spreading, &self.database, self.consensus.now()).await?;
        let (_, is_backed_up) = self.spreading.lock().confirmed();
        if is_backed_up || self.ticked.is_none_or(|ticked| ticked.elapsed() >= TICK) {
            let (began, mut more) = (Instant::now(), true);
            while more && began.elapsed() < ROUND {
                let (spread, is_backed_up) = self.spreading.lock().confirmed();
                more = self.tick(spread.clone()).await? || is_backed_up;
                self.spreading.lock().forget(&spread);
            }
            self.ticked = Some(Instant::now());
            self.members.settle().await?;
            let retiling = self.tiler.next(&world, &self.liveness.lock(), Instant::now());
            if let Some(action) = retiling {
                self.consensus.propose_one(action).await?;
            }
            if world.is_cluttered(self.consensus.now()) {
                self.consensus.propose_one(Action::Prune(wire::Empty {})).await?;
            }
        }
        self.members.publish().await
    }

    /// Logs the time, and collects a little. Returns whether there may be more to collect.
    async fn tick(&self, spread: Vec<u64>) -> Result<bool> {
        let tick = wire::Tick { spread, most: COLLECTED_AT_ONCE, wall: self.timekeeper.clocks().wall.0 };
        let outcomes = self.consensus.propose(Action::Tick(tick)).await?;
        Ok(outcomes.iter().any(|outcome| outcome.repeat))
    }
}

/// Notes how short of CPU this member is. A pause is not that.
pub(crate) async fn note_lag(endpoint: Endpoint) {
    loop {
        let due = Instant::now() + ROUND;
        tokio::time::sleep_until(due.into()).await;
        if due.elapsed() < PAUSE {
            endpoint.lag().note(due.elapsed());
        }
    }
}
