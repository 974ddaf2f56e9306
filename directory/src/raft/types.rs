//! openraft's types and settings.

use std::time::Duration;

use amphora_proto::{Contact, NodeId};
use openraft::{Config, SnapshotPolicy};
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(
    /// A request is an encoded `Command`, and a response its encoded `Outcomes`.
    pub(crate) Types: D = Vec<u8>, R = Vec<u8>, Node = Seat, SnapshotData = crate::storage::pages::Pages
);

pub(crate) type Raft = openraft::Raft<Types>;
pub(crate) type LogId = openraft::LogId<u64>;
pub(crate) type Entry = openraft::Entry<Types>;
pub(crate) type Membership = openraft::StoredMembership<u64, Seat>;
pub(crate) type Stored<T> = Result<T, openraft::StorageError<u64>>;

/// A member, as Raft's membership records it. Its Raft id is the start of its key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seat {
    key: [u8; 32],
    addresses: Vec<String>,
}

impl Seat {
    pub(crate) fn contact(&self) -> Contact {
        Contact { id: NodeId(self.key), addresses: self.addresses.clone() }
    }
}

impl From<Contact> for Seat {
    fn from(contact: Contact) -> Self {
        Self { key: contact.id.0, addresses: contact.addresses }
    }
}

pub(crate) const HEARTBEAT: Duration = Duration::from_millis(400);
/// A member that has heard from a leader votes for no other for this long.
pub(crate) const LEASE: Duration = Duration::from_millis(1400);

pub(crate) fn config() -> Config {
    Config {
        // Also the deadline of a linearizable read and of each call to replicate, so it must exceed a round
        // trip between members plus a sync. Entries that take longer go as freight.
        heartbeat_interval: HEARTBEAT.as_millis() as u64,
        election_timeout_min: 900,
        // openraft takes this as the lease too.
        election_timeout_max: LEASE.as_millis() as u64,
        // `candidacy` calls the elections.
        enable_elect: false,
        // `compaction` decides both.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}
