//! When the map changes, copies are filed under the group that they now belong to. Those that this
//! node does not hold there are strays, which the rounds hand over.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Map, Name, NameKey, Result, Shard, Space, World, Zone};
use bytes::Bytes;
use derive_new::new;

use crate::holder::Misfiled;
use crate::records::STUBS;
use crate::seats::Standing;
use crate::shelf::{Entry, Shelf, cursor};

const CHECK: Duration = Duration::from_secs(1);

fn sites(map: &Map) -> Vec<(u64, amphora_proto::Position)> {
    map.groups.iter().map(|group| (group.id, group.site)).collect()
}

/// Refiles one page of a group's entries. Returns the cursor of the next.
fn refile_page(shelf: &Shelf, world: &World, space: Space, after: &[u8]) -> Result<Option<Bytes>> {
    let stubs = shelf.stubs(Shard { space, zone: Zone::ALL }, after, STUBS)?;
    let elsewhere = |position: Option<amphora_proto::wire::Point>, home| {
        world.map.home_of(position.map(Into::into), home).map(Space::Group).filter(|home| *home != space)
    };
    shelf.change(false, |batch| {
        for stub in stubs.iter().filter(|stub| elsewhere(stub.position, stub.home).is_some()) {
            let name = Name::from_key(stub.name.clone())?;
            let Some(entry) = batch.get(space, &name)? else { continue };
            let Some(home) = elsewhere(entry.record.header().position, entry.record.header().home) else { continue };
            let merged = batch.get(home, &name)?.into_iter().fold(entry, Entry::merge);
            batch.set(space, &name, None)?;
            batch.set(home, &name, Some(merged))?;
        }
        Ok(stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor))
    })?
}

/// Moves entries between the spaces of groups.
#[derive(new)]
pub(super) struct Refiler {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    standing: Arc<Standing>,
    misfiled: Arc<Misfiled>,
}

impl Refiler {
    pub(super) async fn run(self) {
        let (mut worlds, mut filed_by) = (self.session.watch_world(), Vec::new());
        loop {
            let world = worlds.borrow_and_update().clone();
            let before = std::mem::replace(&mut filed_by, sites(&world.map));
            if self.misfiled.take() || before != filed_by {
                if self.refile_all(&world).await.is_err() {
                    self.misfiled.note();
                }
                self.standing.stir();
            }
            let _ = tokio::time::timeout(CHECK, worlds.changed()).await;
        }
    }

    async fn refile_all(&self, world: &Arc<World>) -> Result<()> {
        for space in self.shelf.groups() {
            let mut after = Some(Bytes::new());
            while let Some(cursor) = after {
                let world = world.clone();
                after = self.shelf.run(move |shelf| refile_page(shelf, &world, space, &cursor)).await?;
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }
}
