//! One player saves and loads, with or without the world, while the others try to see the save.

use std::cell::Cell;
use std::path::Path;

use amphora::ReadMode;
use amphora::testing::{FolderCopy, Machine};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::faults::HEALING;
use crate::trial::calls::{PATIENCE, Writing};
use crate::trial::checks::Promise;
use crate::trial::stage::{Actor, Stage, eventually};
use crate::trial::values::{SECRET, writer_of};

pub(super) struct Saves<'a> {
    stage: &'a Stage<'a>,
    name: String,
    /// The last call that saved, or queued a save.
    saved: Cell<Option<usize>>,
}

fn has_a_secret(folder: &Path) -> bool {
    let files = FolderCopy::take(folder);
    files.is_ok_and(|files| files.contents().any(|bytes| memchr::memmem::find(bytes, SECRET).is_some()))
}

impl<'a> Saves<'a> {
    pub(super) fn new(stage: &'a Stage<'a>) -> Self {
        Self { stage, name: format!("/players/p{}/save/game", stage.cast[0]), saved: Cell::default() }
    }

    pub(super) async fn play(&self, mut random: SmallRng) {
        let (stage, name) = (self.stage, &self.name);
        while let Some(_turn) = stage.turn(0..1500, &mut random).await {
            match (random.random_range(0..8), stage.actor(stage.cast[0]), stage.anyone(&mut random)) {
                (0..3, Some(owner), _) => {
                    let saved = stage.put(&owner, name, Writing { offline: true, ..Writing::SAFE }).await;
                    self.saved.set(saved.ok().or(self.saved.get()));
                }
                (3..6, Some(owner), _) => self.load(&owner).await,
                (6, _, Some(anyone)) => _ = stage.list(&anyone, "/players", &[]).await,
                (7, _, Some(anyone)) => _ = stage.read(&anyone, name, ReadMode::Fast).await,
                _ => {}
            }
        }
    }

    async fn load(&self, owner: &Actor) {
        let load = owner.node.get(&self.name).safe().offline(true).timeout(PATIENCE);
        let describe =
            |found: &Option<amphora::Object>| format!("{:?}", found.as_ref().map(|it| (it.version(), it.source())));
        if let Ok(found) = self.stage.journal.other((&owner.name, &self.name, "load"), load, describe).await {
            self.compare(found.and_then(|found| writer_of(&self.name, &found.value())));
        }
    }

    fn compare(&self, found: Option<usize>) {
        self.stage.require(found >= self.saved.get(), Promise::Queued, &self.name, || {
            format!("{} has what call {found:?} wrote, and call {:?} has saved since", self.name, self.saved.get())
        });
    }

    pub(super) async fn check(&self) {
        let (stage, name) = (self.stage, &self.name);
        let Some(owner) = stage.actor(stage.cast[0]).filter(|_| self.saved.get().is_some()) else { return };
        let is_empty = async || match owner.node.queue().await.map_err(|error| error.to_string())?.first() {
            Some(first) => Err(format!("the queue still has a write, whose error is {:?}", first.error)),
            None => Ok(()),
        };
        eventually(HEALING, is_empty).await.unwrap_or_else(|why| stage.broke(Promise::Queued, name, why));
        if let Some(found) = stage.expect(name, stage.read(&owner, name, ReadMode::Safe).await) {
            self.compare(found.map(|(_, call)| call));
        }
        for player in stage.cast.iter().skip(1) {
            let folder = stage.cluster.folder_of(Machine::Player(*player));
            stage.require(!has_a_secret(&folder), Promise::Private, name, || {
                format!("p{player}'s folder has {name} in the clear")
            });
        }
    }
}
