//! Watches: a snapshot, then changes.
//!
//! `watcher` runs each. Its `cover` has two holders of every shard that matters followed. Whenever that set changes,
//! `snapshot` compares its view with the overlay's index, so nothing is lost in between. `taps` hear
//! the names that are being rewritten from their writers.

mod cover;
mod follow;
mod listening;
mod rate;
mod snapshot;
mod taps;
mod watcher;

use std::sync::Arc;

use amphora_net::Session;
use cover::Surroundings;
use follow::Follower;
use listening::Listener;
use snapshot::Snapshots;
use taps::Tapper;
pub(crate) use watcher::Watcher;

use crate::asking::Asking;
use crate::calls::Calls;
use crate::holder::Serving;
use crate::seats::Placement;
use crate::shelf::Storage;

pub(crate) fn watcher(
    session: &Arc<Session>,
    storage: &Storage,
    placement: &Placement,
    asking: &Asking,
    serving: &Serving,
    calls: &Calls,
) -> Arc<Watcher> {
    let Storage { checker, .. } = storage;
    let Placement { whereabouts, ledgers, seating, standing, .. } = placement;
    let Asking { discovery, links, .. } = asking;
    let Serving { views, chores, .. } = serving;
    let Calls { reader, lists, .. } = calls;
    let listener = Arc::new(Listener::new(session.clone(), checker.clone()));
    let follower = Arc::new(Follower::new(ledgers.clone(), discovery.clone(), links.clone(), listener.clone()));
    let surroundings =
        Arc::new(Surroundings::new(session.clone(), ledgers.clone(), seating.clone(), lists.clone(), follower));
    let tapper = Arc::new(Tapper::new(session.clone(), chores.clone(), listener));
    let snapshots = Arc::new(Snapshots::new(session.clone(), chores.clone(), reader.clone(), lists.clone()));
    Arc::new(Watcher::new(
        session.clone(),
        whereabouts.clone(),
        standing.clone(),
        views.clone(),
        snapshots,
        surroundings,
        tapper,
    ))
}
