//! What the tests of whole worlds share, here and in `sim/tests`.
#![allow(missing_docs)]

use std::collections::BTreeMap;
pub use std::time::Duration;

pub use amphora::testing::net::{Endpoint, Tasks};
pub use amphora::testing::proto::{Draft, Keypair, OperatorToken, Record, Version, wire};
pub use amphora::testing::{Cluster, Layout, peer};
pub use amphora::{Bytes, Name, Node, Position, Purpose, ReadMode};
use amphora::{Change, Watch};
pub use rand::rngs::SmallRng;
pub use rand::{RngExt, SeedableRng};

/// Only ever reached by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(40);
pub const MODES: [ReadMode; 3] = [ReadMode::Fast, ReadMode::Parallel, ReadMode::Safe];

/// A fixed seed, printed so that a failure can be replayed; `SEED` picks another.
pub fn seed() -> u64 {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    seed
}

pub fn layout(world: &str) -> Layout {
    let _ = tracing_subscriber::fmt()
        .with_env_filter(std::env::var("AMPHORA_LOG").unwrap_or("off".into()))
        .with_test_writer()
        .try_init();
    Layout { world: world.into(), seed: seed(), in_memory: crate::IN_MEMORY, ..Layout::default() }
}

/// A settled world whose players stand on one spot.
pub async fn start(layout: Layout, players: usize) -> Cluster {
    start_at(layout, vec![Position::new(500.0, 500.0); players]).await
}

/// Players join one by one, so the first leads and the second is its heir.
pub async fn start_at(layout: Layout, positions: Vec<Position>) -> Cluster {
    let cluster = Cluster::start(layout).await.unwrap();
    for at in positions {
        cluster.join(at).await.unwrap();
    }
    settle(&cluster).await;
    cluster
}

pub async fn settle(cluster: &Cluster) {
    cluster.settle(PATIENCE).await.unwrap();
}

pub fn node(cluster: &Cluster, player: usize) -> Node {
    cluster.node(player).unwrap()
}

#[track_caller]
pub fn until<'a>(what: &'a str, mut holds: impl AsyncFnMut() -> bool + 'a) -> impl Future<Output = ()> + 'a {
    let at = std::panic::Location::caller();
    async move {
        amphora::testing::until(PATIENCE, async || {
            holds().await.then_some(()).ok_or_else(|| format!("{at}: never: {what}"))
        })
        .await
        .unwrap()
    }
}

pub fn name(uri: &str) -> Name {
    uri.parse().unwrap()
}

pub async fn read(node: &Node, uri: &str, mode: ReadMode) -> Option<Bytes> {
    node.get(uri).mode(mode).await.unwrap().map(|object| object.value())
}

/// Every player reads `expected` in every mode.
pub async fn all_read(cluster: &Cluster, uri: &str, expected: Option<&str>) {
    for ((_, node), mode) in cluster.live().iter().flat_map(|node| MODES.map(|mode| (node, mode))) {
        assert_eq!(
            read(node, uri, mode).await.as_deref(),
            expected.map(str::as_bytes),
            "{node:?} reads {uri} in {mode:?}"
        );
    }
}

/// The players that hold a name in the overlay.
pub fn holders(cluster: &Cluster, uri: &str) -> Vec<usize> {
    amphora::testing::overlay_holders(&cluster.live()[0].1, &name(uri))
        .iter()
        .filter_map(|id| cluster.index_of(id))
        .collect()
}

/// What a node has sent for one purpose, with the packets' headers.
pub fn sent(node: &Node, purpose: Purpose) -> u64 {
    node.stats().traffic[&purpose].sent
}

/// The same for all players and keepers together.
pub fn sent_by_all(cluster: &Cluster, purpose: Purpose) -> u64 {
    cluster.live().into_iter().map(|(_, node)| node).chain(cluster.keepers()).map(|node| sent(&node, purpose)).sum()
}

/// Kills the member that leads, and waits for another.
pub async fn lose_the_leader(cluster: &Cluster) -> usize {
    let leader = cluster.leader().unwrap();
    cluster.kill_member(leader).await;
    until("another leads", async || cluster.leader().is_some()).await;
    leader
}

pub fn noise(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    random().fill(&mut bytes[..]);
    bytes.into()
}

/// A record as a client that skips the SDK's checks would sign it.
pub async fn craft(node: &Node, uri: &str, value: &str, header: wire::Header) -> Record {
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
pub async fn push(from: &Node, to: &Node, record: &Record) -> amphora::Result<wire::Reply> {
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
pub async fn stranger(cluster: &Cluster, key: &Keypair, tasks: &Tasks) -> Endpoint {
    amphora::testing::stranger(cluster.token().parse::<OperatorToken>().unwrap().key.id(), key, tasks).await.unwrap()
}

#[track_caller]
pub fn is_refused<T: std::fmt::Debug>(result: amphora::Result<T>, code: &str, cause: &str) {
    let error = result.unwrap_err();
    assert!(error.code() == code && error.to_string().contains(cause), "{error:?} is not {code} for {cause:?}");
}

pub fn random() -> SmallRng {
    SmallRng::seed_from_u64(seed())
}

pub fn anywhere(random: &mut SmallRng) -> Position {
    Position::new(random.random_range(0.0..=1000.0), random.random_range(0.0..=1000.0))
}

/// What a game would make of a watch.
pub struct Mirror {
    watch: Watch,
    objects: BTreeMap<String, Bytes>,
    synced: bool,
    pub resets: usize,
    pub changes: usize,
}

impl Mirror {
    pub async fn of(request: amphora::WatchRequest) -> Self {
        Self { watch: request.await.unwrap(), objects: BTreeMap::new(), synced: false, resets: 0, changes: 0 }
    }

    /// Reads until the snapshot is complete and the view is exactly this.
    pub async fn comes_to(&mut self, expected: &[(&str, &str)]) {
        let expected: BTreeMap<_, _> =
            expected.iter().map(|(name, value)| (name.to_string(), Bytes::from(value.to_string()))).collect();
        while !self.synced || self.objects != expected {
            let change = tokio::time::timeout(PATIENCE, self.watch.next())
                .await
                .unwrap_or_else(|_| panic!("{:?} never became {expected:?}", self.objects));
            self.changes += 1;
            match change.unwrap() {
                Change::Put { info, value, .. } => {
                    _ = self.objects.insert(info.name().to_string(), value.unwrap_or_default())
                }
                Change::Remove { name, .. } => assert!(self.objects.remove(&name.to_string()).is_some()),
                Change::Synced => self.synced = true,
                _ => (self.objects, self.synced, self.resets) = (BTreeMap::new(), false, self.resets + 1),
            }
        }
    }
}
