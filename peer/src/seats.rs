//! Who holds a shard, in either tier, as this node knows it.

use std::sync::Arc;

use amphora_net::Neighbour;
use amphora_proto::{NodeId, Shard, Space};
use tokio::sync::watch;

use crate::Peer;
use crate::overlay::Overlay;
use crate::quorum::Seats;

/// The overlay, and what it was worked out from.
pub(crate) struct OverlayCache {
    neighbours: watch::Receiver<Arc<Vec<Neighbour>>>,
    revision: u64,
    overlay: Arc<Overlay>,
}

impl OverlayCache {
    pub(crate) fn new(neighbours: watch::Receiver<Arc<Vec<Neighbour>>>) -> Self {
        Self { neighbours, revision: 0, overlay: Arc::default() }
    }
}

impl Peer {
    pub(crate) fn overlay(&self) -> Arc<Overlay> {
        let (world, mut cache) = (self.session.world(), self.overlay.lock());
        if cache.revision < world.revision || cache.neighbours.has_changed().unwrap_or(false) {
            let is_keeper = |id| world.keepers.iter().any(|keeper| keeper.id == id);
            let overlay = Overlay::new(&cache.neighbours.borrow_and_update(), is_keeper, world.settings.replicas);
            cache.revision = world.revision;
            if overlay != *cache.overlay {
                cache.overlay = Arc::new(overlay);
            }
        }
        cache.overlay.clone()
    }

    /// The nodes in the overlay, by the last count. The directory's lags behind a join, so this
    /// node's own group and the keepers are counted too.
    pub(crate) fn population(&self) -> usize {
        let known = self.last_holders.load(std::sync::atomic::Ordering::Relaxed) + self.session.world().keepers.len();
        self.session.holders().max(known)
    }

    /// The holders of a shard's first slot. For a group whose ledger is unknown, none, and a fetch starts.
    pub(crate) fn seats(self: &Arc<Self>, shard: Shard) -> Option<Seats> {
        let replicas = self.session.world().settings.replicas;
        Some(match shard.space {
            Space::Group(group) => {
                let ledger = self.ledger_of(group)?;
                match ledger.able() {
                    0 => Seats::VACANT,
                    able => Seats::new(ledger.holders(shard.zone.value).to_vec(), 0, able, replicas),
                }
            }
            _ => {
                let overlay = self.overlay();
                Seats::new(overlay.holders(shard.zone.value), overlay.keeper_seats(), self.population(), replicas)
            }
        })
    }

    /// Calls `found` with the holders of each part of a shard. Of another group's, it knows none.
    pub(crate) fn each_holders(&self, shard: Shard, mut found: impl FnMut(&[NodeId])) {
        match (shard.space, self.ledger()) {
            (Space::Group(group), Some(ledger)) if ledger.group == group && shard.zone.free == 0 => {
                found(ledger.holders(shard.zone.value))
            }
            (Space::Group(_), _) => found(&[]),
            _ => self.overlay().each_zone(shard.zone, |_, holders| found(holders)),
        }
    }

    /// Whether this node holds all of a shard and has caught up on it.
    pub(crate) fn serves(&self, shard: Shard) -> bool {
        let mut seated = true;
        self.each_holders(shard, |holders| seated &= holders.contains(&self.id()));
        seated && self.is_ready_in(shard)
    }

    /// Whether this node has caught up since it last slept.
    pub(crate) fn is_current(&self) -> bool {
        self.vigil.is_current(self.session.endpoint.clock().steady())
    }

    /// Whether no pause can have gone unnoticed.
    pub(crate) fn is_alert(&self) -> bool {
        self.vigil.is_alert(self.session.endpoint.clock().steady())
    }

    /// Whether no write to a shard that it holds can have passed it by.
    pub(crate) fn is_ready_in(&self, shard: Shard) -> bool {
        self.is_alert() && self.readiness.lock().covers(shard)
    }
}
