//! `trade`: players take items from one another through faults. Every item must exist exactly
//! once, and the history must be linearizable.

use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use amphora::{Error, Node, Position, Version};
use anyhow::Result;
use futures::future::join_all;
use parking_lot::Mutex;
use porcupine_rs::{CheckResult, Model, Operation};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};

use crate::recorder::Recorder;
use crate::{Options, Run, faults};

const MEMBERS: usize = 3;
const ITEMS: usize = 6;
/// The ground, and some bags.
const PLACES: usize = 4;
const TRADERS_PER_PLAYER: usize = 2;
const PATIENCE: Duration = Duration::from_secs(2);

fn name(item: usize, place: usize) -> String {
    format!("/guarded/trade/{place}/{item}")
}

/// Where an item is, and its version there.
type Whereabouts = (usize, Version);

#[derive(Clone, Debug)]
enum Step {
    Created(Whereabouts),
    Looked {
        place: usize,
        saw: Option<Version>,
    },
    /// `to` is none if the move met a conflict.
    Moved {
        from: Whereabouts,
        to: Option<Whereabouts>,
    },
}

/// One item, as it must appear to behave.
#[derive(Clone)]
struct Item;

impl Model for Item {
    type State = Option<Whereabouts>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(state: &Self::State, step: &Step) -> (bool, Self::State) {
        match *step {
            Step::Created(at) => (state.is_none(), Some(at)),
            Step::Looked { place, saw } => {
                (state.filter(|(at, _)| *at == place).map(|(_, version)| version) == saw, *state)
            }
            Step::Moved { from, to: Some(to) } => (*state == Some(from) && to.1 > from.1, Some(to)),
            Step::Moved { from, to: None } => (*state != Some(from), *state),
        }
    }
}

struct Market<'a> {
    cluster: &'a Cluster,
    recorder: &'a Recorder,
    histories: [Mutex<Vec<Operation<Item>>>; ITEMS],
}

impl Market<'_> {
    fn note(&self, item: usize, began: Instant, op: Step) {
        let nanos = |at: Instant| (at - self.recorder.started).as_nanos() as i64;
        self.histories[item].lock().push(Operation {
            client_id: None,
            call_time: nanos(began),
            return_time: nanos(Instant::now()),
            op,
            metadata: None,
        });
    }

    async fn look(&self, node: &Node, item: usize, place: usize) -> amphora::Result<Option<Version>> {
        let began = Instant::now();
        let saw =
            node.get(name(item, place)).safe().timeout(PATIENCE).await.map(|found| found.map(|found| found.version()));
        self.recorder.call("safe read", began, saw.as_ref().map(drop).map_err(Error::to_string));
        saw.inspect(|saw| self.note(item, began, Step::Looked { place, saw: *saw }))
    }

    /// Moves an item. A call whose outcome is unknown is repeated under its id, across the player's
    /// restarts, until it has one.
    async fn carry(&self, player: usize, item: usize, from: Whereabouts, to: usize, id: u64, until: Instant) {
        let (began, mut uncertain) = (Instant::now(), false);
        while Instant::now() < until {
            let Some(node) = self.cluster.node(player) else {
                sleep(PATIENCE / 10).await;
                continue;
            };
            let (attempt, transaction) = (
                Instant::now(),
                node.transaction().delete_if(name(item, from.0), from.1).create(name(item, to), "item"),
            );
            let result = transaction.id(id.to_be_bytes().to_vec()).timeout(PATIENCE).commit().await;
            let settled = matches!(result, Ok(_) | Err(Error::Conflict { .. }));
            self.recorder.call(
                "transaction",
                attempt,
                result.as_ref().map(drop).map_err(Error::to_string).or_else(|why| settled.then_some(()).ok_or(why)),
            );
            uncertain |= result.as_ref().is_err_and(Error::may_have_changed);
            if settled {
                return self.note(
                    item,
                    began,
                    Step::Moved {
                        from,
                        to: result.ok().and_then(|committed| Some((to, committed.version(name(item, to))?))),
                    },
                );
            }
            // An error that says that nothing changed is taken at its word, so the history tests it.
            if !uncertain {
                return;
            }
            sleep(PATIENCE / 10).await;
        }
        self.recorder.require(!uncertain, || format!("player {player} never learnt what became of a move"));
    }

    async fn trade(&self, player: usize, mut random: SmallRng, end: Instant) {
        // A short run's faults may leave the directory without a majority from its first moment to its last.
        while Instant::now() < end || (self.count(true) == 0 && Instant::now() < end + faults::HEALING) {
            sleep(Duration::from_millis(random.random_range(0..150))).await;
            let (item, place) = (random.random_range(0..ITEMS), random.random_range(0..PLACES));
            let Some(node) = self.cluster.node(player) else { continue };
            if let Ok(Some(version)) = self.look(&node, item, place).await {
                // Dithering, so that players race.
                sleep(Duration::from_millis(random.random_range(0..60))).await;
                self.carry(
                    player,
                    item,
                    (place, version),
                    (place + random.random_range(1..PLACES)) % PLACES,
                    random.random(),
                    end + faults::HEALING,
                )
                .await;
            }
        }
    }

    /// The moves that were made, or those that were refused.
    fn count(&self, made: bool) -> usize {
        let is_counted = |step: &Step| matches!(step, Step::Moved { to, .. } if to.is_some() == made);
        self.histories.iter().map(|history| history.lock().iter().filter(|step| is_counted(&step.op)).count()).sum()
    }

    /// Every place that has the item.
    async fn find(&self, node: &Node, item: usize) -> Result<Vec<Whereabouts>> {
        let mut found = Vec::new();
        for place in 0..PLACES {
            found.extend(self.look(node, item, place).await?.map(|version| (place, version)));
        }
        Ok(found)
    }
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (players, duration, mut random) =
        (options.nodes_or(8), options.duration_or(20), SmallRng::seed_from_u64(options.seed));
    let cluster = Cluster::start(Layout {
        world: "group_size = 5".into(),
        members: MEMBERS,
        snapshot_every: Some(100),
        seed: options.seed,
        ..Layout::default()
    })
    .await?;
    cluster.join_all((0..players).map(|_| Position::new(random.random_range(0.0..1000.0), 500.0))).await?;
    let recorder = Recorder::new(format!("{players} players trade {ITEMS} items through {MEMBERS} directory members"));
    let market = Market { cluster: &cluster, recorder: &recorder, histories: Default::default() };
    for item in 0..ITEMS {
        let (began, written) = (Instant::now(), cluster.live()[0].1.put(name(item, 0), "item").if_absent().await?);
        market.note(item, began, Step::Created((0, written.version)));
    }
    let traders = (0..players * TRADERS_PER_PLAYER).map(|trader| {
        market.trade(trader % players, SmallRng::seed_from_u64(random.random()), Instant::now() + duration)
    });
    tokio::join!(
        faults::chaos(&cluster, &recorder, MEMBERS, None, duration, options.seed),
        join_all(traders),
        recorder.show_progress(duration)
    )
    .0?;
    cluster
        .settle(faults::HEALING)
        .await
        .unwrap_or_else(|amiss| recorder.broke(format!("the world did not come to rest: {amiss}")));

    let node = &cluster.live()[0].1;
    if let Some(&from) = market.find(node, 0).await?.first().filter(|_| options.plant) {
        recorder.fault("planted: a move that forgets to delete");
        let (began, to) = (Instant::now(), (from.0 + 1) % PLACES);
        market.note(0, began, Step::Moved { from, to: Some((to, node.put(name(0, to), "item").await?.version)) });
    }
    let (moves, conflicts) = (market.count(true), market.count(false));
    for item in 0..ITEMS {
        let found = market.find(node, item).await?;
        recorder.require(found.len() == 1, || format!("item {item} exists {} times: {found:?}", found.len()));
        let history = market.histories[item].lock().clone();

        let verdict =
            tokio::task::spawn_blocking(move || porcupine_rs::check_operations_timeout(&history, faults::HEALING))
                .await?;
        recorder.require(verdict == CheckResult::Ok, || {
            format!("the history of item {item} is not linearizable: {verdict:?}")
        });
    }
    recorder.require(moves > 0, || "no item moved, so nothing was shown".into());
    let mut run = recorder.finish();
    run.failures.clear();
    run.draw(node).await;
    run.figure("faults", run.faults.len());
    run.figure("moves", moves);
    run.figure("conflicts", conflicts);
    Ok(run)
}
