//! Raft: openraft's log, state machine and network, and `consensus`, which is how the rest uses them.

mod allegiance;
mod candidacy;
pub(crate) mod compaction;
pub(crate) mod consensus;
pub(crate) mod freight;
pub(crate) mod log;
pub(crate) mod machine;
pub(crate) mod membership;
pub(crate) mod messages;
pub(crate) mod network;
pub(crate) mod pipeline;
pub(crate) mod provenance;
pub(crate) mod rounds;
mod scrubbing;
pub(crate) mod snapshot;
pub(crate) mod tail;
pub(crate) mod types;

use std::sync::Arc;

use amphora_net::Endpoint;
use amphora_proto::Keypair;
use candidacy::Candidacy;
use compaction::{Compactor, Laggards};
use consensus::Consensus;
use log::Log;
use machine::Machine;
use network::Network;
use provenance::Provenance;
use scrubbing::Scrubber;
use tokio::sync::broadcast;
use types::Raft;

use crate::state::tables::Fault;
use crate::storage::database::Database;

/// Starts Raft on a database. Its log is compacted by the time that it has this many `entries`.
pub(crate) async fn start(
    endpoint: &Endpoint,
    database: &Database,
    key: &Keypair,
    provenance: Provenance,
    entries: u64,
) -> Result<Arc<Consensus>, Fault> {
    let own = endpoint.id().short();
    database
        .write(true, move |connection| log::abdicate(connection, own).and_then(|()| log::stay_seated(connection, own)))
        .await?;
    let machine = Machine::open(database.clone(), key.clone()).await?;
    let (appended, laggards) = (broadcast::Sender::new(pipeline::FLIGHTS), Laggards::default());
    let compacted = appended.subscribe();
    let network = Network { endpoint: endpoint.clone(), appended: appended.clone(), laggards: laggards.clone() };
    let log = Log { database: database.clone(), awaits_state: true, appended, tail: Arc::default() };
    let raft = Raft::new(own, Arc::new(types::config().validate()?), network, log, machine.clone()).await?;
    endpoint.tasks().spawn(Candidacy { raft: raft.clone(), endpoint: endpoint.clone(), provenance }.run());
    let compactor = Compactor { raft: raft.clone(), database: database.clone(), laggards, entries };
    endpoint.tasks().spawn(compactor.run(compacted));
    endpoint.tasks().spawn(Scrubber { raft: raft.clone(), database: database.clone() }.run(machine.world.subscribe()));
    Ok(Arc::new(Consensus::new(endpoint.clone(), raft, machine)))
}
