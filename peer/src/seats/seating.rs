//! Who holds a shard, in either tier, as this node knows it.

use std::sync::Arc;

use amphora_net::{Neighbour, Session, TakeLatest};
use amphora_proto::{NodeId, Shard, Space};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::holders::Seats;
use super::ledgers::Ledgers;
use super::overlay::Overlay;

/// The overlay, and what it was worked out from.
struct OverlayCache {
    neighbours: watch::Receiver<Arc<Vec<Neighbour>>>,
    revision: u64,
    overlay: Arc<Overlay>,
}

/// Works out the holders of any shard.
pub(crate) struct Seating {
    session: Arc<Session>,
    ledgers: Arc<Ledgers>,
    overlay: Mutex<OverlayCache>,
}

impl Seating {
    pub(super) fn new(session: Arc<Session>, ledgers: Arc<Ledgers>) -> Self {
        let cache = OverlayCache { neighbours: session.endpoint.neighbours(), revision: 0, overlay: Arc::default() };
        Self { session, ledgers, overlay: Mutex::new(cache) }
    }

    pub(crate) fn overlay(&self) -> Arc<Overlay> {
        let (world, mut cache) = (self.session.world(), self.overlay.lock());
        if cache.revision < world.revision || cache.neighbours.has_changed().unwrap_or(false) {
            let is_keeper = |id| world.keepers.iter().any(|keeper| keeper.id == id);
            let overlay = Overlay::new(&cache.neighbours.take_latest(), is_keeper, world.settings.replicas);
            cache.revision = world.revision;
            if overlay != *cache.overlay {
                cache.overlay = Arc::new(overlay);
            }
        }
        cache.overlay.clone()
    }

    /// Every name, in shards that have one set of keepers by the directory's list. Empty if it lists none, or if the players are so few that each holds everything.
    pub(crate) fn kept_shards(&self) -> Vec<(Shard, Vec<NodeId>)> {
        let world = self.session.world();
        if world.keepers.is_empty() || self.overlay().len() <= world.settings.replicas {
            return Vec::new();
        }
        let mut keepers: Vec<_> = world.keepers.iter().map(|keeper| Neighbour::from(keeper.id)).collect();
        keepers.sort_unstable();
        let zones = Overlay::new(&keepers, |_| true, self.overlay().keeper_seats().max(1)).zones();
        zones.into_iter().map(|(zone, keepers)| (Shard { space: Space::Names, zone }, keepers)).collect()
    }

    /// The nodes in the overlay, by the last count. The directory's lags behind a join, so this
    /// node's own group and the keepers are counted too.
    pub(crate) fn population(&self) -> usize {
        let known = self.ledgers.last_holders() + self.session.world().keepers.len();
        self.session.holders().max(known)
    }

    /// The holders of a shard's first slot. For a group whose ledger is unknown, none, and a fetch starts.
    pub(crate) fn seats(&self, shard: Shard) -> Option<Seats> {
        let replicas = self.session.world().settings.replicas;
        Some(match shard.space {
            Space::Group(group) => {
                let ledger = self.ledgers.of(group)?;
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
        match (shard.space, self.ledgers.own()) {
            (Space::Group(group), Some(ledger)) if ledger.group == group && shard.zone.free == 0 => {
                found(ledger.holders(shard.zone.value))
            }
            (Space::Group(_), _) => found(&[]),
            _ => self.overlay().each_zone(shard.zone, |_, holders| found(holders)),
        }
    }
}
