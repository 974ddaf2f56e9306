//! Checking the copies in groups and tiles against the overlay: all of them slowly, and at once those that are in doubt.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{BUCKETS, Name, NameKey, Rank, Result, Shard, Space, VersionParts, WorldTime, Zone, wire};
use bytes::Bytes;
use derive_new::new;
use futures::stream::BoxStream;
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

/// A node that goes or comes back may have cut short a write of this age or less. So many of those are checked.
const RECENT: Duration = Duration::from_secs(300);
const NEWEST: usize = 64;
/// A write has reached all its places after this, or is being pursued.
const LANDED: Duration = Duration::from_secs(5);
/// The rest after such a check, since in a busy world somebody is always coming or going.
const REST: Duration = Duration::from_secs(15);

/// A copy in a group.
type Held = (Space, wire::Stub);

fn time(stub: &wire::Stub) -> WorldTime {
    Rank::from(stub).version.time()
}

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
        let (old, mut pages) = (self.session.now() - self.session.world().settings.forget_after, self.pages());
        while let Some(mut copies) = pages.try_next().await? {
            copies.retain(|(_, stub)| time(stub) < old);
            self.check_all(copies).await?;
        }
        Ok(())
    }

    /// Checks the newest copies of groups whenever the overlay has changed. A version that reached its group alone,
    /// from a writer that then died, is known to no holder in the overlay, so none of those evicts it.
    pub(super) async fn check_after_changes(self: Arc<Self>) {
        let mut neighbours = self.session.endpoint.neighbours();
        while neighbours.changed().await.is_ok() {
            sleep(self.session.lag().stretch(LANDED)).await;
            if self.check_recent_copies().await.is_err() {
                neighbours.mark_changed();
            }
            sleep(REST).await;
        }
    }

    async fn check_recent_copies(&self) -> Result<()> {
        let (recent, mut newest, mut pages) =
            (self.session.now() - RECENT..self.session.now() - LANDED, Vec::new(), self.pages());
        while let Some(copies) = pages.try_next().await? {
            newest.extend(copies.into_iter().filter(|(_, stub)| recent.contains(&time(stub))));
            newest.sort_by_key(|(_, stub)| Reverse(time(stub)));
            newest.truncate(NEWEST);
        }
        self.check_all(newest).await
    }

    /// Every copy that this node has in a group.
    fn pages(&self) -> BoxStream<'_, Result<Vec<Held>>> {
        let of_space = move |space: Space| {
            let next = move |after: Option<Bytes>| async move {
                let Some(from) = after else { return Result::<_>::Ok(None) };
                let stubs =
                    self.shelf.run(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &from, STUBS)).await?;
                let after = stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor);
                Ok(Some((stubs.into_iter().map(|stub| (space, stub)).collect(), after)))
            };
            stream::try_unfold(Some(Bytes::new()), next)
        };
        stream::iter(self.shelf.groups()).flat_map(of_space).boxed()
    }

    async fn check_all(&self, copies: Vec<Held>) -> Result<()> {
        stream::iter(copies)
            .map(Ok)
            .try_for_each_concurrent(self.session.lag().share(AT_ONCE), |copy| self.check(copy))
            .await
    }

    async fn check(&self, (space, stub): Held) -> Result<()> {
        let name = Name::from_key(stub.name)?;
        let Ok(Some(entry)) = self.shelf.run(move |shelf| shelf.get(space, &name)).await else { return Ok(()) };
        self.vetting.vet(&entry.record, Shard::slot(space, entry.slot), self.session.id()).await.map(drop)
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
        let next = cursor(&stub);
        let _ = self.check((space, stub)).await;
        Ok(Some(next))
    }
}
