//! A real directory under thousands of light players who walk, join and leave, with some whole nodes among them.
//!
//! Each size has a world of its own, at the same density. One player in ten is in a crowd on one spot.

mod changes;
mod light;
mod shares;
pub(super) mod town;
mod walk;
mod whole;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amphora::testing::proto::{Keypair, Tiling};
use amphora::testing::{peer, super_peer, until};
use amphora::{Node, Operator};
use anyhow::{Result, anyhow};
use futures::future::join_all;
use light::Light;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use town::Town;
use walk::Walk;

use crate::process::{ProcessWorld, processor_time};
use crate::report::Table;
use crate::scenarios::{median, verdict};
use crate::{Options, Run};

const SIZES: [usize; 3] = [500, 2500, 10_000];
/// Between players, on average.
const SPACING: f64 = 30.0;
/// A light player stays for up to twice this, and another then takes its place.
const STAY: Duration = Duration::from_secs(300);
const JOINS_A_SECOND: u32 = 100;
const WHOLE_NODES: usize = 30;
/// For everybody to be in a group, and the index to have followed.
const FILLING: Duration = Duration::from_secs(120);

/// Counts that only rise.
struct Meters {
    at: Instant,
    map_bytes: u64,
    migrations: u64,
    revision: u64,
    directory: Duration,
    players: Duration,
    /// What each light super-peer has received, nearly all of it from the directory.
    received: HashMap<SocketAddr, u64>,
}

impl Meters {
    fn read(town: &Town, world: &ProcessWorld) -> Result<Self> {
        Ok(Self {
            at: Instant::now(),
            map_bytes: town.map_bytes.load(Relaxed),
            migrations: town.migrations.load(Relaxed),
            revision: town.session.world().map.revision,
            directory: processor_time(world.directory.id())?,
            players: processor_time(std::process::id())?,
            received: town.offices.lock().values().map(|office| (office.socket(), office.traffic().received)).collect(),
        })
    }
}

struct Measured {
    groups: usize,
    changes: f64,
    migrations: f64,
    of_a_player: f64,
    of_a_super_peer: f64,
    cores: f64,
    /// If the two fill the machine, the players beat and migrate less often than they would.
    cores_of_players: f64,
    /// With the world's tiling, and with that of a new world.
    shares: [usize; 2],
    rounds: Vec<Result<()>>,
}

/// The light players' own. On the whole nodes' threads, each step of a checked call would queue behind thousands of beats.
struct Threads(Option<Runtime>);

impl Threads {
    fn new() -> Result<Self> {
        Ok(Self(Some(Runtime::new()?)))
    }

    fn spawn(&self, tasks: &mut JoinSet<Result<()>>, task: impl Future<Output = Result<()>> + Send + 'static) {
        if let Some(runtime) = &self.0 {
            tasks.spawn_on(task, runtime.handle());
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Keeps one place among the light players filled.
async fn come_and_go(town: Arc<Town>, place: usize, mut random: SmallRng) -> Result<()> {
    tokio::time::sleep(Duration::from_secs(place as u64) / JOINS_A_SECOND).await;
    loop {
        let walk = Walk::new(place, town.session.world().settings.bounds, SmallRng::from_rng(&mut random));
        let light = Light::new(town.clone(), Keypair::from_secret(random.random()), walk)?;
        light.play(Instant::now() + STAY.mul_f64(random.random_range(0.0..2.0))).await?;
    }
}

async fn until_filled(town: &Town, players: usize) -> Result<()> {
    let is_filled = async || {
        let (world, present) = (town.session.world(), town.players.lock().len());
        tracing::debug!(
            "{present} light players in {} groups, at revision {}",
            world.map.groups.len(),
            world.map.revision
        );
        let is_settled = 100 * present >= 98 * players && world.planned.is_none();
        is_settled.then_some(()).ok_or_else(|| format!("{present} of {players} light players are in a group"))
    };
    // Twice, since the directory takes a moment to plan for the last to come.
    for _ in 0..2 {
        until(FILLING + Duration::from_secs(players as u64) / JOINS_A_SECOND, is_filled)
            .await
            .map_err(|why| anyhow!(why))?;
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    Ok(())
}

async fn measure(options: &Options, players: usize) -> Result<Measured> {
    let (side, group_size) = (SPACING * (players as f64).sqrt(), options.group_sizes_or(&[25])[0]);
    let file = format!("max = [{side:.1}, {side:.1}]\ngroup_size = {group_size}");
    let world = ProcessWorld::start(&std::env::current_exe()?, &file, &["--no-keeper"])?;
    let token = std::fs::read_to_string(world.path("directory/operator.token"))?;
    let (observer, _keeper) =
        (Operator::connect(&token).await?, Node::builder(world.directory.invite()).keeper(&token).join().await?);
    let town = Arc::new(Town::new(token.parse()?, peer(observer.node()).session.clone())?);
    let (mut random, bounds) = (SmallRng::seed_from_u64(options.seed), observer.node().settings().bounds);

    let (mut nodes, mut walks) = (Vec::new(), Vec::new());
    for place in 0..WHOLE_NODES.min(players / 16).max(2) {
        let mut walk = Walk::new(place, bounds, SmallRng::from_rng(&mut random));
        let start = walk.position();
        let node = Node::builder(world.directory.invite()).at(start.x, start.y).join().await?;
        town.super_peers.write().insert(peer(&node).session.id(), super_peer(&node).clone());
        nodes.push(node);
        walks.push(walk);
    }
    let (threads, mut lights) = (Threads::new()?, JoinSet::new());
    for place in 0..players {
        threads.spawn(&mut lights, come_and_go(town.clone(), place, SmallRng::from_rng(&mut random)));
    }

    let measured = async {
        until_filled(&town, players).await?;
        eprintln!("{players} players");
        let (before, end) = (Meters::read(&town, &world)?, Instant::now() + options.duration_or(60));
        let play = |(own, walk)| whole::play(&nodes, own, walk, SmallRng::from_rng(&mut random), end);
        let rounds = join_all(walks.iter_mut().enumerate().map(play)).await.into_iter().flatten().collect();
        let (after, last, present) = (Meters::read(&town, &world)?, town.session.world(), town.players.lock().clone());
        let rate = |count: u64| count as f64 / (after.at - before.at).as_secs_f64();
        let received = before.received.iter().filter_map(|(id, before)| after.received.get(id)?.checked_sub(*before));
        let share = |tiling: &Tiling| shares::largest(tiling, &present, last.settings.replicas);
        Ok(Measured {
            groups: last.map.groups.len(),
            changes: rate(after.revision - before.revision),
            migrations: rate(after.migrations - before.migrations),
            of_a_player: rate(after.map_bytes - before.map_bytes) / players as f64,
            of_a_super_peer: median(received.map(rate).collect()),
            cores: (after.directory - before.directory).div_duration_f64(after.at - before.at),
            cores_of_players: (after.players - before.players).div_duration_f64(after.at - before.at),
            shares: [share(&last.tiling)?, share(&Tiling::new(bounds, &Default::default()))?],
            rounds,
        })
    };
    let measured = tokio::select! {
        measured = measured => measured,
        Some(ended) = lights.join_next() => Err(ended?.err().unwrap_or(anyhow!("a light player stopped"))),
    };
    lights.shutdown().await;
    measured
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let columns = [
        "players",
        "groups",
        "changes of the map a second",
        "migrations a second",
        "a player's map traffic, B/s",
        "to a super-peer, B/s",
        "the directory, cores",
        "all the players, cores",
        "most positions on one player",
        "the same with 256 tiles",
        "checked rounds",
        "failed",
    ];
    let mut table = Table::new(
        "real: the directory, every super-peer, each player's map, and the whole nodes; light players have no copies, and enrol and have sockets only while they lead",
        &columns,
    );
    let (mut run, mut all) = (Run { title: "the map".into(), ..Run::default() }, Vec::new());
    for players in options.nodes.map_or(SIZES.to_vec(), |players| vec![players.into()]) {
        let seen = match measure(options, players).await {
            Ok(seen) => seen,
            Err(error) => {
                run.broken.push(format!("among {players} players: {error}"));
                break;
            }
        };
        let failures: Vec<_> = seen.rounds.iter().filter_map(|round| round.as_ref().err()).collect();
        run.broken.extend(failures.iter().take(5).map(|failure| format!("among {players} players: {failure}")));
        table.row(json!([
            players,
            seen.groups,
            seen.changes,
            seen.migrations,
            seen.of_a_player,
            seen.of_a_super_peer,
            seen.cores,
            seen.cores_of_players,
            seen.shares[0],
            seen.shares[1],
            seen.rounds.len(),
            failures.len()
        ]));
        all.push(seen);
    }
    run.tables.push(table);
    if let [smallest, .., largest] = &all[..] {
        let mut targets = Table::new("at the largest size", &["figure", "measured", "at most", ""]);
        let growth = largest.of_a_player / smallest.of_a_player;
        targets.row(json!(["a player's map traffic, over that at the smallest", growth, 2, verdict(growth <= 2.0)]));
        targets.row(json!(["the directory, cores", largest.cores, 0.5, verdict(largest.cores <= 0.5)]));
        run.tables.push(targets);
    }
    if options.nodes.is_none() {
        run.tables.push(changes::table(options.seed));
    }
    Ok(run)
}
