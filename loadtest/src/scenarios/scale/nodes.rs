//! One world grows from 50 nodes to 500 or more, over the in-memory transport.

use std::time::Duration;

use amphora::testing::{Cluster, Layout, Query, peer, until};
use amphora::{Node, Position, ReadMode, Tier};
use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::process::memory;
use crate::report::Table;
use crate::scenarios::{median, verdict};
use crate::{Options, Run, oracle};

const FIRST: usize = 50;
/// The world is measured at each multiple of this.
const STEP: usize = 500;
const CALLS: usize = 300;
const ROUND_TRIP: Duration = Duration::from_millis(50);
const IDLE: Duration = Duration::from_secs(10);
/// Lets the links and connections that the joins made close.
const QUIET: Duration = Duration::from_secs(60);
const GROWTH: f64 = 1.25;

struct Measured {
    latency: f64,
    idle_bytes: f64,
    hops: Vec<f64>,
}

/// The median time of safe writes to the caller's own group, in milliseconds.
async fn in_group_latency(nodes: &[(usize, Node)]) -> Result<f64> {
    let write = async |call: usize| {
        let (node, began) = (&nodes[call % FIRST].1, Instant::now());
        node.put(format!("/group/{call}"), oracle::value(call, 0)).only(Tier::Group).safe().await?;
        anyhow::Ok(began.elapsed().as_secs_f64() * 1000.0)
    };
    Ok(median(stream::iter(0..CALLS).map(write).buffered(8).try_collect().await?))
}

/// The hops of reads by nodes that may never have met the holders.
async fn hops(nodes: &[(usize, Node)], random: &mut SmallRng) -> Result<Vec<f64>> {
    let read = async |(name, reader): (String, usize)| {
        nodes[0].1.put(&name, "far").only(Tier::Overlay).safe().await?;
        let tiers = amphora::testing::proto::wire::Tiers::Overlay;
        let query = Query {
            name: name.parse()?,
            mode: ReadMode::Parallel,
            tiers,
            header_only: false,
            deadline: Instant::now() + IDLE,
        };
        anyhow::Ok(f64::from(
            peer(&nodes[reader].1).calls.reads.read(&query).await?.context("a safe write was not found")?.hops,
        ))
    };
    let reads: Vec<_> = (0..CALLS)
        .map(|_| (format!("/overlay/{}", random.random::<u64>()), random.random_range(1..nodes.len())))
        .collect();
    stream::iter(reads).map(read).buffered(8).try_collect().await
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (most, mut random, base) = (
        options.nodes_or(STEP).max(FIRST),
        SmallRng::seed_from_u64(options.seed),
        memory(std::process::id(), "VmRSS")?,
    );
    let cluster = Cluster::start(Layout { in_memory: true, seed: options.seed, ..Layout::default() }).await?;
    let columns = [
        "nodes",
        "groups",
        "in-group safe write, ms",
        "idle bytes/s sent, median",
        "overlay hops, mean",
        "most",
        "connections, median",
        "most",
        "MiB for each node",
    ];
    let (mut table, mut measured) = (Table::new("calls have a round trip of 50 ms", &columns), Vec::new());
    let mut sizes: Vec<_> = [FIRST].into_iter().chain((STEP..most).step_by(STEP)).chain([most]).collect();
    sizes.dedup();
    for size in sizes {
        while cluster.live().len() < size {
            let positions: Vec<_> = (cluster.live().len()..size)
                .take(FIRST)
                .map(|_| Position::new(random.random_range(0.0..1000.0), random.random_range(0.0..1000.0)))
                .collect();
            cluster.join_all(positions).await?;
            eprintln!("{} nodes", cluster.live().len());
        }
        until(12 * IDLE, async || cluster.check_groups()).await.map_err(anyhow::Error::msg)?;
        sleep(QUIET).await;
        let nodes = cluster.live();
        let sent =
            || nodes.iter().map(|(player, _)| cluster.net.traffic(&cluster.id(*player)).sent).collect::<Vec<_>>();
        let before = sent();
        sleep(IDLE).await;
        let idle_bytes = median(
            sent()
                .into_iter()
                .zip(before)
                .map(|(after, before)| (after - before) as f64 / IDLE.as_secs_f64())
                .collect(),
        );
        let connections: Vec<_> = nodes.iter().map(|(_, node)| node.stats().connections as f64).collect();
        cluster.net.set_delay(ROUND_TRIP / 2, Duration::ZERO);
        in_group_latency(&nodes).await?;
        let latency = in_group_latency(&nodes).await?;
        cluster.net.set_delay(Duration::ZERO, Duration::ZERO);
        let now = Measured { latency, idle_bytes, hops: hops(&nodes, &mut random).await? };
        let (highest, resident) = (
            |values: &[f64]| values.iter().copied().fold(0.0, f64::max) as u64,
            (memory(std::process::id(), "VmRSS")? - base) / size as f64,
        );
        let (groups, mean_hops) =
            (peer(&nodes[0].1).session.whole_map().await?.groups.len(), now.hops.iter().sum::<f64>() / CALLS as f64);
        let row = json!([
            size,
            groups,
            latency,
            idle_bytes,
            mean_hops,
            highest(&now.hops),
            median(connections.clone()) as u64,
            highest(&connections),
            resident
        ]);
        // The next size may be more than the machine holds.
        eprintln!("measured {row}");
        table.row(row);
        measured.push(now);
    }
    let mut growth = Table::new("from the first size to the second", &["what", "ratio", "at most", ""]);
    if let [small, large, ..] = &measured[..] {
        for (what, ratio) in
            [("in-group latency", large.latency / small.latency), ("idle traffic", large.idle_bytes / small.idle_bytes)]
        {
            growth.row(json!([what, ratio, GROWTH, verdict(ratio <= GROWTH)]));
        }
    }
    let mut run = Run { title: "more nodes".into(), tables: vec![table, growth], ..Run::default() };
    run.draw(&cluster.live()[0].1).await;
    Ok(run)
}
