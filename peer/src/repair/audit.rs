//! Checking every copy in a group or a tile against the overlay, slowly and all the time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_proto::{BUCKETS, Name, Rank, Result, Shard, Space, Zone, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use rand::seq::SliceRandom;
use tokio::time::{sleep, timeout};

use crate::Peer;
use crate::limits::STUBS;
use crate::shelf::cursor;

/// One copy is audited this often. It is the last net, under every notice that might be lost.
const AUDIT: Duration = Duration::from_secs(4);

const RETURN: Duration = Duration::from_millis(250);
const AT_ONCE: usize = 32;

/// Checks all the old copies of groups at once, whenever the node has been away for longer than deletions are remembered.
pub(super) async fn check_on_return(peer: Arc<Peer>) {
    loop {
        let is_returning = peer.repairs.returning.load(Relaxed);
        if is_returning && check_old_copies(&peer).await.is_ok() {
            peer.repairs.returning.store(false, Relaxed);
            peer.repairs.stir();
        }
        let _ = timeout(if is_returning { RETURN } else { AUDIT }, peer.repairs.returned.notified()).await;
    }
}

async fn check_old_copies(peer: &Arc<Peer>) -> Result<()> {
    let old = peer.session.now() - peer.session.world().settings.forget_after;
    let check = async |space: Space, stub: wire::Stub| {
        let name = Name::from_key(stub.name)?;
        match peer.on_shelf(move |shelf| shelf.get(space, &name)).await {
            Ok(Some(entry)) => peer.vet(&entry.record, Shard::slot(space, entry.slot), peer.id()).await.map(drop),
            _ => Ok(()),
        }
    };
    for space in peer.shelf.groups() {
        let mut after = Some(Bytes::new());
        while let Some(from) = after {
            let mut stubs =
                peer.on_shelf(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &from, STUBS)).await?;
            after = stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor);
            stubs.retain(|stub| Rank::from(stub).version.time() < old);
            stream::iter(stubs).map(Ok).try_for_each_concurrent(AT_ONCE, |stub| check(space, stub)).await?;
        }
    }
    Ok(())
}

impl Peer {
    pub(super) async fn audit(self: Arc<Self>) {
        loop {
            // From anywhere, or each short life of a node would audit the same few copies.
            let mut spaces: Vec<_> = self.shelf.groups().into_iter().chain([Space::Tiles]).collect();
            spaces.shuffle(&mut rand::rng());
            for space in spaces {
                let slot = if space == Space::Tiles { rand::random() } else { rand::random_range(0..BUCKETS as u16) };
                for start in [Bytes::copy_from_slice(&u16::to_be_bytes(slot)), Bytes::new()] {
                    let mut after = Some(start);
                    while let Some(cursor) = after {
                        sleep(AUDIT).await;
                        after = self.audit_next(space, cursor).await.unwrap_or_default();
                    }
                }
            }
        }
    }

    async fn audit_next(self: &Arc<Self>, space: Space, after: Bytes) -> Result<Option<Bytes>> {
        let Some(stub) =
            self.on_shelf(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &after, 1)).await?.pop()
        else {
            return Ok(None);
        };
        let name = Name::from_key(stub.name.clone())?;
        if let Ok(Some(entry)) = self.on_shelf(move |shelf| shelf.get(space, &name)).await {
            let _ = self.vet(&entry.record, Shard::slot(space, entry.slot), self.id()).await;
        }
        Ok(Some(cursor(&stub)))
    }
}
