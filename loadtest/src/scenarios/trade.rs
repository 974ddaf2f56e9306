//! `trade`: players take items from one another through faults, or give them by offers. Every item must exist exactly
//! once, and the history must be linearizable.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use amphora::{Committed, Error, Node, Position, Version};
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
const ITEMS: usize = 8;
/// The items from this one on belong to the player whose place they are in, and move only by that player's offer.
const FIRST_OWNED: usize = 4;
const OFFER_TERM: Duration = Duration::from_secs(3600);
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
    players: usize,
    accepted: AtomicUsize,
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

    /// The player whose rights it takes to change an item in a place, and that player's name; empty if anybody may.
    fn owner(&self, item: usize, place: usize) -> (Option<usize>, String) {
        let owner = (item >= FIRST_OWNED).then_some(place % self.players);
        (owner, owner.map(|player| format!("p{player}")).unwrap_or_default())
    }

    /// Makes a call until it has an outcome, across the player's restarts. An error that says that nothing changed is taken at its word, so the history tests it.
    async fn insist(
        &self,
        kind: &'static str,
        player: usize,
        until: Instant,
        call: impl AsyncFn(Node) -> amphora::Result<Committed>,
    ) -> Option<amphora::Result<Committed>> {
        let mut uncertain = false;
        while Instant::now() < until {
            if let Some(node) = self.cluster.node(player) {
                let (began, result) = (Instant::now(), call(node).await);
                let settled = matches!(result, Ok(_) | Err(Error::Conflict { .. } | Error::Forbidden(_)));
                self.recorder.call(
                    kind,
                    began,
                    result.as_ref().map(drop).map_err(Error::to_string).or_else(|why| settled.then_some(()).ok_or(why)),
                );
                uncertain |= result.as_ref().is_err_and(Error::may_have_changed);
                if settled || !uncertain {
                    return Some(result);
                }
            }
            sleep(PATIENCE / 10).await;
        }
        self.recorder.require(!uncertain, || format!("player {player} never learnt what became of a move"));
        None
    }

    /// Moves an item, as `player` if anybody may.
    async fn carry(&self, player: usize, item: usize, from: Whereabouts, to: usize, id: u64, until: Instant) {
        let (began, (giver, _), (taker, owner)) = (Instant::now(), self.owner(item, from.0), self.owner(item, to));
        let writes = |node: &Node| {
            node.transaction().delete_if(name(item, from.0), from.1).create(name(item, to), "item").owner(&owner)
        };
        let result = match giver.zip(taker).filter(|(giver, taker)| giver != taker) {
            Some((giver, taker)) => {
                let Some(maker) = self.cluster.node(giver) else { return };
                let Ok(offer) = writes(&maker).offer(&owner, OFFER_TERM).await else { return };
                self.hand_over(&maker, taker, offer.as_ref(), id, until).await
            }
            None => {
                let commit = async |node| writes(&node).id(id.to_be_bytes().to_vec()).timeout(PATIENCE).commit().await;
                self.insist("transaction", giver.unwrap_or(player), until, commit).await
            }
        };
        match result {
            Some(Ok(committed)) => self.note(
                item,
                began,
                Step::Moved { from, to: committed.version(name(item, to)).map(|version| (to, version)) },
            ),
            Some(Err(Error::Conflict { .. })) => self.note(item, began, Step::Moved { from, to: None }),
            _ => {}
        }
    }

    /// Has an offer accepted, and then tried again. One time in four, its maker withdraws it at the same moment.
    async fn hand_over(
        &self,
        maker: &Node,
        taker: usize,
        offer: &str,
        id: u64,
        until: Instant,
    ) -> Option<amphora::Result<Committed>> {
        let accept = |id: u64| {
            self.insist("accept", taker, until, async move |node: Node| {
                node.accept(offer).id(id.to_be_bytes().to_vec()).timeout(PATIENCE).await
            })
        };
        let (is_withdrawn, result) =
            tokio::join!(async { id.is_multiple_of(4) && maker.withdraw(offer).await.is_ok() }, accept(id));
        if matches!(result, Some(Ok(_))) {
            self.accepted.fetch_add(1, Ordering::Relaxed);
            self.recorder.require(!is_withdrawn, || "an offer was both accepted and withdrawn".into());
            let again = accept(!id).await;
            self.recorder.require(!matches!(again, Some(Ok(_))), || "an offer was accepted twice".into());
        }
        result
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
    let market = Market {
        cluster: &cluster,
        recorder: &recorder,
        histories: Default::default(),
        players,
        accepted: AtomicUsize::new(0),
    };
    for item in 0..ITEMS {
        let (began, written) = (
            Instant::now(),
            cluster.live()[0].1.put(name(item, 0), "item").owner(market.owner(item, 0).1).if_absent().await?,
        );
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
    run.figure("moves by offers", market.accepted.load(Ordering::Relaxed));
    run.figure("conflicts", conflicts);
    Ok(run)
}
