//! What a member does while it leads. What it has heard of who is alive, it keeps in memory alone, and a new leader hears anew.

pub(crate) mod administration;
pub(crate) mod admission;
pub(crate) mod applicant;
pub(crate) mod broker;
pub(crate) mod commits;
pub(crate) mod herald;
pub(crate) mod liveness;
pub(crate) mod names;
pub(crate) mod namesakes;
pub(crate) mod readers;
pub(crate) mod remit;
pub(crate) mod reports;
pub(crate) mod reshaping;
pub(crate) mod spreading;
pub(crate) mod ticket;
pub(crate) mod tiler;
pub(crate) mod timekeeper;
pub(crate) mod timekeeping;
pub(crate) mod turns;
pub(crate) mod twins;
pub(crate) mod upkeep;
pub(crate) mod vault;

use std::sync::Arc;
use std::time::Instant;

use administration::Administration;
use admission::Registrar;
use amphora_net::Endpoint;
use amphora_proto::{Keypair, Verifier};
use commits::Committer;
use herald::Herald;
use liveness::Liveness;
use names::Names;
use parking_lot::Mutex;
use reports::Reports;
use reshaping::Reshaper;
use spreading::Spreading;
use timekeeper::Timekeeper;
use twins::Twins;
use upkeep::Upkeep;
use vault::Vault;

use crate::raft::consensus::Consensus;
use crate::raft::membership::Members;
use crate::storage::database::Database;

/// The parts that answer nodes.
pub(crate) struct Office {
    pub(crate) registrar: Registrar,
    pub(crate) reports: Reports,
    pub(crate) reshaper: Reshaper,
    pub(crate) committer: Arc<Committer>,
    pub(crate) vault: Vault,
    pub(crate) administration: Administration,
}

impl Office {
    /// Starts the upkeep too.
    pub(crate) fn start(
        endpoint: &Endpoint,
        key: &Keypair,
        database: &Database,
        consensus: &Arc<Consensus>,
        members: &Arc<Members>,
        timekeeper: &Arc<Timekeeper>,
    ) -> Self {
        let (tasks, verifier) = (endpoint.tasks(), Arc::new(Verifier::new(key.id())));
        let liveness = Arc::new(Mutex::new(Liveness::new(Instant::now())));
        let (spreading, twins) = (Arc::<Mutex<Spreading>>::default(), Arc::<Mutex<Twins>>::default());
        let herald = Arc::new(Herald::new(key.clone(), consensus.clone(), liveness.clone()));
        let names = Arc::new(Names::new(database.clone(), consensus.clone()));
        let upkeep = Upkeep::new(
            endpoint.clone(),
            database.clone(),
            consensus.clone(),
            members.clone(),
            timekeeper.clone(),
            herald.clone(),
            liveness.clone(),
            spreading.clone(),
            twins.clone(),
        );
        tasks.spawn(upkeep.run());
        tasks.spawn(upkeep::note_lag(endpoint.clone()));
        Self {
            registrar: Registrar::new(
                key.clone(),
                database.clone(),
                consensus.clone(),
                names.clone(),
                timekeeper.clone(),
                herald.clone(),
                twins.clone(),
            ),
            reports: Reports::new(
                key.clone(),
                verifier.clone(),
                consensus.clone(),
                timekeeper.clone(),
                herald.clone(),
                liveness.clone(),
                spreading.clone(),
                twins,
            ),
            reshaper: Reshaper::new(key.id(), consensus.clone(), herald.clone(), liveness),
            committer: Committer::start(tasks, key.clone(), consensus.clone(), spreading),
            vault: Vault::new(key.clone(), verifier, database.clone(), consensus.clone()),
            administration: Administration::new(
                tasks.clone(),
                key.clone(),
                database.clone(),
                consensus.clone(),
                members.clone(),
                names,
                timekeeper.clone(),
                herald,
            ),
        }
    }
}
