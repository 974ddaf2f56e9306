//! Keeping every copy where it belongs, in both tiers.
//!
//! `rounds` decides with whom to `sync`. `chores` carry news from the overlay to the copies that
//! derive from it, `vetting` and `audit` check those copies against it, `reconcile` checks them against each
//! other, and `refile` follows the map.

mod arrivals;
mod audit;
mod chores;
mod forgetting;
mod parting;
mod readiness;
mod reconcile;
mod refile;
mod restores;
mod rounds;
mod sweep;
mod sync;
mod vetting;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub(crate) use chores::Chore;
pub(crate) use readiness::Readiness;
pub(crate) use restores::follow_restores;

use crate::Peer;

const COLLECTION: Duration = Duration::from_secs(1);

/// What the parts of repair share.
pub(crate) struct Repairs {
    /// Whether this node is ready in every shard that it holds.
    pub(crate) caught_up: watch::Sender<bool>,
    stirred: Notify,
    /// Some record is filed under a group that is not its own by this node's map.
    misfiled: AtomicBool,
    /// Evictions, on which fresh reads depend, do not wait behind the other chores.
    evictions: chores::Queue,
    chores: chores::Queue,
    /// Held while a shard is fetched, so that two holders do not both send what it lacks. Derived shards have their own.
    fetching: [[tokio::sync::Mutex<()>; 16]; 2],
    /// Stubs that syncs have compared since the last turn.
    compared: AtomicU32,
    /// Whether they have met versions that were still on their way.
    premature: AtomicBool,
    /// Whether the node has been away for so long that its group's copies must all be checked before it serves any.
    returning: AtomicBool,
    returned: Notify,
    differences: Mutex<sync::Differences>,
    pub(crate) uploads: sweep::Uploads,
    pub(crate) arrivals: arrivals::Arrivals,
}

impl Repairs {
    pub(crate) fn new() -> Self {
        Self {
            caught_up: watch::Sender::default(),
            stirred: Notify::new(),
            misfiled: AtomicBool::new(false),
            fetching: Default::default(),
            returning: AtomicBool::new(false),
            returned: Notify::new(),
            differences: Mutex::default(),
            uploads: sweep::Uploads::default(),
            compared: AtomicU32::new(0),
            premature: AtomicBool::new(false),
            arrivals: arrivals::Arrivals::default(),
            evictions: chores::Queue::new(),
            chores: chores::Queue::new(),
        }
    }

    /// Asks for a round now.
    pub(crate) fn stir(&self) {
        self.stirred.notify_one();
    }

    pub(crate) fn misfiled(&self) {
        self.misfiled.store(true, Ordering::Relaxed);
    }

    pub(crate) fn queue(&self, chore: Chore) {
        if chore.is_urgent() { &self.evictions } else { &self.chores }.push(chore);
    }
}

impl Peer {
    pub(crate) fn start_repair(self: &Arc<Self>) {
        let tasks = &self.duties;
        tasks.spawn(rounds::run(self.clone()));
        tasks.spawn(self.clone().refile());
        tasks.spawn(self.clone().audit());
        tasks.spawn(self.clone().reconcile());
        tasks.spawn(sweep::run(self.clone()));
        tasks.spawn(forgetting::forget_deletions(self.clone()));
        tasks.spawn(audit::check_on_return(self.clone()));
        tasks.spawn(self.clone().collect());
    }

    async fn collect(self: Arc<Self>) {
        loop {
            let now = self.session.now();
            if self.shelf.is_failing() && self.on_shelf(|shelf| shelf.probe()).await.is_ok() {
                // Writes have passed it by.
                self.readiness.lock().clear();
                self.repairs.stir();
            }
            match self.on_shelf(move |shelf| shelf.collect(now)).await {
                Ok(true) => tokio::task::yield_now().await,
                Ok(false) | Err(_) => tokio::time::sleep(COLLECTION).await,
            }
        }
    }
}
