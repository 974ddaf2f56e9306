//! The holders whose feeds a watch follows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Tasks;
use amphora_proto::{Contact, Error, Filter, Grouping, Ledger, NodeId, Result, Shard, Space, wire};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::listening::{Listening, amendments};
use super::{Heard, Shared};
use crate::limits::TAPPED;
use crate::overlay::Overlay;
use crate::{Peer, quorum};

/// Holders that are followed for each shard, so that one may die or withhold.
const SOURCES: usize = 2;
/// A holder whose feed failed is passed over for this long.
const SHUNNED: Duration = Duration::from_secs(2);

/// A holder's entry in the watch's state vector.
#[derive(Clone, Copy, Default)]
struct Place {
    incarnation: u64,
    sequence: u64,
    /// Whether its feed is being heard, and when it last failed.
    heard: bool,
    failed: Option<Instant>,
}

struct Follower {
    shards: Vec<wire::Shard>,
    tasks: Tasks,
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

/// What the choice of holders was made from.
#[derive(PartialEq)]
struct Basis {
    filter: Filter,
    revision: u64,
    overlay: Option<Arc<Overlay>>,
    ledgers: Vec<Option<Arc<Ledger>>>,
    shunned: Vec<NodeId>,
}

pub(super) struct Cover {
    peer: Arc<Peer>,
    shared: Arc<Shared>,
    vector: Arc<Mutex<BTreeMap<NodeId, Place>>>,
    followers: HashMap<NodeId, Follower>,
    basis: Option<Basis>,
    /// The holders chosen for each shard.
    sources: Vec<Vec<NodeId>>,
}

impl Cover {
    pub(super) fn new(peer: Arc<Peer>, shared: Arc<Shared>) -> Self {
        Self { peer, shared, vector: Arc::default(), followers: HashMap::new(), basis: None, sources: Vec::new() }
    }

    /// Follows the right holders. Returns whether they changed, and whether every shard is being heard.
    pub(super) fn update(&mut self, filter: &Filter) -> (bool, bool) {
        let world = self.peer.session.world();
        // A group's holders get each write's content in one hop; a tile's get only its header.
        let holds = |group: &u64| self.peer.ledger_of(*group).is_none_or(|ledger| ledger.able() > 0);
        let groups = filter
            .area
            .filter(|_| world.map.grouping == Grouping::Voronoi && !filter.exact)
            .map(|area| world.map.touching(&area))
            .filter(|groups| groups.iter().all(holds))
            .unwrap_or_default();
        let shunned = {
            let mut vector = self.vector.lock();
            vector.retain(|node, place| {
                self.followers.contains_key(node) || place.failed.is_some_and(|failed| failed.elapsed() < 15 * SHUNNED)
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
            overlay: groups.is_empty().then(|| self.peer.overlay()),
            ledgers: groups.iter().map(|group| self.peer.ledger_of(*group)).collect(),
            shunned,
        };
        let mut changed = false;
        if self.basis.as_ref() != Some(&basis) {
            let buckets = groups.iter().flat_map(|group| Shard::buckets(Space::Group(*group)));
            if self.basis.as_ref().is_some_and(|old| old.filter != *filter) {
                self.followers.clear();
            }
            changed =
                self.choose(if groups.is_empty() { self.peer.index_shards(filter) } else { buckets.collect() }, &basis);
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

    fn choose(&mut self, shards: Vec<Shard>, basis: &Basis) -> bool {
        let mut chosen = HashMap::<NodeId, Vec<wire::Shard>>::new();
        self.sources.clear();
        for shard in shards {
            let mut holders = self.peer.seats(shard).map(|seats| seats.nodes).unwrap_or_default();
            let named = shard.to_wire(quorum::digest(&holders));
            holders.retain(|node| !basis.shunned.contains(node));
            // As few holders as will do, and the same as before; the rest by a draw that differs among watchers.
            let followed = |node: &NodeId| {
                self.followers.get(node).is_some_and(|follower| {
                    follower.shards.iter().any(|old| (old.space, old.value) == (named.space, named.value))
                })
            };
            holders.sort_by_cached_key(|node| {
                (!followed(node), !chosen.contains_key(node), node.short() ^ self.peer.id().short())
            });
            holders.truncate(SOURCES);
            holders.iter().for_each(|node| chosen.entry(*node).or_default().push(named));
            self.sources.push(holders);
        }
        self.followers.retain(|node, follower| chosen.get(node) == Some(&follower.shards));
        chosen.retain(|node, _| !self.followers.contains_key(node));
        let changed = !chosen.is_empty();
        for (node, shards) in chosen {
            let feed = Feed {
                peer: self.peer.clone(),
                shared: self.shared.clone(),
                vector: self.vector.clone(),
                node,
                shards: shards.clone(),
                filter: basis.filter.to_wire(),
            };
            let tasks = self.peer.tasks().child();
            tasks.spawn(feed.run());
            self.followers.insert(node, Follower { shards, tasks });
        }
        changed
    }
}

/// One holder's feed.
struct Feed {
    peer: Arc<Peer>,
    shared: Arc<Shared>,
    vector: Arc<Mutex<BTreeMap<NodeId, Place>>>,
    node: NodeId,
    shards: Vec<wire::Shard>,
    filter: wire::Filter,
}

impl Feed {
    async fn run(self) {
        let Err(error) = self.follow().await;
        tracing::debug!("the feed of {} ended: {error}", self.node);
        let mut vector = self.vector.lock();
        let place = vector.entry(self.node).or_default();
        (place.heard, place.failed) = (false, Some(Instant::now()));
        drop(vector);
        self.peer.suspect(&[self.node]);
        self.refetch_ledgers();
    }

    fn refetch_ledgers(&self) {
        let mut groups: Vec<_> =
            self.shards.iter().filter_map(|shard| Space::from_number(shard.space)?.group()).collect();
        groups.dedup();
        groups.into_iter().for_each(|group| self.peer.refetch_ledger(group));
    }

    async fn follow(&self) -> Result<std::convert::Infallible> {
        let place = self.vector.lock().get(&self.node).copied().unwrap_or_default();
        let (mut tapped, mut incarnation) = (self.shared.tapped.subscribe(), place.incarnation);
        let request = wire::FollowRequest {
            shards: self.shards.clone(),
            filter: Some(self.filter.clone()),
            incarnation,
            after: place.sequence,
            tapped: tapped.borrow_and_update().clone(),
            ..Default::default()
        };
        let later = amendments(tapped, |tapped| wire::FollowRequest { tapped: tapped.clone(), ..Default::default() });
        let mut feed = Listening::start(&self.peer, &self.shared, self.node, request, later).await?;
        while let Some((_, changes)) = feed.next().await? {
            self.peer.meet(&changes.closer);
            if changes.other_ledger {
                self.refetch_ledgers();
            }
            let rewriters = changes.rewriters.iter().take(TAPPED).filter_map(|writer| Contact::try_from(writer).ok());
            rewriters.for_each(|writer| self.shared.tell(Heard::Rewriter(writer)));
            incarnation = Some(changes.incarnation).filter(|told| *told != 0).unwrap_or(incarnation);
            let place = Place { incarnation, sequence: changes.sequence, heard: true, failed: None };
            self.vector.lock().insert(self.node, place);
        }
        Err(Error::Unavailable("the holder closed the stream".into()))
    }
}
