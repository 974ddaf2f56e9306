//! Comparing a view with the overlay's index, and fetching only what differs.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::{Name, Record, Result, Version, VersionParts, limits};
use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use crate::calls::{Lists, ReadMode, Reader};
use crate::feeds::{Heard, SharedView};
use crate::holder::Chores;

const PATIENCE: Duration = Duration::from_secs(4);
/// Each name takes two round trips, so a view of this many is filled in as few.
const AT_ONCE: usize = 128;
/// A version younger than this may have reached a feed before it reached a majority of the overlay.
const IN_FLIGHT: Duration = Duration::from_secs(2);

/// Reads for watches what their feeds do not bring.
#[derive(new)]
pub(super) struct Snapshots {
    session: Arc<Session>,
    chores: Arc<Chores>,
    reader: Arc<Reader>,
    lists: Arc<Lists>,
}

impl Snapshots {
    /// The record of a name that a feed gave only the header of.
    pub(super) async fn fetch(self: Arc<Self>, name: Name) -> Option<Record> {
        self.reader.newest_in_overlay(name, false, Instant::now() + PATIENCE).await.ok().flatten()
    }

    /// The same at the background's pace, and with the value from one holder only.
    async fn newest(&self, name: Name) -> Result<Option<Record>> {
        match self.reader.read_overlay(Lane::Snapshot, name, ReadMode::Safe, true, Instant::now() + PATIENCE).await? {
            Some(header) if header.is_live(self.session.now()) => {
                self.reader.complete(Lane::Snapshot, &header, Instant::now() + PATIENCE).await
            }
            other => Ok(other),
        }
    }

    /// A `thorough` comparison asks a majority of each index, as a list does. Others ask one holder, another each time.
    pub(super) async fn compare(self: Arc<Self>, shared: Arc<SharedView>, thorough: bool) -> Result<()> {
        let enough = if thorough { usize::MAX } else { 1 };
        let started = Instant::now();
        let (filter, mut unlisted) = {
            let view = shared.view.lock();
            (view.kept.clone(), view.versions())
        };
        let (snapshots, shared) = (&self, &shared);
        let confirm = |(name, known): (Name, Option<Version>)| async move {
            let heard = match snapshots.newest(name.clone()).await? {
                Some(record) => Some(Heard::Record(record)),
                None => known
                    .filter(|known| snapshots.session.now().since(known.time()) > IN_FLIGHT)
                    .map(|known| Heard::Nothing(name, known)),
            };
            if let Some(heard) = heard {
                // Half the inbox stays free for the feeds, which cannot wait.
                while shared.inbox.capacity() < shared.inbox.max_capacity() / 2 {
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
                let _ = shared.inbox.send(heard).await;
            }
            Result::<()>::Ok(())
        };
        let mut after = Some(Name::root());
        while let Some(from) = after {
            let nominees = self
                .lists
                .nominate(Lane::Snapshot, &filter, &from, limits::PAGE, enough, Instant::now() + PATIENCE)
                .await?;
            let newer = |(name, listed): (Name, Version)| {
                let known = unlisted.remove(&name);
                // A tap may have been the only one to hear a writer's last version.
                if known.is_some_and(|known| known > listed && self.session.now().since(known.time()) > IN_FLIGHT) {
                    shared.view.lock().whole(&name).into_iter().for_each(|record| self.chores.pursue(record));
                }
                (known < Some(listed)).then_some((name, known))
            };
            let differing: Vec<_> = nominees.names.into_iter().filter_map(newer).collect();
            stream::iter(differing).map(Ok).try_for_each_concurrent(AT_ONCE, confirm).await?;
            after = nominees.next;
        }
        let unlisted: Vec<_> = unlisted.into_iter().map(|(name, known)| (name, Some(known))).collect();
        stream::iter(unlisted).map(Ok).try_for_each_concurrent(AT_ONCE, confirm).await?;
        let _ = shared.inbox.send(Heard::Compared(started)).await;
        Ok(())
    }
}
