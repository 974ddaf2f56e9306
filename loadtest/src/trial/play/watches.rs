//! Each player watches everything or its surroundings, and at the end must have been told the truth.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use amphora::testing::Holding;
use amphora::{Area, Change, Name, Version};
use futures::future::join_all;

use crate::faults::HEALING;
use crate::trial::checks::Promise;
use crate::trial::plan::Activity;
use crate::trial::stage::{Actor, Stage, eventually};

const RADIUS: f64 = 300.0;
/// How soon a player that has started again watches again.
const RETRY: Duration = Duration::from_millis(500);

type View = BTreeMap<Name, Version>;

pub(in crate::trial) struct Watches<'a> {
    stage: &'a Stage<'a>,
    views: BTreeMap<usize, RefCell<View>>,
}

fn watches_everything(player: usize) -> bool {
    player.is_multiple_of(2)
}

/// Whether a name has the values that the journal knows.
fn is_compared(name: &Name) -> bool {
    name.to_string().contains("/load/")
}

impl<'a> Watches<'a> {
    pub(super) fn new(stage: &'a Stage<'a>) -> Self {
        let watchers = stage.cast.iter().filter(|_| stage.plan.play.contains(&Activity::Watches));
        Self { stage, views: watchers.map(|player| (*player, RefCell::default())).collect() }
    }

    /// Keeps the views, for ever.
    pub(in crate::trial) async fn keep<T>(&self) -> T {
        join_all(self.views.iter().map(|(player, view)| self.watch(*player, view))).await;
        std::future::pending().await
    }

    async fn watch(&self, player: usize, view: &RefCell<View>) {
        loop {
            tokio::time::sleep(RETRY).await;
            drop(self.stage.turns.read().await);
            let Some(actor) = self.stage.actor(player) else { continue };
            let request = if watches_everything(player) {
                actor.node.watch_prefix("/")
            } else {
                actor.node.watch_area(Area::around_me(RADIUS))
            };
            let Ok(mut watch) = request.await else { continue };
            view.take();
            while let Some(change) = watch.next().await {
                self.hear(&actor, change, &mut view.borrow_mut());
            }
        }
    }

    fn hear(&self, actor: &Actor, change: Change, view: &mut View) {
        match change {
            Change::Put { info, value, .. } => {
                let (name, is_compared) = (info.name(), is_compared(info.name()));
                self.stage.vet(actor, &info, value.as_deref().filter(|_| is_compared), SystemTime::UNIX_EPOCH);
                let before = is_compared.then(|| view.insert(name.clone(), info.version())).flatten();
                self.stage.require(before < Some(info.version()), Promise::Watched, &name.to_string(), || {
                    format!("{}'s watch gave {name} at {} after {before:?}", actor.name, info.version())
                });
            }
            Change::Remove { name, .. } => _ = view.remove(&name),
            Change::Reset => view.clear(),
            _ => {}
        }
    }

    /// The name about which a player's view is wrong, if any, and how.
    fn difference(&self, player: usize, overlay: &BTreeMap<Name, Holding>) -> Option<String> {
        let (here, view) = (self.stage.cluster.node(player)?.status().position?, self.views[&player].borrow());
        let is_near =
            |held: &Holding| watches_everything(player) || held.position.is_some_and(|at| at.distance(here) <= RADIUS);
        let is_shown = |held: &&Holding| {
            held.live && is_near(held) && is_compared(&held.name) && !held.name.to_string().contains("/v=")
        };
        let truth: View = overlay.values().filter(is_shown).map(|held| (held.name.clone(), held.version)).collect();
        let name = truth.keys().chain(view.keys()).find(|name| truth.get(name) != view.get(name))?;
        Some(format!(
            "{name} is at {:?} in p{player}'s watch, and at {:?} in the world",
            view.get(name),
            truth.get(name)
        ))
    }

    pub(super) async fn check(&self) {
        let all_are_right = async || {
            let overlay = self.stage.cluster.overlay().await?;
            self.views.keys().find_map(|player| self.difference(*player, &overlay)).map_or(Ok(()), Err)
        };
        if let Err(wrong) = eventually(HEALING / 4, all_are_right).await {
            self.stage.broke(Promise::Watched, wrong.split(' ').next().unwrap_or_default(), wrong.clone());
        }
    }
}
