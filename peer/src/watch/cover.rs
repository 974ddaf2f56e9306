//! The holders whose feeds a watch follows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Session, Tasks};
use amphora_proto::{Filter, GroupId, Grouping, Ledger, NodeId, Shard, Space, wire};
use derive_new::new;
use parking_lot::Mutex;

use super::follow::{Followed, Follower, Place};
use crate::calls::Lists;
use crate::feeds::SharedView;
use crate::seats::{Ledgers, Overlay, Seating, holders_digest};

/// Holders that are followed for each shard, so that one may die or withhold.
const SOURCES: usize = 2;
/// A holder whose feed failed is passed over for this long.
const SHUNNED: Duration = Duration::from_secs(2);

struct Subscription {
    shards: Vec<wire::Shard>,
    tasks: Tasks,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

/// What the choice of holders was made from.
#[derive(PartialEq)]
struct Basis {
    filter: Filter,
    revision: u64,
    groups: Vec<GroupId>,
    overlay: Option<Arc<Overlay>>,
    ledgers: Vec<Option<Arc<Ledger>>>,
    shunned: Vec<NodeId>,
}

/// What each watch chooses its holders by.
#[derive(new)]
pub(super) struct Surroundings {
    session: Arc<Session>,
    ledgers: Arc<Ledgers>,
    seating: Arc<Seating>,
    lists: Arc<Lists>,
    follower: Arc<Follower>,
}

/// A shard, and the holders that may be followed for it.
type Candidates = (wire::Shard, Vec<NodeId>);

impl Surroundings {
    fn candidates(&self, basis: &Basis) -> Vec<Candidates> {
        let usable = |nodes: Vec<NodeId>| nodes.into_iter().filter(|node| !basis.shunned.contains(node)).collect();
        let of_holders = |shard: Shard| {
            let holders = self.seating.seats(shard).map(|seats| seats.nodes).unwrap_or_default();
            (shard.to_wire(holders_digest(&holders)), usable(holders))
        };
        let Some(overlay) = &basis.overlay else {
            return basis
                .groups
                .iter()
                .flat_map(|group| Shard::buckets(Space::Group(*group)))
                .map(of_holders)
                .collect();
        };
        if self.lists.narrow_shards(&basis.filter).is_none() {
            let of_keepers = |(shard, keepers): (Shard, Vec<NodeId>)| -> Candidates {
                (shard.to_wire(0), usable(keepers.into_iter().filter(|keeper| overlay.is_keeper(*keeper)).collect()))
            };
            let kept: Vec<_> = self.seating.kept_shards().into_iter().map(of_keepers).collect();
            if !kept.is_empty() && kept.iter().all(|(_, keepers)| !keepers.is_empty()) {
                return kept;
            }
        }
        self.lists.index_shards(&basis.filter).into_iter().map(of_holders).collect()
    }
}

pub(super) struct Cover {
    surroundings: Arc<Surroundings>,
    shared: Arc<SharedView>,
    vector: Arc<Mutex<BTreeMap<NodeId, Place>>>,
    subscriptions: HashMap<NodeId, Subscription>,
    basis: Option<Basis>,
    /// The holders chosen for each shard.
    sources: Vec<Vec<NodeId>>,
}

impl Cover {
    pub(super) fn new(surroundings: Arc<Surroundings>, shared: Arc<SharedView>) -> Self {
        Self {
            surroundings,
            shared,
            vector: Arc::default(),
            subscriptions: HashMap::new(),
            basis: None,
            sources: Vec::new(),
        }
    }

    /// Follows the right holders. Returns whether they changed, and whether every shard is being heard.
    pub(super) fn update(&mut self, filter: &Filter) -> (bool, bool) {
        let world = self.surroundings.session.world();
        // A group's holders get each write's content in one hop; a tile's get only its header.
        let holds = |group: &u64| self.surroundings.ledgers.of(*group).is_none_or(|ledger| ledger.able() > 0);
        let groups = filter
            .area
            .filter(|area| world.map.grouping == Grouping::Voronoi && !filter.exact && world.map.shows_all_of(area))
            .map(|area| world.map.touching(&area))
            .filter(|groups| groups.iter().all(holds))
            .unwrap_or_default();
        let shunned = {
            let mut vector = self.vector.lock();
            vector.retain(|node, place| {
                self.subscriptions.contains_key(node)
                    || place.failed.is_some_and(|failed| failed.elapsed() < 15 * SHUNNED)
            });
            vector
                .iter()
                .filter(|(_, place)| place.failed.is_some_and(|failed| failed.elapsed() < SHUNNED))
                .map(|(node, _)| *node)
                .collect()
        };
        let basis = Basis {
            filter: filter.clone(),
            revision: world.revision,
            overlay: groups.is_empty().then(|| self.surroundings.seating.overlay()),
            ledgers: groups.iter().map(|group| self.surroundings.ledgers.of(*group)).collect(),
            shunned,
            groups,
        };
        let mut changed = false;
        if self.basis.as_ref() != Some(&basis) {
            if self.basis.as_ref().is_some_and(|old| old.filter != *filter) {
                self.subscriptions.clear();
            }
            changed = self.choose(self.surroundings.candidates(&basis), &basis);
            self.basis = Some(basis);
        }
        let vector = self.vector.lock();
        (
            changed,
            self.sources
                .iter()
                .all(|sources| sources.iter().any(|node| vector.get(node).is_some_and(|place| place.heard))),
        )
    }

    fn choose(&mut self, candidates: Vec<Candidates>, basis: &Basis) -> bool {
        let mut chosen = HashMap::<NodeId, Vec<wire::Shard>>::new();
        self.sources.clear();
        for (named, mut holders) in candidates {
            // As few holders as will do, and the same as before; the rest by a draw that differs among watchers.
            let followed = |node: &NodeId| {
                self.subscriptions.get(node).is_some_and(|follower| {
                    follower.shards.iter().any(|old| (old.space, old.value) == (named.space, named.value))
                })
            };
            holders.sort_by_cached_key(|node| {
                (!followed(node), !chosen.contains_key(node), node.short() ^ self.surroundings.session.id().short())
            });
            holders.truncate(SOURCES);
            holders.iter().for_each(|node| chosen.entry(*node).or_default().push(named));
            self.sources.push(holders);
        }
        self.subscriptions.retain(|node, follower| chosen.get(node) == Some(&follower.shards));
        chosen.retain(|node, _| !self.subscriptions.contains_key(node));
        let changed = !chosen.is_empty();
        for (node, shards) in chosen {
            let (follower, shared, vector) =
                (self.surroundings.follower.clone(), self.shared.clone(), self.vector.clone());
            let feed = Followed::new(follower, shared, vector, node, shards.clone(), basis.filter.to_wire());
            let tasks = self.surroundings.session.tasks().child();
            tasks.spawn(feed.run());
            self.subscriptions.insert(node, Subscription { shards, tasks });
        }
        changed
    }
}
