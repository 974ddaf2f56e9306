//! After the directory has gone back to an older state: dropping the guarded versions that it has undone, and
//! fetching those that they had replaced.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Lineage, Name, NameKey, Result, Shard, Space, Zone};
use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::janitor::Janitor;
use crate::calls::{Floors, Guarded};
use crate::holder::{Chore, Evictions};
use crate::records::STUBS;
use crate::seats::Ledgers;
use crate::shelf::{Shelf, cursor};

const ROUND: Duration = Duration::from_secs(1);
/// The rest after each page of the index, since most reigns undo nothing.
const REST: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 16;

/// Follows the reigns of the directory.
#[derive(new)]
pub(super) struct Restores {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    ledgers: Arc<Ledgers>,
    evictions: Arc<Evictions>,
    floors: Arc<Floors>,
    guarded: Arc<Guarded>,
    janitor: Arc<Janitor>,
}

impl Restores {
    pub(super) async fn run(self) {
        tokio::join!(self.forget(), self.purge());
    }

    /// Clears what this node remembers of undone versions, which would keep it from taking the older ones.
    async fn forget(&self) {
        let (mut worlds, mut known) = (self.session.watch_world(), Lineage::default());
        while let Ok(world) = worlds.wait_for(|world| world.lineage != known).await.map(|world| world.clone()) {
            self.floors.forget_void(&world.lineage);
            self.evictions.forget_guarded(world.rules());
            // The map's epochs may have gone back too.
            self.ledgers.forget_others();
            known = world.lineage.clone();
        }
    }

    async fn purge(&self) {
        let mut checked = self.shelf.run(|shelf| shelf.checked_reign()).await.unwrap_or(0);
        loop {
            let reign = self.session.world().lineage.reign();
            if reign != checked && self.touch_all().await.is_ok() {
                checked = reign;
                let _ = self.shelf.run(move |shelf| shelf.set_checked_reign(reign)).await;
            }
            self.replace_dropped().await;
            sleep(ROUND).await;
        }
    }

    /// Reads every guarded copy, at which the shelf drops those that are undone.
    async fn touch_all(&self) -> Result<()> {
        for space in [Space::Names, Space::Tiles].into_iter().chain(self.shelf.groups()) {
            let mut after = Some(Bytes::new());
            while let Some(from) = after {
                let (world, session) = (self.session.world(), self.session.clone());
                let page = self.shelf.run(move |shelf| {
                    let stubs = shelf.stubs(Shard { space, zone: Zone::ALL }, &from, STUBS)?;
                    let names = stubs.iter().filter_map(|stub| Name::from_key(stub.name.clone()).ok());
                    // A corrupt one is repair's business.
                    let guarded = names.filter(|name| world.rules().policy(name).guarded);
                    guarded
                        .filter_map(|name| shelf.get(space, &name).ok()?)
                        .for_each(|entry| session.note_reign(&entry.record));
                    Ok(stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor))
                });
                after = page.await?;
                self.replace_dropped().await;
                sleep(REST).await;
            }
        }
        Ok(())
    }

    /// Spreads the directory's version of each name that the shelf has dropped. One that this misses is spread when it is read.
    async fn replace_dropped(&self) {
        let replace = |name: Name| async move {
            if let Ok(Some(record)) = self.guarded.read(&name, Instant::now() + PATIENCE).await {
                self.janitor.do_chore(Chore::spread(record, false)).await;
            }
        };
        stream::iter(self.shelf.take_undone()).for_each_concurrent(AT_ONCE, replace).await;
    }
}
