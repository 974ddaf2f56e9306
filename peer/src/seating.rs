//! Giving up seats in the overlay and taking them again, as a player's connection becomes metered or stops being so.
//! Repair then hands the copies over, or fetches them, as it does whenever holders change.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::{self, request::Op};
use futures::future::join_all;
use tokio::time::timeout;

use crate::Peer;

/// A connection that was being made at the change has the old greeting, and is up by this time.
const STRAGGLERS: Duration = Duration::from_secs(4);

pub(crate) async fn follow_the_meter(peer: Arc<Peer>) {
    let endpoint = &peer.session.endpoint;
    let mut metered = endpoint.uplink().watch_metered();
    while metered.wait_for(|metered| *metered == endpoint.is_holder()).await.is_ok() {
        let holder = !endpoint.is_holder();
        endpoint.set_holder(holder);
        announce(&peer).await;
        if timeout(STRAGGLERS, async { metered.wait_for(|metered| *metered == holder).await.is_ok() }).await.is_err() {
            announce(&peer).await;
        }
    }
}

/// Tells the nodes that are connected whether this one holds. The others hear when they connect.
pub(crate) async fn announce(peer: &Arc<Peer>) {
    let (endpoint, world) = (&peer.session.endpoint, peer.session.world());
    let op = if endpoint.is_holder() { Op::Rejoin(wire::Farewell {}) } else { Op::Farewell(wire::Farewell {}) };
    let peers = endpoint.connected().into_iter().filter(|node| world.members.iter().all(|member| member.id != *node));
    join_all(peers.map(|node| peer.send(node, Lane::Play, wire::Request { shards: Vec::new(), op: Some(op.clone()) })))
        .await;
}
