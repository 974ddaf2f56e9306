//! `home`: friends and their host, each on a home connection.

mod friends;

use std::sync::Arc;
use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use amphora::{Bytes, Node, ReadMode, WriteMode};
use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::json;
use tokio::time::{Instant, sleep};

use self::friends::{Cost, Friends, Habit, SPOT, WRITE};
use super::verdict;
use crate::recorder::Recorder;
use crate::report::Table;
use crate::{Options, Run, faults};

const MAP: usize = 5_000_000;
const BUILDINGS: usize = 500;
const BUILDING: usize = 8000;
const BUSY: Habit = Habit { every: Duration::from_millis(100), mode: WriteMode::Fast, watching: true };
const CALM: Habit = Habit { every: Duration::from_secs(1), mode: WriteMode::Safe, watching: false };

pub(super) async fn run(options: &Options) -> Result<Vec<Run>> {
    let (options, mut runs) = (&Options { uplink: options.uplink.or(Some(5)), ..options.clone() }, Vec::new());
    if options.includes("markers") {
        runs.push(markers(options).await?);
    }
    if options.includes("upload") {
        runs.push(upload(options).await?);
    }
    if options.includes("join") {
        runs.push(join(options).await?);
    }
    if options.includes("members") {
        runs.push(members(options).await?);
    }
    Ok(runs)
}

/// A world, and the figures that it is held to.
struct Trial {
    cluster: Arc<Cluster>,
    recorder: Arc<Recorder>,
    figures: Table,
    random: SmallRng,
}

impl Trial {
    /// Its links are perfect until [`Options::shape`].
    async fn start(title: &str, members: usize, players: usize, seed: u64) -> Result<Self> {
        let cluster = Cluster::start(Layout { members, keeper: true, seed, ..Layout::default() }).await?;
        cluster.join_all(vec![SPOT; players]).await?;
        cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
        Ok(Self {
            cluster: Arc::new(cluster),
            recorder: Arc::new(Recorder::new(title)),
            figures: Table::new(
                "targets, for eight players at 5 Mbit/s and 40 ms",
                &["figure", "measured", "at most", ""],
            ),
            random: SmallRng::seed_from_u64(seed),
        })
    }

    fn player(&self, player: usize) -> Result<Node> {
        self.cluster.node(player).context("a player has stopped")
    }

    fn noise(&mut self, length: usize) -> Bytes {
        let mut bytes = vec![0; length];
        self.random.fill_bytes(&mut bytes);
        bytes.into()
    }

    fn hold(&mut self, figure: &str, measured: f64, most: u32) {
        self.figures.row(json!([figure, measured, most, verdict(measured <= most.into())]));
    }

    fn hold_ping(&mut self, cost: &Cost, percentile: usize, most: u32) {
        self.hold(&format!("the game's ping, {percentile}th percentile, ms"), cost.ping(percentile), most);
    }

    /// Notes a call, and returns its seconds.
    async fn call<T>(&self, kind: &str, call: impl IntoFuture<Output = amphora::Result<T>>) -> f64 {
        let began = Instant::now();
        self.recorder.call(kind, began, call.await.map(drop).map_err(|error| error.to_string()));
        began.elapsed().as_secs_f64()
    }

    fn finish(self) -> Run {
        for (kind, tally) in self.recorder.tallies() {
            self.recorder.require(tally.failed == 0, || format!("{} calls to {kind} failed", tally.failed));
        }
        let mut run = self.recorder.finish();
        run.tables.push(self.figures);
        run
    }
}

async fn markers(options: &Options) -> Result<Run> {
    let (title, players) = ("markers: each writes 64 bytes ten times a second, and all watch", options.nodes_or(8));
    let mut trial = Trial::start(title, 1, players, options.seed).await?;
    options.shape(&trial.cluster.net);
    let friends = Friends::play(&trial.cluster, &trial.recorder, BUSY).await?;
    let ((), cost) = friends.during(trial.recorder.show_progress(options.duration_or(15))).await;
    drop(friends);
    let writes = trial.recorder.tallies().remove(WRITE).unwrap_or_default();
    let (count, sent) = (writes.succeeded() as f64, cost.sent.iter().sum::<u64>() + cost.sent_by_keeper);
    trial.hold("bytes for a write", sent as f64 / count, 3000);
    trial.hold("bytes a second from the busiest player", cost.most_sent() / cost.took.as_secs_f64(), 35_000);
    trial.hold("changes not seen, %", (100.0 - 100.0 * cost.changes_seen as f64 / count / players as f64).max(0.0), 2);
    trial.hold("a write, median, ms", writes.percentile(50.0), 55);
    trial.hold_ping(&cost, 95, 60);
    Ok(trial.finish())
}

async fn upload(options: &Options) -> Result<Run> {
    let mut trial = Trial::start("upload: one shares a map of 5 MB", 1, options.nodes_or(8), options.seed).await?;
    options.shape(&trial.cluster.net);
    let (friends, map) = (Friends::play(&trial.cluster, &trial.recorder, CALM).await?, trial.noise(MAP));
    let (seconds, cost) =
        friends.during(trial.call("store the map", trial.player(0)?.put("/maps/valley", map.clone()).safe())).await;
    drop(friends);
    trial.hold("seconds to store it", seconds, 20);
    trial.hold("bytes from the busiest player", cost.most_sent(), 6_700_000);
    trial.hold_ping(&cost, 95, 75);
    let read = trial.player(1)?.get("/maps/valley").mode(ReadMode::Safe).await;
    let whole = read.as_ref().is_ok_and(|read| read.as_ref().is_some_and(|read| read.value() == map));
    trial.recorder.require(whole, || format!("another player did not read the map back: {:?}", read.err()));
    Ok(trial.finish())
}

async fn join(options: &Options) -> Result<Run> {
    let title = "join: another player comes to a world of 500 buildings of 8 kB";
    let mut trial = Trial::start(title, 1, options.nodes_or(8), options.seed).await?;
    let builder = trial.player(0)?;
    let build = |building: usize| {
        let put = builder.put(format!("/buildings/{building}"), trial.noise(BUILDING));
        put.at((building * 2 % 1000) as f64, (building * 37 % 1000) as f64).safe().into_future()
    };
    stream::iter(0..BUILDINGS).map(build).buffer_unordered(8).try_for_each(async |_| Ok(())).await?;
    trial.cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    options.shape(&trial.cluster.net);
    let friends = Friends::play(&trial.cluster, &trial.recorder, CALM).await?;
    let visit = async {
        trial.call("join", trial.cluster.join(SPOT)).await;
        trial.recorder.show_progress(options.duration_or(20)).await;
    };
    let ((), cost) = friends.during(visit).await;
    drop(friends);
    trial.hold_ping(&cost, 95, 75);
    trial.hold_ping(&cost, 99, 120);
    let settled = trial.cluster.settle(5 * faults::HEALING).await;
    settled.unwrap_or_else(|amiss| trial.recorder.broke(format!("the newcomer did not get its share: {amiss}")));
    Ok(trial.finish())
}

async fn members(options: &Options) -> Result<Run> {
    let title = "members: three at home take a transaction of 256 kB, and then small ones";
    let mut trial = Trial::start(title, 3, 1, options.seed).await?;
    options.shape(&trial.cluster.net);
    let player = trial.player(0)?;
    let large = (0..16).fold(player.transaction(), |all, n| all.put(format!("/guarded/{n}"), trial.noise(16_000)));
    let seconds = trial.call("commit 256 kB", large.commit()).await;
    trial.hold("seconds to commit it", seconds, 5);
    let end = Instant::now() + options.duration_or(15);
    while Instant::now() < end {
        trial.call("write a guarded byte", player.put("/guarded/small", "x")).await;
        sleep(Duration::from_millis(500)).await;
    }
    Ok(trial.finish())
}
