//! The holders whose feeds a watch follows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::{Lane, Tasks, within};
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::{Error, Filter, Grouping, Ledger, NodeId, Result, Shard, Space, status, wire};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{Heard, Shared};
use crate::limits::FOLLOW_HEARTBEAT;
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
        let groups = filter
            .area
            .filter(|_| world.map.grouping == Grouping::Voronoi && !filter.exact)
            .map(|area| world.map.touching(&area))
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
        let (patience, place) =
            (FOLLOW_HEARTBEAT * 7 / 4, self.vector.lock().get(&self.node).copied().unwrap_or_default());
        let request = wire::FollowRequest {
            shards: self.shards.clone(),
            filter: Some(self.filter.clone()),
            incarnation: place.incarnation,
            after: place.sequence,
        };
        let mut client = HolderClient::new(self.peer.session.endpoint.channel(self.node, Lane::Play).await?);
        let mut feed = within(patience, client.follow(request)).await?;
        loop {
            let silent = || Error::Unavailable("it fell silent".into());
            let changes = timeout(patience, feed.message())
                .await
                .map_err(|_| silent())?
                .map_err(status::from_status)?
                .ok_or_else(silent)?;
            self.peer.meet(&changes.closer);
            if changes.other_ledger {
                self.refetch_ledgers();
            }
            self.shared.gap.fetch_or(changes.gap, Relaxed);
            // Never waits: a feed that is not read would hold up the connection's other calls.
            for record in changes.records {
                match self.peer.verify(self.node, record) {
                    Ok(record) => {
                        _ = self
                            .shared
                            .overflowed
                            .fetch_or(self.shared.inbox.try_send(Heard::Record(record)).is_err(), Relaxed)
                    }
                    Err(_) => self.shared.gap.store(true, Relaxed),
                }
            }
            self.vector.lock().insert(
                self.node,
                Place { incarnation: changes.incarnation, sequence: changes.sequence, heard: true, failed: None },
            );
        }
    }
}
