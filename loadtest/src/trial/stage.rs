//! The world of a trial, and what its play, faults and checks share.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use amphora::testing::{Cluster, Layout, Machine};
use amphora::{Bandwidth, Node, Position};
use anyhow::Result;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::sync::{RwLock, RwLockReadGuard};
use tokio::time::Instant;

use super::checks::Broken;
use super::journal::{Journal, Moment};
use super::plan::{Activity, Plan};
use crate::faults::HEALING;

/// A fraction of a holder's share of what is written.
const LITTLE_SPACE: Range<u64> = 40_000..300_000;

/// Looks at a folder as its power fails, and draws with the number what reaches the disk. What it returns makes the
/// folder so, once its node has stopped.
pub type PowerCut = fn(&Path, u64) -> io::Result<Box<dyn FnOnce() -> io::Result<()>>>;

/// What a trial runs on.
#[derive(Clone, Copy, Default)]
pub struct Rig {
    /// Whether nodes connect in memory.
    pub in_memory: bool,
    /// Without this, a power cut is a crash.
    pub power_cut: Option<PowerCut>,
    /// Whether to lose writes behind the product's back, to see that the checks notice.
    pub plants: bool,
}

/// Who makes a call.
#[derive(Clone)]
pub(super) struct Actor {
    pub(super) name: String,
    pub(super) node: Node,
}

impl From<Node> for Actor {
    fn from(node: Node) -> Self {
        Self { name: node.status().player, node }
    }
}

pub(super) struct Stage<'a> {
    pub(super) plan: &'a Plan,
    pub(super) rig: Rig,
    pub(super) cluster: Cluster,
    /// The players who are there from the start. Those who are short of space come last.
    pub(super) cast: Vec<usize>,
    /// The keepers on machines of their own that are there from the start.
    pub(super) keepers: Vec<usize>,
    pub(super) journal: Journal,
    pub(super) broken: Mutex<Vec<Broken>>,
    pub(super) figures: Mutex<Vec<(&'static str, f64)>>,
    /// When the world had come to rest after the faults.
    pub(super) rested: Mutex<Moment>,
    /// Each turn of play holds this for reading, so that nothing is under way while the world is switched off.
    pub(super) turns: RwLock<()>,
    is_over: AtomicBool,
}

pub(super) fn anywhere(random: &mut SmallRng) -> Position {
    Position::new(random.random_range(0.0..1000.0), random.random_range(0.0..1000.0))
}

/// Waits until `check` holds, and past `patience` gives its last complaint. A check takes no virtual time however dear it is, so it is seldom made.
pub(super) async fn eventually(patience: Duration, check: impl AsyncFn() -> Result<(), String>) -> Result<(), String> {
    let deadline = Instant::now() + patience;
    loop {
        match check().await {
            Err(_) if Instant::now() < deadline => tokio::time::sleep(Duration::from_millis(500)).await,
            result => return result,
        }
    }
}

impl<'a> Stage<'a> {
    pub(super) async fn set(plan: &'a Plan, rig: Rig) -> Result<Self> {
        let (world, mut random) = (&plan.world, SmallRng::seed_from_u64(!plan.seed));
        let forgetting = if world.forgets_soon { "forget_after = 10" } else { "" };
        let cluster = Cluster::start(Layout {
            world: format!("group_size = {}\n{forgetting}", world.group_size),
            members: world.members,
            keeper: world.keeper,
            disk: true,
            snapshot_every: Some(20).filter(|_| world.members > 1),
            seed: plan.seed,
            in_memory: rig.in_memory,
        })
        .await?;
        let keepers: Vec<_> = (0..world.own_keepers).map(|_| cluster.enlist_keeper()).collect();
        let enlist = |turn: usize| {
            let (at, space) = (anywhere(&mut random), random.random_range(LITTLE_SPACE));
            cluster.enlist(|builder| match builder.at(at.x, at.y) {
                builder if turn + world.small >= world.players => builder.space(space),
                builder => builder.allow_offline(turn == 0 && plan.play.contains(&Activity::Saves)),
            })
        };
        let cast: Vec<_> = (0..world.players).map(enlist).collect();
        for machine in keepers.iter().chain(&cast) {
            cluster.boot(Machine::Player(*machine)).await?;
        }
        let stage = Self {
            plan,
            rig,
            cluster,
            cast,
            keepers,
            journal: Journal::new(world.to_string()),
            broken: Mutex::default(),
            figures: Mutex::default(),
            rested: Mutex::new(Moment::NEVER),
            turns: RwLock::default(),
            is_over: false.into(),
        };
        stage.restore_delay();
        stage.restore_bandwidth();
        stage.settle().await.map(|()| stage)
    }

    pub(super) async fn settle(&self) -> Result<()> {
        let is_at_rest = async || {
            self.cluster.check_groups()?;
            self.cluster.check_copies().await
        };
        eventually(HEALING, is_at_rest).await.map_err(anyhow::Error::msg)
    }

    pub(super) fn restore_delay(&self) {
        self.cluster.net.set_delay(self.plan.world.delay, self.plan.world.delay / 2);
    }

    pub(super) fn restore_bandwidth(&self) {
        self.cluster.net.set_bandwidth(Some(Bandwidth::HOME).filter(|_| self.plan.world.home_links));
    }

    /// Waits so many milliseconds for a turn of play. None once play is over.
    pub(super) async fn turn(&self, pause: Range<u64>, random: &mut SmallRng) -> Option<RwLockReadGuard<'_, ()>> {
        tokio::time::sleep(Duration::from_millis(self.plan.leisure * random.random_range(pause))).await;
        Some(self.turns.read().await).filter(|_| !self.is_over.load(Ordering::Relaxed))
    }

    pub(super) fn end_play(&self) {
        self.is_over.store(true, Ordering::Relaxed);
    }

    /// A player, unless it is down.
    pub(super) fn actor(&self, player: usize) -> Option<Actor> {
        Some(Actor { name: format!("p{player}"), node: self.cluster.node(player)? })
    }

    /// The players that are up.
    pub(super) fn everyone(&self) -> Vec<Actor> {
        self.cluster.live().into_iter().filter_map(|(player, _)| self.actor(player)).collect()
    }

    pub(super) fn anyone(&self, random: &mut SmallRng) -> Option<Actor> {
        self.actor(self.cluster.live().choose(random)?.0)
    }

    /// The latest world time that any node has.
    pub(super) fn latest_time(&self) -> SystemTime {
        let nodes = self.cluster.live().into_iter().map(|(_, node)| node).chain(self.cluster.keepers());
        nodes.map(|node| node.now()).max().unwrap_or(SystemTime::UNIX_EPOCH)
    }
}
