//! Two nodes on SQLite files, as what they hold grows tenfold.

use std::time::{Duration, Instant};

use amphora::testing::{Cluster, Layout, peer, until};
use amphora::{Node, Position};
use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::process::processor_time;
use crate::report::Table;
use crate::scenarios::median;
use crate::{Options, Run, faults, oracle};

const SIZES: [usize; 2] = [100_000, 1_000_000];
const VALUE: &[u8] = &[7; 100];
const CALLS: usize = 500;
/// Each node has one round of repair a second.
const IDLE: Duration = Duration::from_secs(5);

/// The median time of a call on random objects, in microseconds.
async fn timed(objects: usize, random: &mut SmallRng, call: impl AsyncFn(String) -> Result<()>) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..CALLS {
        let (name, began) = (oracle::name(random.random_range(0..objects)), Instant::now());
        call(name).await?;
        times.push(began.elapsed().as_secs_f64() * 1e6);
    }
    Ok(median(times))
}

async fn at_rest(cluster: &Cluster) -> Result<Node> {
    until(faults::HEALING, async || cluster.check_groups()).await.map_err(anyhow::Error::msg)?;
    cluster.node(0).context("the first player is down")
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let cluster = Cluster::start(Layout {
        world: "write_rate = 1000000".into(),
        disk: true,
        seed: options.seed,
        ..Layout::default()
    })
    .await?;
    cluster.join_all([Position::default(); 2]).await?;
    let mut table = Table::new(
        "values of 100 bytes, in both tiers",
        &[
            "objects",
            "fast read, µs",
            "safe write, µs",
            "idle repair round, ms of CPU",
            "restart, ms",
            "copies sent at restart",
        ],
    );
    let (mut random, mut written) = (SmallRng::seed_from_u64(options.seed), 0);
    for objects in SIZES {
        let node = at_rest(&cluster).await?;
        stream::iter(written..objects)
            .map(|object| node.put(oracle::name(object), VALUE).into_future())
            .buffer_unordered(1024)
            .try_for_each(async |_| Ok(()))
            .await?;
        peer(&node).calls.writer.finish().await;
        written = objects;
        eprintln!("{objects} objects");
        let read = timed(objects, &mut random, async |name| {
            node.get(name).await?.filter(|found| found.value() == VALUE).map(drop).context("a read gave a wrong value")
        })
        .await?;
        let write = timed(objects, &mut random, async |name| Ok(node.put(name, VALUE).safe().await.map(drop)?)).await?;
        let before = processor_time(std::process::id())?;
        tokio::time::sleep(IDLE).await;
        let round = processor_time(std::process::id())?.saturating_sub(before).as_secs_f64() * 1000.0
            / IDLE.as_secs_f64()
            / 2.0;

        cluster.leave(1).await;
        let began = Instant::now();
        let returned = cluster.restart(1).await?;
        until(faults::HEALING, async || {
            peer(&returned).placement.standing.is_caught_up().then_some(()).ok_or("it did not catch up".into())
        })
        .await
        .map_err(anyhow::Error::msg)?;
        table.row(json!([
            objects,
            read,
            write,
            round,
            began.elapsed().as_secs_f64() * 1000.0,
            returned.stats().repaired
        ]));
    }
    Ok(Run { title: "more objects".into(), tables: vec![table], ..Run::default() })
}
