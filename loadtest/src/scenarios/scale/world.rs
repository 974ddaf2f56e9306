//! A player on a home connection comes to a world that only its host has, as that world grows tenfold.

use std::time::Instant;

use amphora::testing::{Cluster, Layout, peer, until};
use amphora::{Area, Change, Position};
use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use crate::report::Table;
use crate::scenarios::{median, verdict};
use crate::{Options, Run, faults, oracle};

const SIZES: [usize; 2] = [100_000, 1_000_000];
/// There is one object to each unit of area, so about 110 are in sight.
const SIGHT: f64 = 6.0;
const VISITS: usize = 5;
const SECONDS: f64 = 2.0;

/// Row by row, so that the world grows in extent and not in density.
fn place(object: usize) -> Position {
    Position::new((object % 1000) as f64, (object / 1000) as f64)
}

/// The seconds until a new player has joined, and until it has every object in sight.
async fn visit(cluster: &Cluster, at: Position, objects: usize) -> Result<[f64; 2]> {
    let began = Instant::now();
    let player = cluster.join(at).await?;
    let (node, joined) = (cluster.node(player).context("the player has stopped")?, began.elapsed());
    let (mut watch, mut seen) = (node.watch_area(Area::around(at.x, at.y, SIGHT)).await?, 0);
    while let Some(change) = tokio::time::timeout(faults::HEALING, watch.next()).await? {
        match change {
            Change::Put { value, .. } => {
                seen += usize::from(value.is_some_and(|value| oracle::identify(&value).is_some()))
            }
            _ => break,
        }
    }
    let (read, in_sight) =
        (began.elapsed(), (0..objects).filter(|object| place(*object).distance(at) <= SIGHT).count());
    ensure!(seen == in_sight, "a player saw {seen} of the {in_sight} objects in sight");
    cluster.leave(player).await;
    until(faults::HEALING, async || cluster.check_groups()).await.map_err(anyhow::Error::msg)?;
    Ok([joined, read].map(|time| time.as_secs_f64()))
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let layout = Layout { world: "write_rate = 1000000".into(), keeper: true, seed: options.seed, ..Layout::default() };
    let cluster = Cluster::start(layout).await?;
    let host = cluster.keepers().pop().context("the keeper has stopped")?;
    let columns = ["objects", "seconds to join", "to have read its surroundings", "the slowest", "at most", ""];
    let (mut table, mut written) = (Table::new("values of 1 KiB; the median of five players", &columns), 0);
    for objects in SIZES {
        cluster.net.set_bandwidth(None);
        let put =
            |object| host.put(oracle::name(object), oracle::value(object, 0)).at(place(object).x, place(object).y);
        stream::iter(written..objects)
            .map(|object| put(object).into_future())
            .buffer_unordered(1024)
            .try_for_each(async |_| Ok(()))
            .await?;
        peer(&host).calls.writer.finish().await;
        written = objects;
        eprintln!("{objects} objects");
        Options { uplink: options.uplink.or(Some(5)), ..options.clone() }.shape(&cluster.net);
        let mut visits = Vec::new();
        for turn in 1..=VISITS {
            visits.push(visit(&cluster, Position::new(150.5 * turn as f64, 50.5), objects).await?);
        }
        let [joined, read] = [0, 1].map(|step| median(visits.iter().map(|times| times[step]).collect()));
        let slowest = visits.iter().map(|times| times[1]).fold(0.0, f64::max);
        table.row(json!([objects, joined, read, slowest, SECONDS, verdict(read <= SECONDS)]));
    }
    Ok(Run { title: "a larger world".into(), tables: vec![table], ..Run::default() })
}
