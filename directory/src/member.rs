//! One member of the directory: its start, and what its parts share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use std::time::{Duration, Instant};

use amphora_net::{Endpoint, Progress};
use amphora_proto::wire::command::Action;
use amphora_proto::wire::directory_server::DirectoryServer;
use amphora_proto::wire::raft_server::RaftServer;
use amphora_proto::{
    Certificate, Error, Keypair, RateLimiter, Result, Role, Verifier, World, WorldFile, WorldTime, status, wire,
};
use futures::FutureExt;
use openraft::error::{ClientWriteError, RaftError};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, broadcast, mpsc, watch};
use tonic::service::Routes;

use crate::compaction::{Compactor, Laggards};
use crate::database::{Database, has_voted};
use crate::liveness::Liveness;
use crate::log::{self, Log};
use crate::machine::Machine;
use crate::messages::RaftService;
use crate::network::Network;
use crate::raft::{self, Raft, Seat};
use crate::service::Service;
use crate::snapshot::Inbox;
use crate::spreading::Spreading;
use crate::tables::{Fault, Table, Tables, disk};
use crate::timekeeping::{Clocks, Witnesses};
use crate::turns::Turns;
use crate::twins::Twins;
use crate::{commits, pipeline, upkeep};

/// The longest wait for one of the directory's own entries to commit. It stays in the log, and may yet.
const COMMIT: Duration = Duration::from_secs(2);
/// The longest that a new world, or a new member, takes to come up, apart from the time that its state is arriving.
const STARTING: Duration = Duration::from_secs(60);
/// A reopened member of several waits this long for a leader, then serves without one.
const ELECTION: Duration = Duration::from_secs(4);

/// What a member does if its database is empty.
pub enum Start {
    /// Creates a world.
    Create(WorldFile),
    /// Creates a world from the rows of a backup.
    Restore(Vec<wire::Rows>),
    /// Joins the members at these addresses.
    Join(Vec<String>),
    /// The same, if an earlier join never finished. A member that was removed stays out.
    Rejoin(Vec<String>),
    /// Nothing: it has had a world, and must never found another under the same key.
    Reopen,
}

/// What a member needs to start.
pub struct MemberConfig {
    /// The world's key.
    pub key: Keypair,
    /// The SQLite file.
    pub database: PathBuf,
    /// What to do if that file is empty.
    pub start: Start,
    /// Whether a member has run on that file, so that an empty one is damage.
    pub used: bool,
    /// Whether to take the wall clock at its word, however far ahead of the log it is.
    pub trust_clock: bool,
    /// Log entries between compactions. More let a lagging member catch up without a snapshot.
    pub snapshot_every: u64,
}

/// One member of the directory.
pub struct Member {
    pub(crate) endpoint: Endpoint,
    pub(crate) key: Keypair,
    pub(crate) raft: Raft,
    pub(crate) machine: Machine,
    /// The term in which this member leads and has caught up with the log, if it does.
    pub(crate) serving: watch::Sender<Option<u64>>,
    pub(crate) liveness: Mutex<Liveness>,
    pub(crate) spreading: Mutex<Spreading>,
    pub(crate) witnesses: Mutex<Witnesses>,
    pub(crate) twins: Mutex<Twins>,
    pub(crate) verifier: Verifier,
    pub(crate) deposits: Turns,
    outdated: watch::Receiver<bool>,
    pub(crate) rates: Mutex<RateLimiter>,
    pub(crate) commits: mpsc::Sender<commits::Waiting>,
    /// Asks for upkeep now.
    pub(crate) stir: Notify,
}

impl Member {
    /// Starts a member on an endpoint. It runs until the endpoint's tasks end.
    pub async fn start(endpoint: Endpoint, config: MemberConfig) -> Result<Arc<Self>> {
        let (key, tasks) = (config.key, endpoint.tasks().clone());
        endpoint.set_certificate(Arc::new(Certificate::issue(
            &key,
            endpoint.id(),
            "directory",
            Role::Directory,
            WorldTime(0),
        )));
        let damaged = |fault: Fault| Error::Local(format!("{} cannot be used: {fault}", config.database.display()));
        let (database, own) =
            (Database::open(&config.database, tasks.clone()).map_err(damaged)?, endpoint.id().short());
        if config.used && !database.read(has_voted).await.map_err(damaged)? {
            return Err(damaged("it has no world in it".into()));
        }
        database.write(true, move |connection| log::abdicate(connection, own)).await.map_err(damaged)?;
        let machine = Machine::open(database.clone(), key.clone()).await.map_err(damaged)?;

        let settings = raft::config().validate().map_err(|error| Error::BadRequest(error.to_string()))?;
        let appended = broadcast::Sender::new(pipeline::FLIGHTS);
        let (compacted, laggards) = (appended.subscribe(), Laggards::default());
        let raft = Raft::new(
            own,
            Arc::new(settings),
            Network { endpoint: endpoint.clone(), appended: appended.clone(), laggards: laggards.clone() },
            Log { database: database.clone(), awaits_state: true, appended, tail: Arc::default() },
            machine.clone(),
        );
        let raft = raft.await.map_err(|error| damaged(error.into()))?;

        tasks
            .spawn(Compactor { raft: raft.clone(), database, laggards, entries: config.snapshot_every }.run(compacted));
        let outdated = watch::Sender::new(false);
        let (commits, waiting) = mpsc::channel(commits::WAITING);
        let (liveness, serving) = (Mutex::new(Liveness::new(Instant::now())), watch::Sender::default());
        let member = Arc::new(Self {
            verifier: Verifier::new(key.id()),
            witnesses: Mutex::default(),
            twins: Mutex::default(),
            deposits: Turns::default(),
            outdated: outdated.subscribe(),
            endpoint,
            key,
            raft,
            machine,
            serving,
            liveness,
            commits,
            spreading: Mutex::default(),
            rates: Mutex::default(),
            stir: Notify::new(),
        });

        let (fed, mut feeding) = watch::channel(());
        let inbox = Inbox::new(tasks.clone(), config.database.parent().map(Path::to_owned).unwrap_or_default());
        let raft_service =
            RaftService { raft: member.raft.clone(), endpoint: member.endpoint.clone(), inbox, fed, outdated };
        member.endpoint.serve(
            Routes::new(DirectoryServer::new(Service(member.clone()))).add_service(RaftServer::new(raft_service)),
        );
        tasks.spawn(upkeep::run(member.clone(), config.trust_clock));
        tasks.spawn(upkeep::note_lag(member.clone()));
        tasks.spawn(commits::run(member.clone(), waiting));
        let late = || Error::Unavailable(format!("the directory did not come up within {STARTING:?}"));
        let starved = async { while let Ok(Ok(())) = tokio::time::timeout(STARTING, feeding.changed()).await {} };
        let came_up = tokio::select! {
            came_up = member.come_up(config.start, &config.database) => came_up,
            () = starved => Err(late()),
            failure = member.failed() => Err(failure),
        };
        match came_up {
            Ok(()) => Ok(member),
            Err(error) => {
                member.stop().await;
                Err(error)
            }
        }
    }

    async fn come_up(self: &Arc<Self>, start: Start, file: &Path) -> Result<()> {
        let own = self.endpoint.contact(self.endpoint.id());
        let genesis = match start {
            Start::Join(addresses) if !self.votes().await? => return self.join(addresses).await,
            Start::Rejoin(addresses) if self.world().is_err() => return self.join(addresses).await,
            Start::Join(_) | Start::Rejoin(_) | Start::Reopen => Vec::new(),
            Start::Create(file) => vec![Action::Create(file.genesis())],
            Start::Restore(rows) => crate::backup::rehome(rows, self.now())?.into_iter().map(Action::Restore).collect(),
        };
        if !self.raft.is_initialized().await.map_err(|error| disk(error.into()))? {
            let alone = BTreeMap::from([(own.id.short(), Seat::from(own.clone()))]);
            self.raft.initialize(alone).await.map_err(|error| disk(error.into()))?;
        }
        let seats = self.seats().await?;
        if seats != [own.id] {
            self.endpoint.tasks().spawn(self.clone().announce_address());
            let elected = async {
                while !self.has_leader() {
                    tokio::time::sleep(ELECTION / 100).await;
                }
            };
            // A member that was removed still knows of a leader, so only leading spares it the question.
            let mut serving = self.serving.subscribe();
            let seated = async {
                tokio::select! { seated = self.check_seat(ELECTION) => seated, _ = serving.wait_for(Option::is_some) => Ok(()) }
            };
            return tokio::try_join!(seated, tokio::time::timeout(ELECTION, elected).map(Ok)).map(drop);
        }
        let _ = self.serving.subscribe().wait_for(Option::is_some).await;
        if self.world().is_err() {
            if genesis.is_empty() {
                return Err(Error::Local(format!("{} has no world in it", file.display())));
            }
            for action in genesis {
                self.propose_one(action).await?;
            }
            // A backup may bring a later time than this machine's.
            self.endpoint.clock().advance(self.logged_time().await?);
            self.resume(0).await?;
        }
        self.add_member(own).await?;
        upkeep::publish_members(self).await
    }

    /// Stops Raft and closes the database.
    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
        let database = self.machine.database.clone();
        let _ = tokio::task::spawn_blocking(move || database.close()).await;
    }

    /// Returns with the cause if Raft stops by itself, as when its disk fails.
    pub async fn failed(&self) -> Error {
        let mut metrics = self.raft.metrics();
        let cause = metrics
            .wait_for(|metrics| metrics.running_state.is_err())
            .await
            .ok()
            .and_then(|metrics| metrics.running_state.clone().err());
        if *self.outdated.borrow() {
            return Error::Local(
                "the other members have gone on from a later state, so this folder is a copy from before they joined; remove this member with `amphora members --remove`, and join again from an empty folder".into(),
            );
        }
        Error::Local(format!(
            "the directory has stopped: {}",
            cause.map_or("its Raft task ended".into(), |cause| cause.to_string())
        ))
    }

    /// The applied state's account of the world.
    pub fn world(&self) -> Result<Arc<World>> {
        self.machine.world.borrow().clone().ok_or_else(|| Error::Unavailable("the world is yet to be created".into()))
    }

    /// Whether this member leads, and a majority has lately heard from it.
    pub fn leads(&self) -> bool {
        let term = upkeep::term_led(&self.raft);
        term.is_some() && term == *self.serving.borrow()
    }

    /// Whether this member knows of a leader.
    pub fn has_leader(&self) -> bool {
        self.raft
            .metrics()
            .borrow()
            .current_leader
            .is_some_and(|leader| self.leads() || self.endpoint.connected().iter().any(|node| node.short() == leader))
    }

    /// Each new account of the world.
    pub fn watch_world(&self) -> watch::Receiver<Option<Arc<World>>> {
        self.machine.world.subscribe()
    }

    /// The index up to which the log has been compacted.
    pub fn compacted(&self) -> Option<u64> {
        self.raft.metrics().borrow().purged.map(|id| id.index)
    }

    pub(crate) fn now(&self) -> WorldTime {
        self.endpoint.clock().now()
    }

    pub(crate) fn clocks(&self) -> Clocks {
        Clocks { world: self.now(), wall: self.endpoint.clock().wall() }
    }

    /// Begins a reign. `disowned` is a revision that shows the state to have gone back, or 0.
    pub(crate) async fn resume(&self, disowned: u64) -> Result<()> {
        let clocks = self.clocks();
        let wall = if clocks.gap().is_some() { clocks.world } else { clocks.wall };
        self.propose_one(Action::Resume(wire::Resume { wall: wall.0, disowned })).await
    }

    /// The latest time in the applied state.
    pub(crate) async fn logged_time(&self) -> Result<WorldTime> {
        self.machine.database.read(|tables| tables.number(&Table::Time.key(&[]))).await.map(WorldTime).map_err(disk)
    }

    /// What to tell a node that has revision `known` of the world.
    pub(crate) fn news(&self, known: u64) -> Result<wire::News> {
        let world = self.world()?;
        let (population, metered) = self.liveness.lock().census(&world);
        Ok(wire::News {
            world: if world.revision > known { world.encoded.clone() } else { Default::default() },
            time: self.now().0,
            population,
            metered,
        })
    }

    /// Commits and applies a command.
    pub(crate) async fn propose(&self, action: Action) -> Result<Vec<wire::Outcome>> {
        self.propose_until(action, tokio::time::sleep(COMMIT)).await
    }

    /// The same, for as long as a majority is heard from: a large entry, and those behind it, take their time on a slow link.
    pub(crate) async fn propose_patiently(&self, action: Action) -> Result<Vec<wire::Outcome>> {
        let deserted = async {
            tokio::time::sleep(COMMIT).await;
            while upkeep::term_led(&self.raft).is_some() {
                tokio::time::sleep(COMMIT / 8).await;
            }
        };
        self.propose_until(action, tokio::time::timeout(Progress::LONGEST, deserted)).await
    }

    async fn propose_until(&self, action: Action, give_up: impl Future) -> Result<Vec<wire::Outcome>> {
        let command = wire::Command { time: self.now().0, action: Some(action), format: 0 }.encode_to_vec();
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
}

pub(crate) fn refusal_in(mut outcomes: Vec<wire::Outcome>) -> Result<()> {
    outcomes.pop().and_then(|outcome| outcome.refusal).map_or(Ok(()), |refusal| Err(status::from_refusal(refusal)))
}
