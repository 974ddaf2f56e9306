//! One member of the directory: the place where its parts are put together, started and stopped.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Endpoint, Latest};
use amphora_proto::wire::command::Action;

use amphora_proto::{Certificate, Error, Genesis, Keypair, Result, Role, World, WorldFile, WorldTime, wire};
use futures::FutureExt;
use tokio::sync::watch;

use crate::leader::Office;
use crate::leader::timekeeper::Timekeeper;
use crate::raft::consensus::{Consensus, refusal_in};
use crate::raft::membership::Members;
use crate::raft::messages::RaftService;
use crate::raft::provenance::{self, Provenance};
use crate::raft::snapshot::Inbox;
use crate::raft::types::Seat;
use crate::service::{self, Service};
use crate::state::tables::{Fault, disk};
use crate::storage::backup;
use crate::storage::database::{Database, has_voted};

/// The longest that a new world, or a new member, takes to come up, apart from the time that its state is arriving.
const STARTING: Duration = Duration::from_secs(60);
/// A reopened member of several waits this long for a leader, then serves without one.
const ELECTION: Duration = Duration::from_secs(4);

/// What a member does if its database is empty.
pub enum Start {
    /// Creates a world.
    Create(Box<WorldFile>),
    /// Creates a world from the rows of a backup, and repeats these erasures in it.
    Restore(Vec<wire::Rows>, Vec<wire::Erasure>),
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
    /// The file of the member's own key. It shows whether the folder has been copied.
    pub key_file: PathBuf,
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
    endpoint: Endpoint,
    database: Database,
    consensus: Arc<Consensus>,
    members: Arc<Members>,
    timekeeper: Arc<Timekeeper>,
    /// Whether the others have shown its folder to be a copy from before they joined.
    outdated: watch::Receiver<bool>,
}

impl Member {
    /// Starts a member on an endpoint. It runs until the endpoint's tasks end.
    pub async fn start(endpoint: Endpoint, config: MemberConfig) -> Result<Arc<Self>> {
        let (key, tasks) = (config.key, endpoint.tasks().clone());
        let certificate = Certificate::issue(&key, endpoint.id(), "directory", Role::Directory, WorldTime(0));
        endpoint.set_certificate(Arc::new(certificate));
        let damaged = |fault: Fault| Error::Local(format!("{} cannot be used: {fault}", config.database.display()));
        let database = Database::open(&config.database, tasks.clone()).map_err(damaged)?;
        if config.used && !database.read(has_voted).await.map_err(damaged)? {
            return Err(damaged("it has no world in it".into()));
        }
        let imprint = provenance::imprint(&config.database, &config.key_file).map_err(|error| damaged(error.into()))?;
        let provenance = Provenance::examine(database.clone(), imprint).await.map_err(damaged)?;
        let started = crate::raft::start(&endpoint, &database, &key, provenance.clone(), config.snapshot_every);
        let consensus = started.await.map_err(damaged)?;
        let members = Arc::new(Members::new(endpoint.clone(), consensus.clone()));
        let timekeeper = Arc::new(Timekeeper::new(endpoint.clone(), consensus.clone(), config.trust_clock));
        let office = Office::start(&endpoint, &key, &database, &consensus, &members, &timekeeper);

        let ((fed, mut feeding), (outdating, outdated)) = (watch::channel(()), watch::channel(false));
        let inbox = Inbox::new(database.clone());
        tasks.spawn(inbox.clone().keep_clear());
        let for_members = RaftService {
            raft: consensus.raft.clone(),
            endpoint: endpoint.clone(),
            inbox,
            provenance,
            fed,
            outdated: outdating,
        };
        let for_nodes = Service::new(endpoint.id(), consensus.clone(), members.clone(), office);
        endpoint.serve_by_role(service::routes(for_nodes, for_members));

        let member = Arc::new(Self { endpoint, database, consensus, members, timekeeper, outdated });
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

    async fn come_up(&self, start: Start, file: &Path) -> Result<()> {
        let own = self.endpoint.contact(self.endpoint.id());
        let genesis = match start {
            Start::Join(addresses) if !self.members.votes().await? => return self.members.join(addresses).await,
            Start::Rejoin(addresses) if self.consensus.world().is_err() => return self.members.join(addresses).await,
            Start::Join(_) | Start::Rejoin(_) | Start::Reopen => Vec::new(),
            Start::Create(file) => vec![Action::Create(file.genesis())],
            Start::Restore(rows, erasures) => {
                self.timekeeper.go_on_from(backup::times_in(&rows));
                backup::rehome(rows, &erasures, self.consensus.now())?
            }
        };
        if !self.consensus.raft.is_initialized().await.map_err(|error| disk(error.into()))? {
            let alone = BTreeMap::from([(own.id.short(), Seat::from(own.clone()))]);
            self.consensus.raft.initialize(alone).await.map_err(|error| disk(error.into()))?;
        }
        let seats = self.members.seats().await?;
        if seats != [own.id] {
            self.endpoint.tasks().spawn(self.members.clone().announce_address());
            let elected = async {
                while !self.has_leader() {
                    tokio::time::sleep(ELECTION / 100).await;
                }
            };
            // A member that was removed still knows of a leader, so only leading spares it the question.
            let mut serving = self.consensus.serving.subscribe();
            let seated = async {
                tokio::select! { seated = self.members.check_seat(ELECTION) => seated, _ = serving.wait_for(Option::is_some) => Ok(()) }
            };
            return tokio::try_join!(seated, tokio::time::timeout(ELECTION, elected).map(Ok)).map(drop);
        }
        let _ = self.consensus.serving.subscribe().wait_for(Option::is_some).await;
        if self.consensus.world().is_err() {
            if genesis.is_empty() {
                return Err(Error::Local(format!("{} has no world in it", file.display())));
            }
            for action in genesis {
                refusal_in(self.consensus.propose_patiently(action).await?)?;
            }
            self.timekeeper.resume(0).await?;
        }
        self.members.add(own).await?;
        self.members.publish().await
    }

    /// Stops Raft and closes the database.
    pub async fn stop(&self) {
        let _ = self.consensus.raft.shutdown().await;
        let database = self.database.clone();
        let _ = self.database.tasks.blocking(move || database.close()).await;
    }

    /// Returns with the cause if Raft stops by itself, as when its disk fails.
    pub async fn failed(&self) -> Error {
        let mut metrics = self.consensus.raft.metrics();
        let cause = metrics
            .wait_for(|metrics| metrics.running_state.is_err())
            .await
            .ok()
            .and_then(|metrics| metrics.running_state.clone().err());
        if self.outdated.latest() {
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
        self.consensus.world()
    }

    /// Each new account of the world.
    pub fn watch_world(&self) -> watch::Receiver<Option<Arc<World>>> {
        self.consensus.watch_world()
    }

    /// Whether this member leads, and a majority has lately heard from it.
    pub fn leads(&self) -> bool {
        self.consensus.leads()
    }

    /// Whether this member knows of a leader.
    pub fn has_leader(&self) -> bool {
        self.consensus.has_leader()
    }

    /// The latest Raft term that it knows of.
    pub fn term(&self) -> u64 {
        self.consensus.raft.metrics().peek(|metrics| metrics.current_term)
    }

    /// The index up to which the log has been applied.
    pub fn applied(&self) -> Option<u64> {
        self.consensus.raft.metrics().peek(|metrics| metrics.last_applied).map(|id| id.index)
    }

    /// The index up to which the log has been compacted.
    pub fn compacted(&self) -> Option<u64> {
        self.consensus.raft.metrics().peek(|metrics| metrics.purged).map(|id| id.index)
    }
}
