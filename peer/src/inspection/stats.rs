//! What a node holds and has done, in numbers.

use std::collections::BTreeMap;

use crate::calls::{CallKind, Latencies};

/// What a node holds, and counts of what it has done since it started.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Copies held for the overlay, markers included.
    pub overlay_copies: u64,
    /// Copies held for groups, markers included.
    pub group_copies: u64,
    /// Segments of large values held.
    pub segments: u64,
    /// Bytes held, as they count against the space offered.
    pub stored_bytes: u64,
    /// The game's calls.
    pub calls: BTreeMap<CallKind, Latencies>,
    /// Times that the node changed group.
    pub migrations: u64,
    /// Copies that repair or a hand-over brought to this node.
    pub repaired: u64,
    /// Bytes that it has downloaded for others' sake in the last hour, as they count against its download limit.
    pub downloaded_for_others: u64,
    /// Segments found in its content store.
    pub cache_hits: u64,
    /// Forged records passed over, by the player whose node sent them.
    pub forged: BTreeMap<String, u64>,
    /// Nodes in its routing table, itself included.
    pub neighbours: usize,
    /// Nodes that it is connected to.
    pub connections: usize,
    /// Those of them that it reaches only through the directory's relay.
    pub relayed: usize,
    /// Bytes sent in its streams.
    pub bytes_sent: u64,
    /// Bytes received in its streams.
    pub bytes_received: u64,
    /// What has crossed its connection, by purpose. For a member's keeper, that includes the member's.
    pub traffic: BTreeMap<amphora_net::Purpose, amphora_net::Flow>,
}
