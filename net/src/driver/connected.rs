//! The connections to one node.

use std::sync::Arc;
use std::time::Instant;

use libp2p::PeerId;
use libp2p::swarm::ConnectionId;
use tokio::sync::Semaphore;

use crate::greeting::Remote;
use crate::routing::{Reach, Route, Way};
use crate::transport::HANDSHAKE;

/// gRPC connections that one node may have open to this one. It needs one for each lane, and one for each segment that it is shared.
const STREAMS: usize = 32;

pub(super) struct Connection {
    pub(super) id: ConnectionId,
    pub(super) relayed: bool,
    pub(super) reach: Reach,
    pub(super) source: Option<std::net::IpAddr>,
    pub(super) made: Instant,
}

pub(super) struct Connected {
    pub(super) peer: PeerId,
    pub(super) remote: Arc<Remote>,
    /// The last is the one to use.
    pub(super) connections: Vec<Connection>,
    pub(super) streams: Arc<Semaphore>,
}

impl Connected {
    pub(super) fn new(peer: PeerId, remote: Arc<Remote>) -> Self {
        Self { peer, remote, connections: Vec::new(), streams: Arc::new(Semaphore::new(STREAMS)) }
    }

    /// Adds a connection, and returns those that its greeting shows to be dead: the node has restarted, or has lost
    /// them with its address. Recent ones may only have crossed with it.
    pub(super) fn add(&mut self, connection: Connection, remote: Arc<Remote>) -> Vec<ConnectionId> {
        let restarted = remote.incarnation != self.remote.incarnation;
        let dead = |old: &mut Connection| restarted || (remote.afresh && old.made + HANDSHAKE < connection.made);
        let dead = self.connections.extract_if(.., dead).map(|old| old.id).collect();
        if self.connections.is_empty() {
            *self = Self::new(self.peer, remote.clone());
        }
        self.remote = remote;
        self.connections.push(connection);
        self.connections.sort_by_key(|connection| !connection.relayed);
        dead
    }

    pub(super) fn way(&self, connection: &Connection) -> Way {
        Way { id: self.remote.incarnation ^ u64::from(connection.relayed), reach: connection.reach }
    }

    pub(super) fn route(&self) -> Option<Route> {
        let best = self.connections.last()?;
        Some(Route { remote: self.remote.clone(), relayed: best.relayed, source: best.source, way: self.way(best) })
    }
}
