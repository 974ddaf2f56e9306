//! Forgetting deletions, once nothing that they replaced can come back unnoticed.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Result, Shard, Space, WorldTime};
use bytes::Bytes;
use tokio::time::sleep;

use crate::Peer;
use crate::shelf::{Gravedigger, Shelf};

const ROUND: Duration = Duration::from_secs(2);
/// The rest between two pages.
const REST: Duration = Duration::from_millis(5);
/// A marker in a group or a tile stays this much longer than the world says, for the copies that are on their way.
const IN_FLIGHT: Duration = Duration::from_secs(10);

impl Peer {
    /// The time up to which the deletions in a shard's first slot may have been forgotten.
    pub(crate) fn horizon(&self, shard: Shard) -> WorldTime {
        let forget_after = self.session.world().settings.forget_after;
        match shard.space {
            Space::Names => self.annals.lock().horizon(shard.zone.value, forget_after),
            _ => self.session.now() - forget_after - IN_FLIGHT,
        }
    }

    /// Whether this node's copy of a name may have been deleted, and that forgotten, while it was away.
    pub(crate) fn is_suspect(&self, slot: u16, time: WorldTime) -> bool {
        self.annals.lock().is_suspect(slot, time, self.session.world().settings.forget_after, self.session.now())
    }

    pub(crate) async fn save_annals(self: &Arc<Self>, at_once: bool) -> Result<()> {
        let (peer, is_due) = (self.clone(), self.shelf.is_on_disk() && (at_once || self.annals.lock().is_unsaved()));
        // Taken on the shelf's thread, so that an older account is never written over a newer one.
        let save = move |shelf: &Shelf| shelf.set_annals(|| peer.annals.lock().take_for_saving());
        if is_due { self.on_shelf(save).await } else { Ok(()) }
    }
}

pub(super) async fn forget_deletions(peer: Arc<Peer>) {
    while list_graves(&peer).await.is_err() {
        sleep(ROUND).await;
    }
    tokio::join!(dig(&peer, Space::Names), dig(&peer, Space::Tiles));
}

/// Enters an earlier release's markers in the calendar, once.
async fn list_graves(peer: &Arc<Peer>) -> Result<()> {
    if peer.on_shelf(Shelf::has_listed_graves).await? {
        return Ok(());
    }
    for space in [Space::Names, Space::Tiles].into_iter().chain(peer.shelf.groups()) {
        let mut after = Some(Bytes::new());
        while let Some(from) = after {
            after = peer.on_shelf(move |shelf| shelf.list_graves(space, &from)).await?;
            sleep(REST).await;
        }
    }
    peer.on_shelf(Shelf::set_listed_graves).await
}

/// The tiles stand for all the spaces that derive from the names.
async fn dig(peer: &Arc<Peer>, space: Space) {
    let mut digger = Gravedigger::new(space.is_derived());
    loop {
        let (holder, forget_after) = (peer.clone(), peer.session.world().settings.forget_after);
        let latest = match space {
            Space::Names => peer.annals.lock().furthest_horizon(forget_after),
            _ => peer.horizon(Shard::slot(space, 0)),
        };
        let dug = peer.on_shelf(move |shelf| {
            let more = digger.dig(shelf, latest, |slot| holder.horizon(Shard::slot(space, slot)));
            Ok((digger, more == Ok(true)))
        });
        let Ok((same, more)) = dug.await else { return };
        digger = same;
        sleep(if more { REST } else { ROUND }).await;
    }
}
