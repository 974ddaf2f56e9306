//! Players take items from one another, or give them by offers. Every item must exist exactly once, and its history
//! must be linearizable.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use amphora::{Committed, Error, Node, Version};
use anyhow::{Context, Result};
use porcupine_rs::{Model, Operation};
use rand::RngExt;
use rand::rngs::SmallRng;
use tokio::time::{Instant, sleep};

use crate::faults::HEALING;
use crate::trial::checks::Promise;
use crate::trial::journal::Moment;
use crate::trial::stage::{Actor, Stage};

const ITEMS: usize = 8;
/// The items from this one on belong to the player whose place they are in, and move only by that player's offer.
const FIRST_OWNED: usize = 4;
const OFFER_TERM: Duration = Duration::from_secs(3600);
/// The ground, and some bags.
const PLACES: usize = 4;
const PATIENCE: Duration = Duration::from_secs(2);
/// No fault keeps a player from the directory for this long.
const INSISTENCE: Duration = HEALING.saturating_mul(5);

fn name(item: usize, place: usize) -> String {
    format!("/guarded/trade/{place}/{item}")
}

/// What the journal calls all of an item's names.
fn title(item: usize) -> String {
    format!("item {item}")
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

pub(in crate::trial) struct Market<'a> {
    stage: &'a Stage<'a>,
    histories: [RefCell<Vec<Operation<Item>>>; ITEMS],
    accepted: Cell<usize>,
}

impl<'a> Market<'a> {
    pub(super) async fn open(stage: &'a Stage<'a>) -> Result<Self> {
        let market = Self { stage, histories: Default::default(), accepted: Cell::default() };
        let maker = stage.actor(stage.cast[0]).context("nobody is up")?.node;
        for item in 0..ITEMS {
            let (began, put) = (stage.journal.now(), maker.put(name(item, 0), "item").owner(market.owner(item, 0).1));
            market.note(item, began, Step::Created((0, put.if_absent().await?.version)));
        }
        Ok(market)
    }

    fn note(&self, item: usize, began: Moment, op: Step) {
        let (call_time, return_time) = (began.order as i64, self.stage.journal.now().order as i64);
        self.histories[item].borrow_mut().push(Operation {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        });
    }

    async fn look(&self, actor: &Actor, item: usize, place: usize) -> amphora::Result<Option<Version>> {
        let (began, journal) = (self.stage.journal.now(), &self.stage.journal);
        let read = async {
            Ok(actor.node.get(name(item, place)).safe().timeout(PATIENCE).await?.map(|found| found.version()))
        };
        let saw = journal
            .other((&actor.name, &title(item), "safe read"), read, |saw| format!("{saw:?} in place {place}"))
            .await;
        saw.inspect(|saw| self.note(item, began, Step::Looked { place, saw: *saw }))
    }

    /// The player whose rights it takes to change an item in a place, and that player's name; empty if anybody may.
    fn owner(&self, item: usize, place: usize) -> (Option<usize>, String) {
        let owner = (item >= FIRST_OWNED).then(|| self.stage.cast[place % self.stage.cast.len()]);
        (owner, owner.map(|player| format!("p{player}")).unwrap_or_default())
    }

    /// Makes a call until it has an outcome, across the player's restarts. An error that says that nothing changed is taken at its word, so the history tests it.
    async fn insist(
        &self,
        (kind, player, item): (&'static str, usize, usize),
        call: impl AsyncFn(Node) -> amphora::Result<Committed>,
    ) -> Option<amphora::Result<Committed>> {
        let (mut uncertain, until, title) = (false, Instant::now() + INSISTENCE, title(item));
        while Instant::now() < until {
            if let Some(Actor { name, node }) = self.stage.actor(player) {
                let result = self
                    .stage
                    .journal
                    .other((&name, &title, kind), call(node), |done| format!("{:?}", done.versions))
                    .await;
                uncertain |= result.as_ref().is_err_and(Error::may_have_changed);
                if !uncertain || matches!(result, Ok(_) | Err(Error::Conflict { .. } | Error::Forbidden(_))) {
                    return Some(result);
                }
            } else if !uncertain {
                return None;
            }
            sleep(PATIENCE / 10).await;
        }
        self.stage.broke(Promise::Available, &title, format!("p{player} never learnt what became of a move"));
        None
    }

    /// Moves an item, as `player` if anybody may.
    async fn carry(&self, player: usize, item: usize, from: Whereabouts, to: usize, id: u64) {
        let (began, (giver, _), (taker, owner)) =
            (self.stage.journal.now(), self.owner(item, from.0), self.owner(item, to));
        let writes = |node: &Node| {
            node.transaction().delete_if(name(item, from.0), from.1).create(name(item, to), "item").owner(&owner)
        };
        let result = match giver.zip(taker).filter(|(giver, taker)| giver != taker) {
            Some((giver, taker)) => {
                let Some(maker) = self.stage.cluster.node(giver) else { return };
                let Ok(offer) = writes(&maker).offer(&owner, OFFER_TERM).await else { return };
                self.hand_over(&maker, taker, item, offer.as_ref(), id).await
            }
            None => {
                let commit = async |node| writes(&node).id(id.to_be_bytes().to_vec()).timeout(PATIENCE).commit().await;
                self.insist(("transaction", giver.unwrap_or(player), item), commit).await
            }
        };
        let to = match result {
            Some(Ok(committed)) => committed.version(name(item, to)).map(|version| (to, version)),
            Some(Err(Error::Conflict { .. })) => None,
            _ => return,
        };
        self.note(item, began, Step::Moved { from, to });
    }

    /// Has an offer accepted, and then tried again. One time in four, its maker withdraws it at the same moment.
    async fn hand_over(
        &self,
        maker: &Node,
        taker: usize,
        item: usize,
        offer: &str,
        id: u64,
    ) -> Option<amphora::Result<Committed>> {
        let accept = |id: u64| {
            self.insist(("accept", taker, item), async move |node: Node| {
                node.accept(offer).id(id.to_be_bytes().to_vec()).timeout(PATIENCE).await
            })
        };
        let (is_withdrawn, result) =
            tokio::join!(async { id.is_multiple_of(4) && maker.withdraw(offer).await.is_ok() }, accept(id));
        if matches!(result, Some(Ok(_))) {
            self.accepted.update(|count| count + 1);
            let is_repeated = matches!(accept(!id).await, Some(Ok(_)));
            for (is_wrong, how) in [(is_withdrawn, "and also withdrawn"), (is_repeated, "twice")] {
                self.stage.require(!is_wrong, Promise::Single, &title(item), || format!("an offer was accepted {how}"));
            }
        }
        result
    }

    pub(super) async fn trade(&self, mut random: SmallRng) {
        while let Some(_turn) = self.stage.turn(0..300, &mut random).await {
            let (item, place) = (random.random_range(0..ITEMS), random.random_range(0..PLACES));
            let player = self.stage.cast[random.random_range(0..self.stage.cast.len())];
            let Some(actor) = self.stage.actor(player) else { continue };
            if let Ok(Some(version)) = self.look(&actor, item, place).await {
                // Dithering, so that players race.
                sleep(Duration::from_millis(random.random_range(0..60))).await;
                let to = (place + random.random_range(1..PLACES)) % PLACES;
                self.carry(player, item, (place, version), to, random.random()).await;
            }
        }
    }

    /// The moves that were made, or those that were refused.
    fn count(&self, made: bool) -> usize {
        let is_counted = |step: &Step| matches!(step, Step::Moved { to, .. } if to.is_some() == made);
        self.histories.iter().map(|history| history.borrow().iter().filter(|step| is_counted(&step.op)).count()).sum()
    }

    /// Every place that has the item.
    async fn find(&self, actor: &Actor, item: usize) -> amphora::Result<Vec<Whereabouts>> {
        let mut found = Vec::new();
        for place in 0..PLACES {
            found.extend(self.look(actor, item, place).await?.map(|version| (place, version)));
        }
        Ok(found)
    }

    pub(in crate::trial) async fn double_an_item(&self, actor: &Actor) -> Result<()> {
        self.stage.journal.recorder.fault("planted: a move that forgets to delete");
        let from = *self.find(actor, 0).await?.first().context("the item is nowhere")?;
        let (began, to) = (self.stage.journal.now(), (from.0 + 1) % PLACES);
        self.note(0, began, Step::Moved { from, to: Some((to, actor.node.put(name(0, to), "item").await?.version)) });
        Ok(())
    }

    pub(super) async fn check(&self) {
        let (stage, player) = (self.stage, self.stage.cast[0]);
        let Some(actor) = stage.actor(player) else { return };
        for (item, title) in (0..ITEMS).map(|item| (item, title(item))) {
            let Some(found) = stage.expect(&title, self.find(&actor, item).await) else { continue };
            stage.require(found.len() == 1, Promise::Single, &title, || {
                format!("{title} exists {} times: {found:?}", found.len())
            });
            // Whatever the faults have left of it, it can still be traded.
            if let [from] = found[..] {
                let made = self.count(true);
                self.carry(player, item, from, (from.0 + 1) % PLACES, 4 * item as u64 + 1).await;
                stage.require(self.count(true) > made, Promise::Available, &title, || {
                    format!("{title} cannot be moved")
                });
            }
            let is_linearizable = porcupine_rs::check_operations(&self.histories[item].borrow());
            stage.require(is_linearizable, Promise::Guarded, &title, || {
                format!("the history of {title} is not linearizable")
            });
        }
        let figures =
            [("moves", self.count(true)), ("moves by offers", self.accepted.get()), ("conflicts", self.count(false))];
        stage.figures.lock().extend(figures.map(|(name, count)| (name, count as f64)));
    }
}
