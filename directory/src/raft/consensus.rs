//! The Raft cluster as the rest of a member sees it: whether this member leads, what has been applied, and a way to propose more.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Endpoint, Latest, Progress};
use amphora_proto::wire::command::Action;
use amphora_proto::{Error, Result, World, WorldTime, status, wire};
use derive_new::new;
use futures::FutureExt;
use openraft::error::{ClientWriteError, RaftError};
use prost::Message;
use tokio::sync::{Notify, watch};

use crate::raft::allegiance::is_backed;
use crate::raft::machine::Machine;
use crate::raft::rounds::Rounds;
use crate::raft::types::Raft;
use crate::state::applying::FORMAT;
use crate::state::tables::{Table, Tables, disk, times};

/// The longest wait for one of the directory's own entries to commit. It stays in the log, and may yet.
const COMMIT: Duration = Duration::from_secs(2);

#[derive(new)]
pub(crate) struct Consensus {
    endpoint: Endpoint,
    pub(crate) raft: Raft,
    machine: Machine,
    /// The term in which this member leads and has caught up with the log, if it does.
    #[new(default)]
    pub(crate) serving: watch::Sender<Option<u64>>,
    /// Asks for upkeep now.
    #[new(default)]
    pub(crate) stir: Notify,
    #[new(default)]
    rounds: Rounds,
}

impl Consensus {
    /// The term in which this member leads with a majority behind it.
    pub(crate) fn term_led(&self) -> Option<u64> {
        self.raft.metrics().peek(|metrics| is_backed(metrics).then_some(metrics.current_term))
    }

    /// Whether this member leads, and a majority has lately heard from it.
    pub(crate) fn leads(&self) -> bool {
        let term = self.term_led();
        term.is_some() && term == self.serving.latest()
    }

    /// Whether this member knows of a leader.
    pub(crate) fn has_leader(&self) -> bool {
        let leader = self.raft.metrics().peek(|metrics| metrics.current_leader);
        leader.is_some_and(|leader| self.leads() || self.endpoint.connected().iter().any(|node| node.short() == leader))
    }

    /// The applied state's account of the world.
    pub(crate) fn world(&self) -> Result<Arc<World>> {
        self.machine.world.latest().ok_or_else(|| Error::Unavailable("the world is yet to be created".into()))
    }

    /// Each new account of the world.
    pub(crate) fn watch_world(&self) -> watch::Receiver<Option<Arc<World>>> {
        self.machine.world.subscribe()
    }

    pub(crate) fn now(&self) -> WorldTime {
        self.endpoint.clock().now()
    }

    /// The latest time in the applied state, and what the leader's wall clock said then.
    pub(crate) async fn logged_times(&self) -> Result<[WorldTime; 2]> {
        let read = |tables: &rusqlite::Connection| {
            let row = |table: Table| tables.get(&table.key(&[])).map(Option::unwrap_or_default);
            Ok(times(&row(Table::Time)?, &row(Table::Wall)?))
        };
        self.machine.database.read(read).await.map_err(disk)
    }

    /// Commits and applies a command.
    pub(crate) async fn propose(&self, action: Action) -> Result<Vec<wire::Outcome>> {
        self.propose_until(action, tokio::time::sleep(COMMIT)).await
    }

    /// The same, for as long as a majority is heard from: a large entry, and those behind it, take their time on a slow link.
    pub(crate) async fn propose_patiently(&self, action: Action) -> Result<Vec<wire::Outcome>> {
        let deserted = async {
            tokio::time::sleep(COMMIT).await;
            while self.term_led().is_some() {
                tokio::time::sleep(COMMIT / 8).await;
            }
        };
        self.propose_until(action, tokio::time::timeout(Progress::LONGEST, deserted)).await
    }

    async fn propose_until(&self, action: Action, give_up: impl Future) -> Result<Vec<wire::Outcome>> {
        let command = wire::Command { time: self.now().0, action: Some(action), format: FORMAT }.encode_to_vec();
        let unknown = |why: &dyn std::fmt::Display| {
            Error::OutcomeUnknown(format!("the directory could not confirm the change: {why}"))
        };
        let written =
            tokio::select! { biased; written = self.raft.client_write(command) => Ok(written), _ = give_up => Err(()) };
        match written {
            Ok(Ok(written)) => Ok(wire::Outcomes::decode(&written.data[..]).map_err(|error| unknown(&error))?.outcomes),
            // A deposed leader says this of entries that another may yet commit.
            Ok(Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))) => Err(unknown(&"its leader changed")),
            Ok(Err(error)) => Err(unknown(&error)),
            Err(()) => Err(unknown(&"a majority of its members did not answer")),
        }
    }

    /// Commits a command that has one outcome, and returns its refusal as an error.
    pub(crate) async fn propose_one(&self, action: Action) -> Result<()> {
        refusal_in(self.propose(action).await?)
    }

    /// Returns once all that any leader has committed so far is applied here.
    pub(crate) async fn confirm_lead(&self) -> Result<()> {
        let raft = self.raft.clone();
        // openraft waits without end for an entry that a deposed leader never applies, and others wait behind this round.
        let round = async move { tokio::time::timeout(COMMIT, raft.ensure_linearizable()).await };
        let unconfirmed = |why: &dyn std::fmt::Display| Error::Unavailable(why.to_string());
        self.rounds
            .share(
                round.map(move |led| {
                    led.map_err(|late| unconfirmed(&late))?.map(drop).map_err(|error| unconfirmed(&error))
                }),
            )
            .await
    }
}

pub(crate) fn refusal_in(mut outcomes: Vec<wire::Outcome>) -> Result<()> {
    outcomes.pop().and_then(|outcome| outcome.refusal).map_or(Ok(()), |refusal| Err(status::from_refusal(refusal)))
}
