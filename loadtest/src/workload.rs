//! Writes and reads of 1 KiB at a fixed rate, near and far, each checked against the oracle.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use amphora::testing::{Cluster, peer};
use amphora::{Node, Position, ReadMode, Source, Tier, WriteMode};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::oracle::{self, History, Judgement};
use crate::recorder::Recorder;
use crate::schedule;

/// The share of calls that are about the player's surroundings.
const NEAR: f64 = 0.7;
/// A near object is the closest of this many, drawn at random.
const DRAWS: usize = 32;

#[derive(Clone, Copy)]
enum Call {
    Write(WriteMode),
    Read(ReadMode, Option<Tier>),
    Transaction,
}

const CALLS: [(&str, Call); 7] = [
    ("fast write", Call::Write(WriteMode::Fast)),
    ("safe write", Call::Write(WriteMode::Safe)),
    ("fast read", Call::Read(ReadMode::Fast, None)),
    ("parallel read", Call::Read(ReadMode::Parallel, None)),
    ("safe read", Call::Read(ReadMode::Safe, None)),
    ("overlay-only read", Call::Read(ReadMode::Fast, Some(Tier::Overlay))),
    ("guarded transaction", Call::Transaction),
];

/// When a write began, and the other players with where they stood.
pub(crate) type Begun = (Instant, Vec<(usize, Position)>);

pub(crate) struct Workload {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) recorder: Arc<Recorder>,
    /// Whether there are transactions too, and reads from inside and outside the group are told apart.
    detailed: bool,
    objects: Mutex<Vec<History>>,
    /// Recent writes, by object and turn.
    pub(crate) begun: Mutex<HashMap<(usize, usize), Begun>>,
    pub(crate) from_group: AtomicU64,
    pub(crate) from_overlay: AtomicU64,
}

impl Workload {
    pub(crate) fn new(cluster: Arc<Cluster>, recorder: Arc<Recorder>, detailed: bool) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            recorder,
            detailed,
            objects: Mutex::default(),
            begun: Mutex::default(),
            from_group: AtomicU64::new(0),
            from_overlay: AtomicU64::new(0),
        })
    }

    pub(crate) fn objects(&self) -> usize {
        self.objects.lock().len()
    }

    /// Starts calls on schedule, however the earlier ones fare, and returns once all have ended.
    pub(crate) async fn run(self: &Arc<Self>, rate: u32, duration: Duration, seed: u64) {
        let (mut random, mut calls) = (SmallRng::seed_from_u64(seed), JoinSet::new());
        let mut moments = schedule::steady(rate, duration);
        for tick in 0u64.. {
            let Some(due) = moments.recv().await else { break };
            while calls.try_join_next().is_some() {}
            if tick % 256 == 0 {
                self.begun.lock().retain(|_, (began, _)| began.elapsed() < Duration::from_secs(15));
            }
            let (workload, seed) = (self.clone(), random.random());
            calls.spawn(async move { workload.call(due, SmallRng::seed_from_u64(seed)).await });
        }
        calls.join_all().await;
    }

    async fn call(&self, due: Instant, mut random: SmallRng) {
        let live = self.cluster.live();
        let Some((player, node)) = live.get(random.random_range(0..live.len().max(1))) else { return };
        let (here, near) = (node.status().position.unwrap_or_default(), random.random_bool(NEAR));
        let existing = self.pick(&mut random, near.then_some(here));
        let (kind, call) = CALLS
            [random.random_range(0..if existing.is_some() { CALLS.len() - usize::from(!self.detailed) } else { 2 })];
        let inside = |object: usize| {
            peer(node).session.world().map.nearest(self.objects.lock()[object].position).map(|group| group.id)
                == node.status().group
        };
        let kind = &match (call, existing.filter(|_| self.detailed)) {
            (Call::Read(ReadMode::Fast | ReadMode::Parallel, None), Some(object)) => {
                format!("{kind}, {}", if inside(object) { "inside" } else { "outside" })
            }
            _ => kind.into(),
        };
        let outcome = match (call, existing) {
            (Call::Read(mode, tier), Some(object)) => self.read(*player, node, object, mode, tier).await,
            (Call::Write(mode), _) => {
                let (bounds, spread) = (node.settings().bounds, if near { 0.02 } else { 1.0 });
                let mut scatter = |at: f64, min: f64, max: f64| {
                    random.random_range((at - spread * (max - min)).max(min)..=(at + spread * (max - min)).min(max))
                };
                let at = Position::new(
                    scatter(here.x, bounds.min.x, bounds.max.x),
                    scatter(here.y, bounds.min.y, bounds.max.y),
                );
                self.write(*player, &live, existing.filter(|_| random.random_bool(0.5)), at, mode).await
            }
            (Call::Transaction, _) => node
                .put(format!("/guarded/load/{}", random.random::<u64>()), oracle::value(0, 0))
                .if_absent()
                .await
                .map(drop)
                .map_err(|error| error.to_string()),
            (Call::Read(..), None) => return,
        };
        if outcome.is_err() && self.cluster.was_killed(*player) {
            self.recorder.apart(kind)
        } else {
            self.recorder.call(kind, due, outcome)
        }
    }

    /// An object that every mode must find: any, or one close to `near`.
    fn pick(&self, random: &mut SmallRng, near: Option<Position>) -> Option<usize> {
        let objects = self.objects.lock();
        let mut drawn = (0..DRAWS)
            .filter(|_| !objects.is_empty())
            .map(|_| random.random_range(0..objects.len()))
            .filter(|object| objects[*object].is_established());
        match near {
            Some(near) => {
                drawn.min_by(|a, b| objects[*a].position.distance(near).total_cmp(&objects[*b].position.distance(near)))
            }
            None => drawn.next(),
        }
    }

    async fn write(
        &self,
        player: usize,
        live: &[(usize, Node)],
        object: Option<usize>,
        at: Position,
        mode: WriteMode,
    ) -> Result<(), String> {
        let (object, turn) = {
            let mut objects = self.objects.lock();
            let object = object.unwrap_or(objects.len());
            let count = objects.len().max(object + 1);
            objects.resize_with(count, History::default);
            (object, objects[object].begin(at))
        };
        let (own, others): (Vec<_>, Vec<_>) = live.iter().partition(|(other, _)| *other == player);
        let others = others
            .iter()
            .filter_map(|(other, node)| Some((*other, peer(node).placement.whereabouts.position()?)))
            .collect();
        let put = own[0].1.put(oracle::name(object), oracle::value(object, turn)).at(at.x, at.y).mode(mode);
        self.begun.lock().insert((object, turn), (Instant::now(), others));
        let written = put.await.map_err(|error| error.to_string())?;
        self.objects.lock()[object].acknowledge(player, written.version, mode == WriteMode::Safe);
        Ok(())
    }

    async fn read(
        &self,
        player: usize,
        node: &Node,
        object: usize,
        mode: ReadMode,
        tier: Option<Tier>,
    ) -> Result<(), String> {
        let owed = self.objects.lock()[object].owed(player, mode);
        let found = tier
            .into_iter()
            .fold(node.get(oracle::name(object)).mode(mode), amphora::Get::only)
            .await
            .map_err(|error| error.to_string())?;
        match found.as_ref().map(amphora::Object::source).filter(|_| tier.is_none()) {
            Some(Source::Group) => _ = self.from_group.fetch_add(1, Ordering::Relaxed),
            Some(Source::Overlay) => _ = self.from_overlay.fetch_add(1, Ordering::Relaxed),
            _ => {}
        }
        match self.objects.lock()[object].judge(object, player, owed, found.as_ref()) {
            Judgement::Right => Ok(()),
            Judgement::Stale => Err(format!(
                "{} was more than 2 s stale, from {:?}",
                oracle::name(object),
                found.map(|found| found.source())
            )),
            Judgement::Wrong(why) => {
                self.recorder.broke(&why);
                Err(why)
            }
        }
    }

    /// Reads every object safely through a node that has seen none. Notes each safe write that is lost, and returns what is there.
    pub(crate) async fn read_back(&self, reader: &Node) -> Vec<amphora::Info> {
        let check = async |object: usize| {
            let owed = self.objects.lock()[object].highest_safe();
            let found = reader.get(oracle::name(object)).safe().await;
            let version = found.as_ref().map(|found| found.as_ref().map(amphora::Object::version));
            self.recorder.require(version.as_ref().is_ok_and(|version| *version >= owed), || {
                format!("the safe write of {} at {owed:?} is lost: {version:?}", oracle::name(object))
            });
            found.ok().flatten().map(|found| found.info().clone())
        };
        stream::iter(0..self.objects()).map(check).buffer_unordered(64).filter_map(std::future::ready).collect().await
    }
}
