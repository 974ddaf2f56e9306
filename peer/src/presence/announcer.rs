//! Giving up seats in the overlay and taking them again: all of them as a player's connection becomes metered or its download
//! limit is reached, and the farthest as it runs out of space. Repair then hands the copies over, or fetches them, as it does
//! whenever holders change.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Latest, Session, TakeLatest};
use amphora_proto::wire;
use amphora_proto::wire::request::Op;
use derive_new::new;
use futures::future::{OptionFuture, join_all};
use tokio::time::{sleep, timeout};

use crate::asking::Links;
use crate::shelf::Room;

/// A connection that was being made at the change has the old greeting, and is up by this time.
const STRAGGLERS: Duration = Duration::from_secs(4);
/// A node that is slow to answer does not hold up the next change.
const HEARING: Duration = Duration::from_millis(100);

/// Tells the others which of the overlay's seats this node takes.
#[derive(new)]
pub(super) struct Announcer {
    session: Arc<Session>,
    room: Arc<Room>,
    links: Arc<Links>,
}

impl Announcer {
    /// Whether a player holds nothing for now.
    pub(super) fn sits_out(&self) -> bool {
        self.session.endpoint.uplink().is_metered() || self.room.stance.latest().resting
    }

    pub(super) async fn follow_the_stance(self: Arc<Self>) {
        let endpoint = &self.session.endpoint;
        let (mut metered, mut stances, mut is_news) =
            (endpoint.uplink().watch_metered(), self.room.stance.subscribe(), false);
        loop {
            let depth = stances.take_latest().depth;
            let wanted = (!self.sits_out(), depth);
            if wanted != (endpoint.is_holder(), endpoint.depth()) {
                endpoint.set_depth(wanted.1);
                endpoint.set_holder(wanted.0);
                is_news = true;
                let _ = timeout(HEARING, self.announce()).await;
            }
            tokio::select! {
                Ok(()) = metered.changed() => {}
                Ok(()) = stances.changed() => {}
                Some(()) = OptionFuture::from(is_news.then(|| sleep(STRAGGLERS))) => {
                    is_news = false;
                    let _ = timeout(HEARING, self.announce()).await;
                }
            }
        }
    }

    /// Tells the nodes that are connected whether this one holds, and how far. The others hear when they connect.
    pub(super) async fn announce(&self) {
        let (endpoint, world) = (&self.session.endpoint, self.session.world());
        let op = if endpoint.is_holder() {
            Op::Rejoin(wire::Rejoin { depth: endpoint.depth().into() })
        } else {
            Op::Farewell(wire::Farewell {})
        };
        let peers =
            endpoint.connected().into_iter().filter(|node| world.members.iter().all(|member| member.id != *node));
        join_all(
            peers.map(|node| {
                self.links.send(node, Lane::Play, wire::Request { shards: Vec::new(), op: Some(op.clone()) })
            }),
        )
        .await;
    }
}
