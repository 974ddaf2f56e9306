//! What a node is to hold, by one overlay and one ledger.

use std::collections::HashSet;
use std::sync::Arc;

use amphora_proto::{Ledger, NodeId, Shard, Space, Zone};

use crate::seats::Overlay;

#[derive(Default)]
pub(super) struct Duties {
    pub(super) overlay: Arc<Overlay>,
    pub(super) ledger: Option<Arc<Ledger>>,
    /// The shards that it holds, with their holders.
    pub(super) held: Vec<(Shard, Vec<NodeId>)>,
    /// The zones in which it only stands in, and the rest of the overlay's.
    pub(super) stand_ins: Vec<Zone>,
    pub(super) other_zones: Vec<Zone>,
    /// The players that have a seat beside its own in the overlay.
    pub(super) neighbours: HashSet<NodeId>,
}

impl Duties {
    pub(super) fn new(own: NodeId, overlay: Arc<Overlay>, ledger: Option<Arc<Ledger>>) -> Self {
        let mut duties = Self { overlay: overlay.clone(), ledger: ledger.clone(), ..Self::default() };
        for (zone, holders) in overlay.zones() {
            if !holders.contains(&own) {
                duties.other_zones.push(zone);
                continue;
            }
            duties.neighbours.extend(holders.iter().skip(overlay.keeper_seats()));
            if overlay.stands_in(own, zone.value) {
                duties.stand_ins.push(zone);
            } else {
                duties.held.extend(Space::OVERLAY.map(|space| (Shard { space, zone }, holders.clone())));
            }
        }
        if let Some(ledger) = ledger {
            let buckets = (0..).zip(&ledger.buckets).filter(|(_, holders)| holders.contains(&own));
            let shard = |bucket| Shard::slot(Space::Group(ledger.group), bucket);
            duties.held.extend(buckets.map(|(bucket, holders)| (shard(bucket), holders.clone())));
        }
        duties
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = Shard> {
        self.held.iter().map(|(shard, _)| *shard)
    }

    /// The holders of those shards, this node among them.
    pub(super) fn fellows(&self) -> HashSet<NodeId> {
        self.held.iter().flat_map(|(_, holders)| holders).copied().collect()
    }
}
