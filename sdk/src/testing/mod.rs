//! Faults and inspection for Amphora's own tests and load scenarios. None of it is a stable API.

mod cluster;
mod convergence;
mod disks;
mod machines;
mod members;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

pub use amphora_net::{self as net, WallClock};
use amphora_net::{Endpoint, Tasks};
pub use amphora_peer::{Holding, Peer, Query, store};
pub use amphora_proto as proto;
use amphora_proto::{Keypair, Name, NodeId};
pub use amphora_superpeer::SuperPeer;
pub use cluster::{Cluster, Layout};
pub use disks::{Disk, FolderCopy, Harm, Health};
pub use machines::Machine;

use crate::builder::{Network, Tenant};
use crate::{DirectoryBuilder, Node, NodeBuilder};

/// The node's insides.
pub fn peer(node: &Node) -> &Arc<Peer> {
    node.peer()
}

/// Its standby super-peer.
pub fn super_peer(node: &Node) -> &Arc<SuperPeer> {
    node.super_peer()
}

/// Stops a node without a word to anyone, and returns once its port and files are free.
/// Isolate it first, or its connections will be seen to close.
pub async fn crash(node: &Node) {
    node.stop(false).await;
}

/// The ids of a name's holders in the overlay, as this node knows them.
pub fn overlay_holders(node: &Node, name: &Name) -> Vec<String> {
    node.peer()
        .inspector()
        .holders(node.peer().session.world().overlay_shard(name))
        .iter()
        .map(ToString::to_string)
        .collect()
}

/// An endpoint on loopback that has not enrolled, and does whatever it is made to.
pub async fn stranger(world: NodeId, key: &Keypair, tasks: &Tasks) -> Result<Endpoint, crate::Error> {
    let tenant = Tenant { key, world, is_member: false, is_keeper: false, holds: true };
    Network::default().bind(tenant, (Ipv4Addr::LOCALHOST, 0).into(), false, &Default::default(), tasks).await
}

/// Gives a node a store that the test can reach into.
pub fn with_store(mut builder: NodeBuilder, store: Arc<dyn store::Store>) -> NodeBuilder {
    builder.own_store = Some(store);
    builder
}

/// Gives a member a clock that the test can set.
pub fn with_clock(mut builder: DirectoryBuilder, clock: &WallClock) -> DirectoryBuilder {
    builder.network.wall_clock = clock.clone();
    builder
}

/// The same for a node.
pub fn with_node_clock(mut builder: NodeBuilder, clock: &WallClock) -> NodeBuilder {
    builder.network.wall_clock = clock.clone();
    builder
}

/// Waits until `check` gives a value. Past `patience`, it gives the check's last complaint.
pub async fn until<T>(patience: Duration, mut check: impl AsyncFnMut() -> Result<T, String>) -> Result<T, String> {
    let deadline = tokio::time::Instant::now() + patience;
    loop {
        let started = tokio::time::Instant::now();
        match check().await {
            // A slow check is repeated less often, so that it does not starve what it waits for.
            Err(_) if tokio::time::Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(25) + started.elapsed().min(patience / 20)).await
            }
            result => return result,
        }
    }
}
