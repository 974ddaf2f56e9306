//! `age`: a world outlives all its objects and players again and again, and what it costs must level off.
//!
//! Each turnover is an evening, after which every machine's clock skips a night.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use amphora::testing::{Cluster, Layout, Machine, until};
use amphora::{Node, Position};
use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::sleep;

use crate::process::memory;
use crate::recorder::Recorder;
use crate::report::Table;
use crate::{Options, Run, faults, oracle};

const WORLD: &str = "forget_after = 3600\nupload_timeout = 2";
const NIGHT: Duration = Duration::from_secs(20 * 3600);
const TURNOVERS: usize = 12;
/// The objects of one evening. One in ten is guarded, and one in a hundred large.
const OBJECTS: usize = 2000;
const LARGE: usize = 40_000;
/// The last third of the turnovers may cost this much more than the middle third.
const TOLERANCE: f64 = 1.25;
/// Idle spells that are measured in the larger world.
const SPELLS: usize = 7;
const COSTS: [&str; 5] = [
    "copies at the keeper",
    "keeper's disk, MB",
    "directory's disk, MB",
    "memory of all nodes, MiB",
    "idle, bytes a second from each",
];

fn name(object: usize) -> String {
    if object % 10 == 1 { format!("/guarded{}", oracle::name(object)) } else { oracle::name(object) }
}

fn value(object: usize) -> Vec<u8> {
    oracle::value(object, 0).repeat(if object.is_multiple_of(100) { LARGE / 1000 } else { 1 })
}

/// The megabytes of the files in a folder, apart from those in its subfolders.
fn megabytes(folder: &Path) -> Result<f64> {
    let sizes = std::fs::read_dir(folder)?
        .map(|file| Ok(Some(file?.metadata()?).filter(|file| file.is_file()).map_or(0, |file| file.len())));
    Ok(sizes.sum::<Result<u64>>()? as f64 / 1e6)
}

struct Ageing {
    cluster: Cluster,
    recorder: Recorder,
    idle: Duration,
}

impl Ageing {
    fn players(&self) -> Vec<Node> {
        self.cluster.live().into_iter().map(|(_, node)| node).collect()
    }

    fn keeper(&self) -> Result<Node> {
        self.cluster.keepers().pop().context("the keeper has stopped")
    }

    /// Has the players take turns to do something with each object.
    async fn each(&self, objects: Range<usize>, work: impl AsyncFn(&Node, usize) -> Result<()>) -> Result<()> {
        let players = self.players();
        let calls = stream::iter(objects).map(|object| work(&players[object % players.len()], object));
        calls.buffer_unordered(32).try_collect().await
    }

    async fn write(&self, objects: Range<usize>) -> Result<()> {
        let write = async |node: &Node, object: usize| {
            let put = node.put(name(object), value(object)).at((object * 7 % 1000) as f64, (object * 37 % 991) as f64);
            Ok(put.safe().await.map(drop)?)
        };
        self.each(objects, write).await
    }

    async fn replace_players(&self) -> Result<()> {
        for (player, _) in self.cluster.live() {
            self.cluster.join(Position::new(500.0, 500.0)).await?;
            self.cluster.leave(player).await;
            std::fs::remove_dir_all(self.cluster.folder(player))?;
        }
        Ok(())
    }

    /// Lets a night pass, and waits until the keeper has nothing but these objects.
    async fn rest(&self, live: &Range<usize>) -> Result<()> {
        self.cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
        // A deletion counts as seen from the next whole second.
        sleep(Duration::from_secs(2)).await;
        self.cluster.skip(NIGHT);
        let (keeper, wanted) = (self.keeper()?, (live.len() as u64, live.len() as u64 / 100));
        let forgotten = until(2 * faults::HEALING, async || {
            let held = Some(keeper.stats()).map(|stats| (stats.overlay_copies, stats.segments));
            (held == Some(wanted))
                .then_some(())
                .ok_or_else(|| format!("the keeper has {held:?} names and segments, not {wanted:?}"))
        });
        forgotten.await.unwrap_or_else(|amiss| self.recorder.broke(amiss));
        self.cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)
    }

    async fn check(&self, objects: Range<usize>, live: &Range<usize>) -> Result<()> {
        let check = async |node: &Node, object: usize| {
            let found = node.get(name(object)).safe().await?.map(|found| found.value().to_vec());
            let complaint =
                || format!("{} is {}", name(object), if found.is_some() { "back, or wrong" } else { "lost" });
            self.recorder.require(found == live.contains(&object).then(|| value(object)), complaint);
            Ok(())
        };
        self.each(objects, check).await
    }

    async fn costs(&self) -> Result<[f64; 5]> {
        let (nodes, folder) =
            ([self.players(), vec![self.keeper()?]].concat(), self.cluster.folder_of(Machine::Member(0)));
        let sent =
            || nodes.iter().flat_map(|node| node.stats().traffic.into_values()).map(|flow| flow.sent).sum::<u64>();
        let (before, began) = (sent(), Instant::now());
        sleep(self.idle).await;
        let idle = (sent() - before) as f64 / began.elapsed().as_secs_f64() / nodes.len() as f64;
        let copies = self.keeper()?.stats().overlay_copies as f64;
        Ok([
            copies,
            megabytes(&folder.join("keeper"))?,
            megabytes(&folder)?,
            memory(std::process::id(), "VmRSS")?,
            idle,
        ])
    }
}

fn row(title: impl ToString, costs: [f64; 5]) -> serde_json::Value {
    [json!(title.to_string())].into_iter().chain(costs.map(|cost| json!(cost))).collect()
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let players = options.nodes_or(8);
    let layout = Layout { world: WORLD.into(), keeper: true, disk: true, seed: options.seed, ..Layout::default() };
    let recorder = Recorder::new(format!("{players} players and {OBJECTS} objects, all replaced {TURNOVERS} times"));
    let world = Ageing { cluster: Cluster::start(layout).await?, recorder, idle: options.duration_or(8) };
    world.cluster.join_all(vec![Position::new(500.0, 500.0); players]).await?;
    let (mut live, mut costs) = (0..OBJECTS, Vec::new());
    world.write(live.clone()).await?;
    for turnover in 1..=TURNOVERS {
        let old = std::mem::replace(&mut live, turnover * OBJECTS..(turnover + 1) * OBJECTS);
        world.write(live.clone()).await?;
        world.each(old.clone(), async |node, object| Ok(node.delete(name(object)).safe().await.map(drop)?)).await?;
        world.replace_players().await?;
        world.rest(&live).await?;
        world.check(old.start..live.end, &live).await?;
        costs.push(world.costs().await?);
        eprintln!("turnover {turnover}: {:.1?}", costs[turnover - 1]);
    }
    let mut table = Table::new("after each turnover", &[&["turnover"], &COSTS[..]].concat());
    (1..).zip(&costs).for_each(|(turnover, costs)| table.row(row(turnover, *costs)));
    let typical = |third: usize, cost: usize| {
        super::median(costs[third * TURNOVERS / 3..][..TURNOVERS / 3].iter().map(|costs| costs[cost]).collect())
    };
    for (cost, what) in COSTS.iter().enumerate() {
        let (middle, last) = (typical(1, cost), typical(2, cost));
        world.recorder.require(last <= TOLERANCE * middle, || format!("{what} went from {middle:.1} to {last:.1}"));
    }

    let grown = live.start..live.start + 10 * OBJECTS;
    world.write(live.end..grown.end).await?;
    world.rest(&grown).await?;
    // After a night the super-peer compares its group with its tiles, once and at its own time. So this is a median too.
    let mut spells = Vec::new();
    for _ in 0..SPELLS {
        spells.push(world.costs().await?);
        eprintln!("ten times the objects: {:.1?}", spells[spells.len() - 1]);
    }
    spells.sort_by(|a, b| a[4].total_cmp(&b[4]));
    let (larger, before) = (spells[SPELLS / 2], typical(2, 4));
    table.row(row("ten times the objects", larger));
    world.recorder.require(larger[4] <= 2.0 * before, || {
        format!("idle traffic went from {before:.0} to {:.0} with the objects", larger[4])
    });
    Ok(Run { tables: vec![table], ..world.recorder.finish() })
}
