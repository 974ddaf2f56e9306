//! When the map changes, copies are filed under the group that they now belong to. Those that this
//! node does not hold there are strays, which the rounds hand over.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Session, TakeLatest};
use amphora_proto::{GroupId, Map, Name, NameKey, Position, Result, Shard, Space, World, Zone, wire};
use bytes::Bytes;
use derive_new::new;

use crate::holder::Misfiled;
use crate::records::STUBS;
use crate::seats::Standing;
use crate::shelf::{Entry, Shelf, cursor};

const CHECK: Duration = Duration::from_secs(1);

/// All of a map that decides where a copy belongs.
fn sites(map: &Map) -> (Vec<(GroupId, Position)>, bool) {
    (map.groups.iter().map(|group| (group.id, group.site)).collect(), map.is_whole())
}

/// Refiles one page of a group's entries. Returns the cursor of the next, and the place of an entry that the map does not show.
fn refile_page(
    shelf: &Shelf,
    world: &World,
    space: Space,
    after: &[u8],
) -> Result<(Option<Bytes>, Option<wire::Home>)> {
    let stubs = shelf.stubs(Shard { space, zone: Zone::ALL }, after, STUBS)?;
    let elsewhere = |position: Option<wire::Point>, home| {
        world.map.home_of(position.map(Into::into), home).map(Space::Group).filter(|home| *home != space)
    };
    let mut places = stubs.iter().filter_map(|stub| world.map.place_of(stub.position.map(Into::into), stub.home));
    let uncharted = places.find(|place| !world.map.shows(*place));
    shelf.change(false, |batch| {
        for stub in stubs.iter().filter(|stub| elsewhere(stub.position, stub.home).is_some()) {
            let name = Name::from_key(stub.name.clone())?;
            let Some(entry) = batch.get(space, &name)? else { continue };
            let Some(home) = elsewhere(entry.record.header().position, entry.record.header().home) else { continue };
            let merged = batch.get(home, &name)?.into_iter().fold(entry, Entry::merge);
            batch.set(space, &name, None)?;
            batch.set(home, &name, Some(merged))?;
        }
        Ok((stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor), uncharted))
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
        let (mut worlds, mut filed_by) = (self.session.watch_world(), Default::default());
        loop {
            let world = worlds.take_latest();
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
            let (mut after, mut far) = (Some(Bytes::new()), None);
            while let Some(cursor) = after {
                let world = world.clone();
                let (next, uncharted) = self.shelf.run(move |shelf| refile_page(shelf, &world, space, &cursor)).await?;
                (after, far) = (next, far.or(uncharted));
                tokio::task::yield_now().await;
            }
            // The sheets for one most likely show the rest, and their arrival starts another pass.
            far.into_iter().for_each(|place| self.session.want(place));
        }
        Ok(())
    }
}
