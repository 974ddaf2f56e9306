//! Comparing a view with the overlay's index, and fetching only what differs.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::{Name, Record, Result, Version, limits};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::{Heard, Shared};
use crate::{Peer, ReadMode};

const PATIENCE: Duration = Duration::from_secs(4);
const AT_ONCE: usize = 32;
/// A version younger than this may have reached a feed before it reached a majority of the overlay.
const IN_FLIGHT: Duration = Duration::from_secs(2);

/// The record of a name that a feed gave only the header of.
pub(super) async fn fetch(peer: Arc<Peer>, name: Name) -> Option<Record> {
    peer.newest_in_overlay(name, false, Instant::now() + PATIENCE).await.ok().flatten()
}

/// The same at the background's pace, and with the value from one holder only.
async fn newest(peer: &Arc<Peer>, name: Name) -> Result<Option<Record>> {
    match peer.read_overlay(Lane::Snapshot, name, ReadMode::Safe, true, Instant::now() + PATIENCE).await? {
        Some(header) if header.is_live(peer.session.now()) => {
            peer.complete(Lane::Snapshot, &header, Instant::now() + PATIENCE).await
        }
        other => Ok(other),
    }
}

/// A `thorough` comparison asks a majority of each index, as a list does. Others ask one holder, another each time.
pub(super) async fn compare(peer: Arc<Peer>, shared: Arc<Shared>, thorough: bool) -> Result<()> {
    let enough = if thorough { usize::MAX } else { 1 };
    let started = Instant::now();
    let (filter, mut unlisted) = {
        let view = shared.view.lock();
        (view.kept.clone(), view.versions())
    };
    let (peer, shared) = (&peer, &shared);
    let confirm = |(name, known): (Name, Option<Version>)| async move {
        let heard = match newest(peer, name.clone()).await? {
            Some(record) => Some(Heard::Record(record)),
            None => known
                .filter(|known| peer.session.now().since(known.time()) > IN_FLIGHT)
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
        let nominees =
            peer.nominate(Lane::Snapshot, &filter, &from, limits::PAGE, enough, Instant::now() + PATIENCE).await?;
        let newer = |(name, listed): (Name, Version)| {
            let known = unlisted.remove(&name);
            // A tap may have been the only one to hear a writer's last version.
            if known.is_some_and(|known| known > listed && peer.session.now().since(known.time()) > IN_FLIGHT) {
                shared.view.lock().whole(&name).into_iter().for_each(|record| peer.pursue(record));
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
