//! After the directory has gone back to an older state: dropping the guarded versions that it has undone, and
//! fetching those that they had replaced.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Lineage, Name, Result, Shard, Space, Zone};
use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Chore;
use crate::Peer;
use crate::ledgers::Ledgers;
use crate::limits::STUBS;
use crate::shelf::cursor;

const ROUND: Duration = Duration::from_secs(1);
/// The rest after each page of the index, since most reigns undo nothing.
const REST: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 16;

pub(crate) async fn follow_restores(peer: Arc<Peer>) {
    tokio::join!(forget(&peer), purge(&peer));
}

/// Clears what this node remembers of undone versions, which would keep it from taking the older ones.
async fn forget(peer: &Peer) {
    let (mut worlds, mut known) = (peer.session.watch_world(), Lineage::default());
    while let Ok(world) = worlds.wait_for(|world| world.lineage != known).await.map(|world| world.clone()) {
        peer.calls.forget_void(&world.lineage);
        peer.evictions.lock().forget_guarded(world.rules());
        // The map's epochs may have gone back too.
        *peer.ledgers.lock() = Ledgers::default();
        known = world.lineage.clone();
    }
}

async fn purge(peer: &Arc<Peer>) {
    let mut checked = peer.on_shelf(|shelf| shelf.checked_reign()).await.unwrap_or(0);
    loop {
        let reign = peer.session.world().lineage.reign();
        if reign != checked && touch_all(peer).await.is_ok() {
            checked = reign;
            let _ = peer.on_shelf(move |shelf| shelf.set_checked_reign(reign)).await;
        }
        replace_dropped(peer).await;
        sleep(ROUND).await;
    }
}

/// Reads every guarded copy, at which the shelf drops those that are undone.
async fn touch_all(peer: &Arc<Peer>) -> Result<()> {
    for space in [Space::Names, Space::Tiles].into_iter().chain(peer.shelf.groups()) {
        let mut after = Some(Bytes::new());
        while let Some(from) = after {
            let (world, session) = (peer.session.world(), peer.session.clone());
            let page = peer.on_shelf(move |shelf| {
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
            replace_dropped(peer).await;
            sleep(REST).await;
        }
    }
    Ok(())
}

/// Spreads the directory's version of each name that the shelf has dropped. One that this misses is spread when it is read.
async fn replace_dropped(peer: &Arc<Peer>) {
    let replace = |name: Name| async move {
        if let Ok(Some(record)) = peer.read_guarded(&name, Instant::now() + PATIENCE).await {
            peer.do_chore(Chore::spread(record, false)).await;
        }
    };
    stream::iter(peer.shelf.take_undone()).for_each_concurrent(AT_ONCE, replace).await;
}
