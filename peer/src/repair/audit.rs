//! Checking every copy in a group or a tile against the overlay, slowly and all the time.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{BUCKETS, Name, NameKey, Rank, Result, Shard, Space, VersionParts, Zone, wire};
use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream};
use rand::seq::SliceRandom;
use tokio::time::{sleep, timeout};

use super::returning::Returning;
use super::vetting::Vetting;
use crate::records::STUBS;
use crate::seats::Standing;
use crate::shelf::{Shelf, cursor};

/// One copy is audited this often. It is the last net, under every notice that might be lost.
const AUDIT: Duration = Duration::from_secs(4);

const RETURN: Duration = Duration::from_millis(250);
const AT_ONCE: usize = 32;

/// Walks through the copies that derive from the overlay.
#[derive(new)]
pub(super) struct Auditor {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    standing: Arc<Standing>,
    vetting: Arc<Vetting>,
    returning: Arc<Returning>,
}

impl Auditor {
    /// Checks all the old copies of groups at once, whenever the node has been away for longer than deletions are remembered.
    pub(super) async fn check_on_return(self: Arc<Self>) {
        loop {
            let is_returning = self.returning.is_unchecked();
            if is_returning && self.check_old_copies().await.is_ok() {
                self.returning.finish();
                self.standing.stir();
            }
            let _ = timeout(if is_returning { RETURN } else { AUDIT }, self.returning.begun()).await;
        }
    }

    async fn check_old_copies(&self) -> Result<()> {
        let old = self.session.now() - self.session.world().settings.forget_after;
        let check = async |space: Space, stub: wire::Stub| {
            let name = Name::from_key(stub.name)?;
            match self.shelf.run(move |shelf| shelf.get(space, &name)).await {
                Ok(Some(entry)) => {
                    self.vetting.vet(&entry.record, Shard::slot(space, entry.slot), self.session.id()).await.map(drop)
                }
                _ => Ok(()),
            }
        };
        for space in self.shelf.groups() {
            let mut after = Some(Bytes::new());
            while let Some(from) = after {
                let mut stubs =
                    self.shelf.run(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &from, STUBS)).await?;
                after = stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor);
                stubs.retain(|stub| Rank::from(stub).version.time() < old);
                stream::iter(stubs).map(Ok).try_for_each_concurrent(AT_ONCE, |stub| check(space, stub)).await?;
            }
        }
        Ok(())
    }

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

    async fn audit_next(&self, space: Space, after: Bytes) -> Result<Option<Bytes>> {
        let Some(stub) =
            self.shelf.run(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &after, 1)).await?.pop()
        else {
            return Ok(None);
        };
        let name = Name::from_key(stub.name.clone())?;
        if let Ok(Some(entry)) = self.shelf.run(move |shelf| shelf.get(space, &name)).await {
            let _ = self.vetting.vet(&entry.record, Shard::slot(space, entry.slot), self.session.id()).await;
        }
        Ok(Some(cursor(&stub)))
    }
}
