//! The nodes of the overlay that this node has met, and where to dial any node.
//!
//! Kademlia finds nodes and holders point to closer ones, but a node enters the table only once
//! it has shown its certificate on a connection. Only the directory can vouch for one. So a liar cannot fill the table with phantoms.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Contact, NodeId};
use libp2p::kad::{self, KBucketKey, store};
use libp2p::{PeerId, StreamProtocol};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::address;
use crate::greeting::Remote;

/// Past this, the farthest node is dropped; holders point to it again when it is needed.
const TABLE: usize = 4096;
/// The nodes that a reply names, and that a lookup meets. Each costs a handshake, and Kademlia's
/// usual 20 would gain nothing: holders point the rest of the way.
const BREADTH: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// The nodes that a bootstrap meets at each distance.
const SAMPLE: NonZeroUsize = NonZeroUsize::new(2).unwrap();
const ADDRESS_BOOK: NonZeroUsize = NonZeroUsize::new(2 * TABLE).unwrap();

/// A node of the overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbour {
    /// Its place among the slots.
    pub key: u16,
    /// The node.
    pub id: NodeId,
    /// It has room only for the slots that share this many leading bits with its key.
    pub depth: u8,
}

impl Neighbour {
    /// Where a node is in a table that is in order of key, or where it would go.
    pub fn find(table: &[Self], id: NodeId) -> Result<usize, usize> {
        let key = overlay_key(id);
        table.binary_search_by_key(&(key, id), |node| (node.key, node.id))
    }
}

impl From<NodeId> for Neighbour {
    fn from(id: NodeId) -> Self {
        Self { key: overlay_key(id), id, depth: 0 }
    }
}

/// The first 16 bits of a node's Kademlia key.
pub fn overlay_key(node: NodeId) -> u16 {
    leading_bits(address::peer_id_bytes(node))
}

fn leading_bits(preimage: Vec<u8>) -> u16 {
    let key = KBucketKey::new(preimage);
    u16::from_be_bytes([key.hashed_bytes()[0], key.hashed_bytes()[1]])
}

/// Bytes whose Kademlia key lies in `slot`, since a lookup takes a preimage. Takes milliseconds.
pub(crate) fn preimage(slot: u16) -> Vec<u8> {
    (0..u32::MAX)
        .map(|n| n.to_be_bytes().to_vec())
        .find(|bytes| leading_bits(bytes.clone()) == slot)
        .unwrap_or_default()
}

/// Kademlia for finding nodes alone: it stores nothing, and takes in only what it is given.
pub(crate) fn kademlia(own: PeerId) -> kad::Behaviour<store::MemoryStore> {
    let mut config = kad::Config::new(StreamProtocol::new("/amphora/kad/1"));
    config
        .set_query_timeout(Duration::from_secs(10))
        .set_replication_factor(BREADTH)
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_replication_interval(None)
        .set_publication_interval(None)
        .set_provider_publication_interval(None)
        .set_periodic_bootstrap_interval(None);
    let mut kademlia = kad::Behaviour::with_config(own, store::MemoryStore::new(own), config);
    kademlia.set_mode(Some(kad::Mode::Server));
    kademlia
}

/// Follows a step of a bootstrap, which looked for `target`, by skipping the next and sampling in its place.
///
/// libp2p bootstraps by itself, and meets 20 nodes at every distance whatever the breadth: hundreds of handshakes
/// for a join. So only its first step runs, which finds this node's neighbours.
pub(crate) fn thin_bootstrap(
    kademlia: &mut kad::Behaviour<store::MemoryStore>,
    bootstrap: kad::QueryId,
    step: &kad::ProgressStep,
    target: PeerId,
) {
    if let Some(mut next) = kademlia.query_mut(&bootstrap) {
        next.finish();
    }
    if step.count.get() > 1 {
        kademlia.get_n_closest_peers(target, SAMPLE);
    }
}

#[derive(Default)]
struct Addresses {
    /// From the node itself.
    own: Vec<String>,
    /// From whoever last spoke of it. Kept apart, so that hearsay cannot displace the truth.
    hearsay: Vec<String>,
    /// Whether the last word of it, its own or another's, had no address. It may have come back hidden.
    is_hidden: bool,
}

/// How a connected node is reached.
pub(crate) struct Route {
    pub(crate) remote: Arc<Remote>,
    pub(crate) relayed: bool,
    pub(crate) source: Option<std::net::IpAddr>,
    pub(crate) way: Way,
}

/// What a connection's bytes cross.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Way {
    /// Changes when the other node restarts, or a hole to it has been punched.
    pub(crate) id: u64,
    pub(crate) reach: Reach,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reach {
    /// The two nodes are behind one uplink.
    Tenant,
    /// Only a conditioner can make this slow.
    Loopback,
    Network,
}

pub(crate) struct Routing {
    own: Neighbour,
    /// In order of key.
    pub(crate) table: watch::Sender<Arc<Vec<Neighbour>>>,
    book: Mutex<LruCache<NodeId, Addresses>>,
    pub(crate) connected: Mutex<HashMap<NodeId, Route>>,
}

impl Routing {
    pub(crate) fn new(own: NodeId) -> Self {
        Self {
            own: own.into(),
            table: watch::Sender::default(),
            book: Mutex::new(LruCache::sparse(ADDRESS_BOOK)),
            connected: Mutex::default(),
        }
    }

    pub(crate) fn insert(&self, node: NodeId, depth: u8) {
        let node = Neighbour { depth, ..node.into() };
        self.table.send_if_modified(|table| {
            let at = match Neighbour::find(table, node.id) {
                Ok(at) => return table[at] != node && std::mem::replace(&mut Arc::make_mut(table)[at], node) != node,
                Err(at) => at,
            };
            let table = Arc::make_mut(table);
            table.insert(at, node);
            if table.len() > TABLE {
                let farthest =
                    (0..table.len()).filter(|other| *other != at).max_by_key(|at| table[*at].key ^ self.own.key);
                table.remove(farthest.unwrap_or(at));
            }
            true
        });
    }

    pub(crate) fn remove(&self, node: NodeId) {
        self.table
            .send_if_modified(|table| Neighbour::find(table, node).map(|at| Arc::make_mut(table).remove(at)).is_ok());
    }

    pub(crate) fn note(&self, contact: &Contact, first_hand: bool) {
        let mut book = self.book.lock();
        let entry = book.get_or_insert_mut(contact.id, Addresses::default);
        if first_hand { &mut entry.own } else { &mut entry.hearsay }.clone_from(&contact.addresses);
        entry.is_hidden = contact.addresses.is_empty();
        if first_hand && entry.is_hidden {
            entry.hearsay.clear();
        }
    }

    /// Whether a node is said to give no address.
    pub(crate) fn is_hidden(&self, id: NodeId) -> bool {
        self.book.lock().peek(&id).is_some_and(|entry| entry.is_hidden)
    }

    pub(crate) fn contact(&self, id: NodeId) -> Contact {
        let mut book = self.book.lock();
        let addresses = book.get(&id).map(|entry| {
            entry.own.iter().chain(entry.hearsay.iter().filter(|told| !entry.own.contains(told))).cloned().collect()
        });
        Contact { id, addresses: addresses.unwrap_or_default() }
    }
}

/// Those of a contact's addresses that need no lookup.
pub(crate) fn literal_addresses(contact: &Contact) -> impl Iterator<Item = SocketAddr> {
    contact.addresses.iter().filter_map(|address| address.parse().ok())
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use libp2p::swarm::{NetworkBehaviour, ToSwarm};

    use super::*;

    #[test]
    fn a_node_that_comes_back_hidden_is_known_for_that_before_it_is_reached() {
        let (routing, id) = (Routing::new(NodeId([0; 32])), NodeId([1; 32]));
        routing.note(&Contact { id, addresses: vec!["127.0.0.1:1".into()] }, true);
        assert!(!routing.is_hidden(id));
        routing.note(&Contact { id, addresses: Vec::new() }, false);
        assert!(routing.is_hidden(id));
    }

    #[test]
    fn past_its_first_step_a_bootstrap_asks_nobody_and_leaves_a_sample_for_each_distance() {
        let (mut kademlia, mut cx) = (kademlia(PeerId::random()), Context::from_waker(Waker::noop()));
        for _ in 0..64 {
            kademlia.add_address(&PeerId::random(), "/memory/1".parse().unwrap());
        }
        let bootstrap = kademlia.bootstrap().unwrap();
        kademlia.query_mut(&bootstrap).unwrap().finish();
        let mut steps = 0;
        while let Poll::Ready(event) = kademlia.poll(&mut cx) {
            if let ToSwarm::GenerateEvent(kad::Event::OutboundQueryProgressed { id, step, result, stats }) = event
                && let kad::QueryResult::Bootstrap(Ok(kad::BootstrapOk { peer, .. })) = result
            {
                assert_eq!(stats.num_requests(), 0);
                thin_bootstrap(&mut kademlia, id, &step, peer);
                steps += 1;
            }
        }
        assert!(kademlia.query(&bootstrap).is_none());
        let samples = kademlia.iter_queries().filter(
            |query| matches!(query.info(), kad::QueryInfo::GetClosestPeers { num_results, .. } if *num_results == SAMPLE),
        );
        assert!(steps > 1 && samples.count() == steps - 1);
    }
}
