//! After an erasure: dropping what was under the player's prefixes, and clearing this node's files of it.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Name, NameKey, Result, Shard, Space, World, Zone};
use bytes::Bytes;
use derive_new::new;
use tokio::time::sleep;

use crate::large::ContentStore;
use crate::records::STUBS;
use crate::shelf::{Chronicler, Shelf, cursor};

/// Erasures that come within this of each other share a rewrite of the store.
const REST: Duration = Duration::from_secs(15);

/// Follows the world's erasures.
#[derive(new)]
pub(super) struct Eraser {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    chronicler: Arc<Chronicler>,
    cache: Arc<ContentStore>,
}

impl Eraser {
    pub(super) async fn run(self) {
        let (mut worlds, mut scrubbed) =
            (self.session.watch_world(), self.shelf.run(Shelf::scrubbed).await.unwrap_or(0));
        while let Ok(world) = worlds.wait_for(|world| world.erasures.last != scrubbed).await.map(|world| world.clone())
        {
            match self.purge(&world).await {
                Ok(()) => scrubbed = world.erasures.last,
                Err(error) => {
                    tracing::warn!("this node's files still have what was erased, and it will try again: {error}")
                }
            }
            sleep(REST).await;
        }
    }

    /// Drops the erased copies, and writes the store anew.
    async fn purge(&self, world: &Arc<World>) -> Result<()> {
        for space in Space::OVERLAY.into_iter().chain(self.shelf.groups()) {
            self.walk(space, world).await?;
        }
        self.cache.clear().await?;
        let erasure = world.erasures.last;
        self.shelf.run(move |shelf| shelf.scrub(erasure)).await
    }

    async fn walk(&self, space: Space, world: &Arc<World>) -> Result<()> {
        let mut after = Some(Bytes::new());
        while let Some(from) = after {
            let world = world.clone();
            let page = move |shelf: &Shelf| {
                let mut stubs = shelf.stubs(Shard { space, zone: Zone::ALL }, &from, STUBS)?;
                let next = stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor);
                // The shelf drops an erased copy when it is read. One that cannot be read goes too.
                let is_unreadable =
                    |name: Name| world.erased_until(&name).is_some() && shelf.get(space, &name).is_err();
                stubs.retain(|stub| Name::from_key(stub.name.clone()).is_ok_and(is_unreadable));
                Ok((stubs, next))
            };
            let (unreadable, next) = self.shelf.run(page).await?;
            self.chronicler.drop_entries(space, unreadable).await?;
            after = next;
        }
        Ok(())
    }
}
