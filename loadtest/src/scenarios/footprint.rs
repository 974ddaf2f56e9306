//! `footprint`: what a node costs its player, in a group of 25 processes.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use amphora::Node;
use amphora::polled::Client;
use amphora::testing::peer;
use anyhow::{Context, Result};
use serde_json::json;
use tokio::time::sleep;

use super::{median, verdict};
use crate::process::{Process, ProcessWorld, memory, processor_time};
use crate::report::Table;
use crate::{Options, Run, oracle};

const ROUNDS: usize = 3;
/// The paper's load: 100 requests a second among 50 nodes, half of them writes.
const CALLS_PER_NODE: f64 = 2.0;
const WRITES: usize = 1000;
const POLLS: u32 = 1_000_000;
const FRAME: f64 = 1.0 / 60.0;
/// Loopback counts an Ethernet header that no packet on it has need of.
const ETHERNET: f64 = 14.0;

/// All bytes sent on loopback so far, IP headers included. So nothing else may be using it.
fn wire_bytes() -> Result<f64> {
    let read = |name: &str| {
        std::fs::read_to_string(format!("/sys/class/net/lo/statistics/{name}"))
            .context("counting bytes on the wire needs Linux's /sys")
    };
    Ok(read("tx_bytes")?.trim().parse::<f64>()? - ETHERNET * read("tx_packets")?.trim().parse::<f64>()?)
}

/// Each process's share of a core, and the bytes a second on the wire for each, while `load` runs.
async fn observe(peers: &[Process], nodes: usize, load: impl Future<Output = Result<()>>) -> Result<(Vec<f64>, f64)> {
    let times = || peers.iter().map(|peer| processor_time(peer.id())).collect::<Result<Vec<_>>>();
    let (before, bytes, began) = (times()?, wire_bytes()?, Instant::now());
    load.await?;
    let seconds = began.elapsed().as_secs_f64();
    Ok((
        times()?
            .iter()
            .zip(before)
            .map(|(after, before)| 100.0 * after.saturating_sub(before).as_secs_f64() / seconds)
            .collect(),
        (wire_bytes()? - bytes) / seconds / nodes as f64,
    ))
}

/// Bytes on the wire, over the value's bytes times the nodes that it is sent to.
async fn overhead(node: &Node, first: usize, idle: f64) -> Result<f64> {
    let (bytes, began, mut copies) = (wire_bytes()?, Instant::now(), 0);
    for object in first..first + WRITES {
        node.put(oracle::name(object), oracle::value(object, 0)).safe().await?;
        let (name, world) = (oracle::name(object).parse()?, peer(node).session.world());
        let shards = [
            Some(world.overlay_shard(&name)),
            node.status().group.map(|group| amphora::testing::proto::Shard::bucket(group, &name)),
        ];
        copies += shards
            .into_iter()
            .flatten()
            .flat_map(|shard| peer(node).inspector().holders(shard))
            .filter(|holder| *holder != peer(node).session.id())
            .collect::<HashSet<_>>()
            .len();
    }
    peer(node).calls.writer.finish().await;
    Ok((wire_bytes()? - bytes - idle * began.elapsed().as_secs_f64()) / (1024 * copies) as f64)
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (members, length) = (options.nodes_or(25).clamp(3, 25), options.duration_or(10));
    let world = ProcessWorld::start(&std::env::current_exe()?, "", &["--no-keeper"])?;
    let peers = (2..members)
        .map(|_| Process::start(&world.program, &["peer", "--invite", world.directory.invite()]))
        .collect::<Result<Vec<_>>>()?;
    let (mut polled, node) = (
        Client::start(Node::builder(world.directory.invite()))?,
        Node::builder(world.directory.invite()).join().await?,
    );
    // Lets the lookups of the joins end.
    sleep(length / 2).await;
    let (mut idle, mut polls, mut overheads) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        idle.push(observe(&peers, members, futures::FutureExt::map(sleep(length), Ok)).await?);
    }
    let resident = peers.iter().map(|peer| memory(peer.id(), "VmRSS")).collect::<Result<Vec<_>>>()?;
    let idle_bytes = median(idle.iter().map(|(_, bytes)| *bytes).collect());
    for round in 0..ROUNDS {
        polled.poll();
        let began = Instant::now();
        (0..POLLS).for_each(|_| drop(std::hint::black_box(polled.poll())));
        polls.push(100.0 * (began.elapsed() / POLLS).as_secs_f64() / FRAME);
        overheads.push(overhead(&node, round * WRITES, idle_bytes * members as f64).await?);
    }
    let play = async {
        let mut ticks = tokio::time::interval(Duration::from_secs_f64(1.0 / CALLS_PER_NODE / members as f64));
        for call in 0..(length.as_secs_f64() * CALLS_PER_NODE) as usize * members {
            ticks.tick().await;
            match call % 2 {
                0 => drop(node.put(oracle::name(call), oracle::value(call, 1)).at(500.0, 500.0).safe().await?),
                _ => drop(node.get(oracle::name(call)).safe().await?),
            }
        }
        Ok(())
    };
    let (_, busy_bytes) = observe(&peers, members, play).await?;

    let mut table = Table::new("the median of three rounds", &["cost", "figure", "at most", ""]);
    let mut add =
        |what: &str, figure: f64, limit: f64| table.row(json!([what, figure, limit, verdict(figure <= limit)]));
    add("idle peer, % of a core", median(idle.iter().map(|(cores, _)| median(cores[1..].to_vec())).collect()), 1.0);
    add("idle super-peer, % of a core", median(idle.iter().map(|(cores, _)| cores[0]).collect()), 1.0);
    add("idle, bytes a second on the wire, mean of all nodes", idle_bytes, 1500.0);
    add("idle, MiB resident, the largest", resident.into_iter().fold(0.0, f64::max), 50.0);
    add("an empty poll, % of a 60 Hz frame", median(polls), 0.1);
    add("bytes on the wire for a write, over its value times its copies", median(overheads), 1.6);
    let mut run = Run { title: format!("{members} players in one group"), tables: vec![table], ..Run::default() };
    run.figure(
        "bytes a second on the wire for each peer at the paper's load, all calls safe (Nomad: 16,550 to 22,900)",
        busy_bytes,
    );
    Ok(run)
}
