//! Whole worlds in one process, over real sockets and disks.
#![allow(clippy::unwrap_used)]

mod allowance;
mod backups;
mod basics;
mod clocks;
mod copies;
mod custody;
mod damage;
mod directory;
mod disks;
mod elections;
mod erasure;
mod far;
mod faults;
mod finding;
mod floods;
mod forgetting;
mod formats;
mod groups;
mod guarded;
mod hiding;
mod history;
mod invites;
mod keepers;
mod large;
mod names;
mod offers;
mod offline;
mod polled;
mod remit;
mod restores;
mod rewrites;
mod room;
mod rules;
mod safety_net;
mod sanctions;
mod sightings;
mod slow_links;
mod trust;
mod votes;
mod watching;

use std::time::Duration;

use amphora::testing::net::{Endpoint, Tasks};
use amphora::testing::proto::{Draft, Keypair, OperatorToken, Record, Version, wire};
use amphora::testing::{Cluster, Layout, peer};
use amphora::{Bytes, Name, Node, Position, Purpose, ReadMode};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// Only ever reached by a test that fails.
const PATIENCE: Duration = Duration::from_secs(40);
const MODES: [ReadMode; 3] = [ReadMode::Fast, ReadMode::Parallel, ReadMode::Safe];

/// A fixed seed, printed so that a failure can be replayed; `SEED` picks another.
fn seed() -> u64 {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    seed
}

fn layout(world: &str) -> Layout {
    let _ = tracing_subscriber::fmt()
        .with_env_filter(std::env::var("AMPHORA_LOG").unwrap_or("off".into()))
        .with_test_writer()
        .try_init();
    Layout { world: world.into(), seed: seed(), ..Layout::default() }
}

/// A settled world whose players stand on one spot.
async fn start(layout: Layout, players: usize) -> Cluster {
    start_at(layout, vec![Position::new(500.0, 500.0); players]).await
}

/// Players join one by one, so the first leads and the second is its heir.
async fn start_at(layout: Layout, positions: Vec<Position>) -> Cluster {
    let cluster = Cluster::start(layout).await.unwrap();
    for at in positions {
        cluster.join(at).await.unwrap();
    }
    settle(&cluster).await;
    cluster
}

async fn settle(cluster: &Cluster) {
    cluster.settle(PATIENCE).await.unwrap();
}

fn node(cluster: &Cluster, player: usize) -> Node {
    cluster.node(player).unwrap()
}

#[track_caller]
fn until<'a>(what: &'a str, mut holds: impl AsyncFnMut() -> bool + 'a) -> impl Future<Output = ()> + 'a {
    let at = std::panic::Location::caller();
    async move {
        amphora::testing::until(PATIENCE, async || {
            holds().await.then_some(()).ok_or_else(|| format!("{at}: never: {what}"))
        })
        .await
        .unwrap()
    }
}

fn name(uri: &str) -> Name {
    uri.parse().unwrap()
}

async fn read(node: &Node, uri: &str, mode: ReadMode) -> Option<Bytes> {
    node.get(uri).mode(mode).await.unwrap().map(|object| object.value())
}

/// Every player reads `expected` in every mode.
async fn all_read(cluster: &Cluster, uri: &str, expected: Option<&str>) {
    for ((_, node), mode) in cluster.live().iter().flat_map(|node| MODES.map(|mode| (node, mode))) {
        assert_eq!(
            read(node, uri, mode).await.as_deref(),
            expected.map(str::as_bytes),
            "{node:?} reads {uri} in {mode:?}"
        );
    }
}

/// The players that hold a name in the overlay.
fn holders(cluster: &Cluster, uri: &str) -> Vec<usize> {
    amphora::testing::overlay_holders(&cluster.live()[0].1, &name(uri))
        .iter()
        .filter_map(|id| cluster.index_of(id))
        .collect()
}

/// What a node has sent for one purpose, with the packets' headers.
fn sent(node: &Node, purpose: Purpose) -> u64 {
    node.stats().traffic[&purpose].sent
}

/// The same for all players and keepers together.
fn sent_by_all(cluster: &Cluster, purpose: Purpose) -> u64 {
    cluster.live().into_iter().map(|(_, node)| node).chain(cluster.keepers()).map(|node| sent(&node, purpose)).sum()
}

/// Kills the member that leads, and waits for another.
async fn lose_the_leader(cluster: &Cluster) -> usize {
    let leader = cluster.leader().unwrap();
    cluster.kill_member(leader).await;
    until("another leads", async || cluster.leader().is_some()).await;
    leader
}

fn noise(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    random().fill(&mut bytes[..]);
    bytes.into()
}

/// A record as a client that skips the SDK's checks would sign it.
async fn craft(node: &Node, uri: &str, value: &str, header: wire::Header) -> Record {
    let peer = peer(node);
    let version = header.version.or_else(|| Some(peer.calls.signing.stamp(None).into()));
    let header = wire::Header {
        version,
        size: value.len() as u64,
        home: peer.placement.ledgers.group().map(|group| group.home()),
        ..header
    };
    peer.calls
        .signing
        .sign(Draft::new(name(uri), header, Some(Bytes::copy_from_slice(value.as_bytes()))))
        .await
        .unwrap()
}

/// Sends a record straight to one node, for its overlay tier.
async fn push(from: &Node, to: &Node, record: &Record) -> amphora::Result<wire::Reply> {
    let shard = peer(from).session.world().overlay_shard(record.name());
    let put = wire::request::Op::Put(wire::Put { record: Some(record.to_wire()), ..Default::default() });
    peer(from)
        .asking
        .links
        .ask(
            peer(to).session.id(),
            amphora::testing::net::Lane::Play,
            wire::Request { shards: vec![shard.to_wire(0)], op: Some(put) },
        )
        .await
}

/// An endpoint that has not enrolled, and does whatever a test makes it.
async fn stranger(cluster: &Cluster, key: &Keypair, tasks: &Tasks) -> Endpoint {
    amphora::testing::stranger(cluster.token().parse::<OperatorToken>().unwrap().key.id(), key, tasks).await.unwrap()
}

#[track_caller]
fn is_refused<T: std::fmt::Debug>(result: amphora::Result<T>, code: &str, cause: &str) {
    let error = result.unwrap_err();
    assert!(error.code() == code && error.to_string().contains(cause), "{error:?} is not {code} for {cause:?}");
}

fn random() -> SmallRng {
    SmallRng::seed_from_u64(seed())
}

fn anywhere(random: &mut SmallRng) -> Position {
    Position::new(random.random_range(0.0..=1000.0), random.random_range(0.0..=1000.0))
}
