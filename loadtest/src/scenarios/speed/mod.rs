//! `speed`: throughput beside Redis, etcd and a bare HTTP server, in alternating rounds.
//!
//! Three peers run as processes of their own, and this process has the node that makes the calls.
//! Every value that is read is compared with what was written.

mod comparison;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use amphora::testing::{overlay_holders, peer, until};
use amphora::{Bytes, Node, Operator};
use anyhow::{Context, Result, ensure};
use comparison::{Comparison, Round, repeat};
use tokio::task::JoinSet;

use crate::process::{Process, ProcessWorld};
use crate::rivals::{self, Etcd, Redis};
use crate::{Options, Run, faults, oracle};

const IN_FLIGHT: usize = 64;
/// In one world.
const ROUNDS: usize = 3;
const SMALL: usize = 1024;
const OBJECTS: usize = 100_000;
const WRITES: usize = 40_000;
const SWAPS: usize = 12_800;
const BULK_BYTES: usize = 100_000_000;

/// Shares the numbers below `count` among the workers.
#[derive(Clone)]
struct Work(Arc<AtomicUsize>, usize);

impl Iterator for Work {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        Some(self.0.fetch_add(1, Ordering::Relaxed)).filter(|number| *number < self.1)
    }
}

/// A value for each object. No two are alike, or a node would fetch only the first of the large ones.
#[derive(Clone)]
struct Values {
    noise: Bytes,
    size: usize,
}

impl Values {
    fn new(size: usize, objects: usize) -> Self {
        Self { noise: rand::random_iter::<u8>().take(size + objects).collect::<Vec<_>>().into(), size }
    }

    fn of(&self, object: usize) -> Bytes {
        self.noise.slice(object..object + self.size)
    }
}

/// Runs 64 workers through `count` calls, and returns the calls a second.
async fn rate<F: Future<Output = Result<()>> + Send + 'static>(
    count: usize,
    mut worker: impl AsyncFnMut(Work) -> Result<F>,
) -> Result<f64> {
    let (work, mut ready) = (Work(Arc::default(), count), Vec::new());
    for _ in 0..IN_FLIGHT {
        ready.push(worker(work.clone()).await?);
    }
    let began = Instant::now();
    ready.into_iter().collect::<JoinSet<_>>().join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(count as f64 / began.elapsed().as_secs_f64())
}

/// A world with three copies, and this process's player in it.
struct Ours {
    node: Node,
    peers: Vec<Process>,
    _members: Vec<Process>,
    world: ProcessWorld,
}

impl Ours {
    async fn start(members: usize) -> Result<Self> {
        let world =
            ProcessWorld::start(&std::env::current_exe()?, "replicas = 3\nwrite_rate = 1000000", &["--no-keeper"])?;
        let members = (1..members)
            .map(|member| world.member(&format!("member-{member}"), &["--no-keeper"]))
            .collect::<Result<_>>()?;
        // It joins first and so leads, which leaves all the group's copies to the other processes.
        // Like their rivals, the nodes keep all that they are sent.
        let node = Node::builder(world.directory.invite()).space(1 << 30).download_limit(u64::MAX).join().await?;
        let peers =
            (0..3).map(|_| world.peer(&["--space", "1GiB", "--download-limit", "none"])).collect::<Result<_>>()?;
        let whole = async || {
            (node.status().population == 4 && node.map().await.is_ok_and(|map| map.groups[0].copies == 3))
                .then_some(())
                .ok_or("the world did not form".into())
        };
        until(faults::HEALING, whole).await.map_err(anyhow::Error::msg)?;
        Ok(Self { node, peers, _members: members, world })
    }

    /// A node that holds nothing, and has cached no value and no signature.
    async fn stranger(&self) -> Result<Operator> {
        Ok(Operator::connect(&std::fs::read_to_string(self.world.path("directory/operator.token"))?).await?)
    }

    /// Safe writes a second, timed until every holder has its copy.
    async fn put(&self, first: usize, count: usize, values: &Values) -> Result<f64> {
        let began = Instant::now();
        rate(count, async |work| {
            let (node, values) = (self.node.clone(), values.clone());
            Ok(async move {
                for number in work {
                    node.put(oracle::name(first + number), values.of(first + number)).safe().await?;
                }
                Ok(())
            })
        })
        .await?;
        peer(&self.node).calls.writer.finish().await;
        Ok(count as f64 / began.elapsed().as_secs_f64())
    }
}

async fn get(node: &Node, objects: Vec<usize>, values: &Values) -> Result<f64> {
    let objects = Arc::new(objects);
    rate(objects.len(), async |work| {
        let (node, objects, values) = (node.clone(), objects.clone(), values.clone());
        Ok(async move {
            for number in work {
                ensure!(
                    node.get(oracle::name(objects[number]))
                        .await?
                        .is_some_and(|found| found.value() == values.of(objects[number])),
                    "a read gave a wrong value"
                );
            }
            Ok(())
        })
    })
    .await
}

async fn redis_calls(redis: &Redis, first: usize, count: usize, values: &Values, writing: bool) -> Result<f64> {
    rate(count, async |work| {
        let (mut connection, values) = (redis.connect().await?, values.clone());
        Ok(async move {
            for (key, value) in work.map(|number| (Redis::key(first + number), values.of(first + number))) {
                if writing {
                    connection.set(&key, &value).await?
                } else {
                    ensure!(connection.get(&key).await? == value, "Redis gave a wrong value")
                }
            }
            Ok(())
        })
    })
    .await
}

/// From another node beside plain and pipelined Redis, and of its own copy.
async fn reads() -> Result<[Vec<Round>; 3]> {
    let (ours, redis, value) = (Ours::start(1).await?, Redis::start().await?, Values::new(SMALL, OBJECTS));
    ours.put(0, OBJECTS, &value).await?;
    redis_calls(&redis, 0, OBJECTS, &value, true).await?;
    let id = ours.node.status().node;
    let (mut objects, mut rounds): (Vec<_>, _) = ((0..OBJECTS).collect(), Vec::new());
    rand::seq::SliceRandom::shuffle(&mut objects[..], &mut rand::rng());
    let own: Vec<_> = objects
        .iter()
        .copied()
        .filter(|object| {
            oracle::name(*object).parse().is_ok_and(|name| overlay_holders(&ours.node, &name).contains(&id))
        })
        .collect();
    for _ in 0..ROUNDS {
        let remote = get(ours.stranger().await?.node(), objects.clone(), &value).await?;
        rounds.push([
            remote,
            redis.gets(OBJECTS, 2 * OBJECTS, 1).await?,
            get(&ours.node, own.clone(), &value).await?,
            redis.gets(OBJECTS, 5 * OBJECTS, IN_FLIGHT).await?,
        ]);
    }
    Ok([(0, 1), (0, 3), (2, 1)].map(|(own, rival)| rounds.iter().map(|round| (round[own], round[rival])).collect()))
}

async fn writes() -> Result<[Vec<Round>; 1]> {
    let (ours, redis, value, mut rounds) =
        (Ours::start(1).await?, Redis::start().await?, Values::new(SMALL, ROUNDS * WRITES), Vec::new());
    for first in (0..ROUNDS).map(|round| round * WRITES) {
        rounds.push((ours.put(first, WRITES, &value).await?, redis_calls(&redis, first, WRITES, &value, true).await?));
    }
    Ok([rounds])
}

async fn swaps() -> Result<[Vec<Round>; 1]> {
    let (ours, etcd, mut rounds) = (Ours::start(3).await?, Arc::new(Etcd::start().await?), Vec::new());
    let key = || format!("/guarded/{}", rand::random::<u64>());
    for _ in 0..ROUNDS {
        let own = rate(SWAPS, async |work| {
            let (node, key, value) = (ours.node.clone(), key(), oracle::value(0, 0));
            let mut version = node.put(&key, "").await?.version;
            Ok(async move {
                for _ in work {
                    version = node.put(&key, value.clone()).if_version(version).await?.version;
                }
                Ok(())
            })
        });
        let own = own.await?;
        peer(&ours.node).calls.writer.finish().await;
        let rival = rate(SWAPS, async |work| {
            let (etcd, key, value) = (etcd.clone(), key(), oracle::value(0, 0));
            let mut revision = etcd.swap(&key, 0, Bytes::new()).await?;
            Ok(async move {
                for _ in work {
                    revision = etcd.swap(&key, revision, value.clone()).await?;
                }
                Ok(())
            })
        });
        rounds.push((own, rival.await?));
    }
    Ok([rounds])
}

async fn bulk(size: usize) -> Result<[Vec<Round>; 1]> {
    let (ours, redis, count, mut rounds) =
        (Ours::start(1).await?, Redis::start().await?, BULK_BYTES / size, Vec::new());
    let value = Values::new(size, ROUNDS * count);
    let both_ways = |writes: f64, reads: f64| 2.0 * size as f64 / 1e6 / (1.0 / writes + 1.0 / reads);
    for first in (0..ROUNDS).map(|round| round * count) {
        let own = both_ways(
            ours.put(first, count, &value).await?,
            get(ours.stranger().await?.node(), (first..first + count).collect(), &value).await?,
        );
        rounds.push((
            own,
            both_ways(
                redis_calls(&redis, first, count, &value, true).await?,
                redis_calls(&redis, first, count, &value, false).await?,
            ),
        ));
    }
    Ok([rounds])
}

async fn gateway() -> Result<[Vec<Round>; 1]> {
    let (ours, value, mut rounds) = (Ours::start(1).await?, oracle::value(0, 0), Vec::new());
    ours.put(0, WRITES, &Values::new(SMALL, WRITES)).await?;
    let script = ours.world.path("names.lua");
    let requests = format!(
        "local all, at = {{}}, 0\nfunction init() for n = 1, {WRITES} do all[n] = wrk.format(nil, '/v1/objects/load/' .. (n - 1)) end end\n"
    );
    std::fs::write(&script, requests + "function request() at = at % #all + 1; return all[at] end\n")?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let (bare, mut server) = (format!("http://{}", listener.local_addr()?), JoinSet::new());
    let router = axum::Router::new().route("/v1/objects/{*name}", axum::routing::get(async move || value));
    server.spawn(
        axum::serve(
            axum::serve::ListenerExt::tap_io(listener, |stream| _ = stream.set_nodelay(true)),
            router.into_make_service(),
        )
        .into_future(),
    );
    let wrk = async |url: &str| {
        let report = rivals::output("wrk", &["-t1", "-c64", "-d2s", "-s", &script, url]).await?;
        ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "some requests failed: {report}");
        report
            .lines()
            .find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse::<f64>().ok())
            .context("wrk gave no figure")
    };
    for _ in 0..ROUNDS {
        rounds.push((wrk(ours.peers[0].url(0)).await?, wrk(&bare).await?));
    }
    Ok([rounds])
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let needs = [
        ("read", "redis-benchmark", "redis-server"),
        ("read", "redis-server", "redis-server"),
        ("write", "redis-server", "redis-server"),
        ("bulk", "redis-server", "redis-server"),
        ("guarded", "etcd", "etcd-server"),
        ("gateway", "wrk", "wrk"),
    ];
    needs
        .iter()
        .filter(|(part, ..)| options.includes(part))
        .try_for_each(|(_, program, package)| rivals::require(program, package))?;
    let (mut table, calls) =
        (Comparison::table(), |ours, theirs, target| Comparison::new(ours, theirs, "calls/s", target));
    if options.includes("read") {
        let comparisons = [
            calls("fast read from another node", "Redis GET", Some(1.0)),
            calls("fast read from another node", "Redis GET, pipelined by 64", None),
            calls("fast read of its own copy", "Redis GET", Some(4.0)),
        ];
        repeat(&mut table, comparisons, reads).await?;
    }
    if options.includes("write") {
        repeat(&mut table, [calls("safe write", "Redis SET and WAIT 1", Some(0.5))], writes).await?;
    }
    if options.includes("guarded") {
        repeat(&mut table, [calls("guarded compare-and-swap", "etcd transaction", Some(1.2))], swaps).await?;
    }
    if options.includes("bulk") {
        for (size, ours) in
            [(100_000, "100 MB in and out, objects of 100 KB"), (5_000_000, "100 MB in and out, objects of 5 MB")]
        {
            let comparison = Comparison::new(ours, "Redis with two replicas", "MB/s", Some(0.5));
            repeat(&mut table, [comparison], async || bulk(size).await).await?;
        }
    }
    if options.includes("gateway") {
        repeat(&mut table, [calls("GET through the gateway", "an empty axum handler", Some(0.5))], gateway).await?;
    }
    let build = if cfg!(debug_assertions) { "; a debug build, so the ratios mean little" } else { "" };
    Ok(Run {
        title: format!("3 copies, 1 KiB, {IN_FLIGHT} requests in flight{build}"),
        tables: vec![table],
        ..Run::default()
    })
}
