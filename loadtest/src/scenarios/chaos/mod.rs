//! `chaos`: writes and deletions through every kind of fault; then every copy is checked.

mod guarded;
mod plants;

use std::collections::HashSet;
use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use amphora::{Node, Position, ReadMode, Version, WriteMode};
use anyhow::Result;
use futures::future::join_all;
use guarded::Guarded;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};

use crate::outages::Restores;
use crate::recorder::Recorder;
use crate::{Options, Run, faults, oracle};

const MEMBERS: usize = 3;
const REPLICAS: usize = 6;
/// A fraction of a holder's share of what is written.
const SMALL_SPACE: std::ops::Range<u64> = 20_000..150_000;
const CLIENTS: u64 = 24;
const PATIENCE: Duration = Duration::from_secs(3);
const LAST_WORD: &str = "/last-word";
/// Objects that are written again and again. As many more are written once for each second of the run.
const HOT: usize = 24;

#[derive(Default)]
struct Object {
    turns: usize,
    /// Each acknowledged change: its version, its turn (none for a deletion), and whether it was safe.
    acknowledged: Vec<(Version, Option<usize>, bool)>,
    /// Turns that failed with an error which says that nothing changed.
    refused: HashSet<usize>,
}

impl Object {
    fn begin(&mut self) -> usize {
        self.turns += 1;
        self.turns - 1
    }
}

struct Chaos<'a> {
    cluster: &'a Cluster,
    recorder: &'a Recorder,
    objects: Vec<Mutex<Object>>,
}

fn anywhere(random: &mut SmallRng) -> Position {
    Position::new(random.random_range(0.0..1000.0), random.random_range(0.0..1000.0))
}

impl Chaos<'_> {
    async fn client(&self, mut random: SmallRng, end: Instant) {
        while Instant::now() < end {
            sleep(Duration::from_millis(random.random_range(0..400))).await;
            let Some((_, node)) = self.cluster.live().choose(&mut random).cloned() else { continue };
            let among = if random.random_bool(0.5) { HOT } else { self.objects.len() };
            let (object, began, at) = (random.random_range(0..among), Instant::now(), anywhere(&mut random));
            let mode = if random.random_bool(0.7) { WriteMode::Safe } else { WriteMode::Fast };
            let (kind, outcome) = match random.random_range(0..20) {
                0 => ("move", node.move_to(at.x, at.y)),
                1..=3 => ("delete", self.delete(&node, object, mode).await),
                4..=12 => {
                    ("write", self.write(&node, object, Some(at).filter(|_| random.random_bool(0.7)), mode).await)
                }
                _ => (
                    "read",
                    self.read(
                        &node,
                        object,
                        [ReadMode::Fast, ReadMode::Parallel, ReadMode::Safe][random.random_range(0..3)],
                    )
                    .await
                    .map(drop),
                ),
            };
            self.recorder.call(kind, began, outcome.map_err(|error| error.to_string()));
        }
    }

    async fn write(&self, node: &Node, object: usize, at: Option<Position>, mode: WriteMode) -> amphora::Result<()> {
        let history = &self.objects[object];
        let turn = history.lock().begin();
        let put = node.put(oracle::name(object), oracle::value(object, turn)).mode(mode).timeout(PATIENCE);
        let written = at.into_iter().fold(put, |put, at| put.at(at.x, at.y)).await;
        match &written {
            Ok(written) => history.lock().acknowledged.push((written.version, Some(turn), written.durable)),
            Err(error) if !error.may_have_changed() => _ = history.lock().refused.insert(turn),
            Err(_) => {}
        }
        written.map(drop)
    }

    async fn delete(&self, node: &Node, object: usize, mode: WriteMode) -> amphora::Result<()> {
        let written = node.delete(oracle::name(object)).mode(mode).timeout(PATIENCE).await?;
        self.objects[object].lock().acknowledged.push((written.version, None, written.durable));
        Ok(())
    }

    /// Reads, and checks that the value is one that may have been written, under the right version.
    async fn read(&self, node: &Node, object: usize, mode: ReadMode) -> amphora::Result<Option<Version>> {
        let Some(found) = node.get(oracle::name(object)).mode(mode).timeout(PATIENCE).await? else { return Ok(None) };
        let history = self.objects[object].lock();
        let turn = oracle::identify(&found.value())
            .filter(|(other, turn)| *other == object && *turn < history.turns && !history.refused.contains(turn))
            .map(|(_, turn)| turn);
        let mislabelled =
            history.acknowledged.iter().any(|(version, written, _)| *version == found.version() && *written != turn);
        self.recorder.require(turn.is_some() && !mislabelled, || {
            format!(
                "{} at {} has a value that was never written, or was refused",
                oracle::name(object),
                found.version()
            )
        });
        Ok(Some(found.version()))
    }

    /// Returns the safe writes and deletions that were checked.
    async fn check(&self) -> Result<usize> {
        let (overlay, live, mut checked) =
            (self.cluster.overlay().await.map_err(anyhow::Error::msg)?, self.cluster.live(), 0);
        for (object, history) in self.objects.iter().enumerate() {
            let (name, safe) = (
                oracle::name(object),
                history.lock().acknowledged.iter().filter(|(.., safe)| *safe).copied().collect::<Vec<_>>(),
            );
            let held = overlay.get(&name.parse()?);
            checked += safe.len();
            if let Some((version, turn, _)) = safe.into_iter().max() {
                // A deletion's marker may have gone, once nothing older could come back.
                let kept = held.map_or(turn.is_none(), |held| held.version >= version);
                self.recorder.require(kept, || {
                    format!(
                        "the safe {} of {name} at {version} is lost; the overlay has {held:?}",
                        if turn.is_some() { "write" } else { "deletion" }
                    )
                });
            }
            let expected = held.filter(|held| held.live).map(|held| held.version);
            for (turn, mode) in [ReadMode::Fast, ReadMode::Parallel, ReadMode::Safe].into_iter().enumerate() {
                let found = self.read(&live[(object + turn) % live.len()].1, object, mode).await;
                self.recorder.require(found == Ok(expected), || {
                    format!("a {mode:?} read of {name} gave {found:?}, and the holders have {expected:?}")
                });
            }
        }
        Ok(checked)
    }

    /// Whatever has happened to a node's time, its next safe write must win over all earlier ones.
    async fn check_last_words(&self, planted: bool) -> Result<()> {
        let nodes = self.cluster.live().into_iter().map(|(_, node)| node).chain(self.cluster.keepers());
        let before = self.cluster.live()[0].1.now();
        for (turn, node) in nodes.enumerate() {
            let value = format!("from {node:?}");
            if planted && turn == 1 {
                plants::write_as_of(self, &node, LAST_WORD, &value, before).await?;
            } else {
                node.put(LAST_WORD, value.clone()).safe().await?;
            }
            let found = node.get(LAST_WORD).safe().await?.map(|found| found.value());
            self.recorder.require(found.as_deref() == Some(value.as_bytes()), || {
                format!("the safe write of {LAST_WORD} {value} is lost to an earlier one, {found:?}")
            });
        }
        Ok(())
    }
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (players, duration, keeper) = (options.nodes_or(12), options.duration_or(20), options.seed.is_multiple_of(2));
    let world = format!("group_size = {}", options.group_sizes_or(&[5])[0]);
    let cluster = Cluster::start(Layout {
        world,
        members: MEMBERS,
        keeper,
        disk: true,
        snapshot_every: Some(20),
        seed: options.seed,
        in_memory: false,
    })
    .await?;
    let mut random = SmallRng::seed_from_u64(options.seed);
    // Without a keeper, enough must have room to hold everything.
    let small = if keeper { players / 2 } else { (players / 3).min(players.saturating_sub(REPLICAS)) };
    cluster.join_all((small..players).map(|_| anywhere(&mut random))).await?;
    for _ in 0..small {
        let (at, space) = (anywhere(&mut random), random.random_range(SMALL_SPACE));
        cluster.join_with(|builder| builder.at(at.x, at.y).space(space)).await?;
    }
    let guarded = Guarded::create(&cluster.live()[0].1).await?;
    let restores = Restores::prepare(&cluster, MEMBERS).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;

    let recorder = Recorder::new(format!(
        "{players} players, {small} of them short of space, and {MEMBERS} directory members, {} keepers",
        if keeper { "with" } else { "without" }
    ));
    let chaos = Chaos {
        cluster: &cluster,
        recorder: &recorder,
        objects: (0..HOT * (1 + duration.as_secs() as usize)).map(|_| Mutex::default()).collect(),
    };
    let clients = join_all(
        (0..CLIENTS).map(|_| chaos.client(SmallRng::seed_from_u64(random.random()), Instant::now() + duration)),
    );
    tokio::join!(
        faults::chaos(&cluster, &recorder, MEMBERS, Some(&restores), duration, options.seed),
        clients,
        guarded.write_until(&cluster, &recorder, SmallRng::seed_from_u64(random.random()), Instant::now() + duration),
        recorder.show_progress(duration)
    )
    .0?;
    if options.plant {
        plants::plant(&chaos, &guarded, &restores).await?;
    }
    let healed = Instant::now();
    cluster
        .settle(faults::HEALING)
        .await
        .unwrap_or_else(|amiss| recorder.broke(format!("the world did not come to rest: {amiss}")));
    let (rest, checked) = (healed.elapsed(), chaos.check().await?);
    guarded.check(&cluster, &recorder, restores.undone()).await;
    chaos.check_last_words(options.plant).await?;
    recorder.require(checked > 0, || "no safe write succeeded, so nothing was shown".into());

    let mut run = recorder.finish();
    // Calls are expected to fail while the faults last.
    run.failures.clear();
    run.draw(&cluster.live()[0].1).await;
    run.figure("faults", run.faults.len());
    run.figure("safe writes and deletions checked", checked);
    run.figure("seconds to come to rest", rest.as_secs_f64());
    Ok(run)
}
