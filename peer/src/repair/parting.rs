//! Handing over at a leave.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::{Shard, Space};
use derive_new::new;
use futures::future::join_all;

use crate::repair::rounds::{Plan, plan_sync};
use crate::repair::sync::{Aim, Syncer};
use crate::seats::Seating;
use crate::shelf::Shelf;

/// Syncs once more with every holder that follows this node.
#[derive(new)]
pub(super) struct Parting {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    seating: Arc<Seating>,
    syncer: Arc<Syncer>,
}

impl Parting {
    /// Sends the holders that follow this node whatever they lack. Its own copies stay, for its return.
    pub(super) async fn hand_over(&self) {
        let zones = self.seating.overlay().zones();
        let overlay = zones.iter().flat_map(|(zone, _)| Space::OVERLAY.map(|space| Shard { space, zone: *zone }));
        let mut plan = Plan::new();
        for shard in overlay.chain(self.shelf.buckets()).filter(|shard| self.shelf.summary(*shard).count > 0) {
            let holders = self.seating.seats(shard).into_iter().flat_map(|seats| seats.nodes);
            let has_room =
                |node: &_| shard.space.group().is_some() || !self.seating.overlay().stands_in(*node, shard.zone.value);
            holders
                .filter(|node| *node != self.session.id())
                .filter(has_room)
                .for_each(|node| plan_sync(&mut plan, node, shard, Aim::Leave));
        }
        join_all(plan.iter().map(|((node, _), aims)| self.syncer.sync(*node, aims))).await;
    }
}
