//! The calls that a game makes.

mod census;
mod delivery;
mod floors;
mod guarded;
mod list;
mod read;
mod rewriter;
mod signing;
mod streaks;
mod values;
mod write;

use std::sync::Arc;

use amphora_proto::{Keypair, Lineage, RateLimiter, wire};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};

pub use read::{Found, Source};
pub(crate) use rewriter::{Rewriter, Tap};
pub use values::Attributes;
pub use write::Written;

use crate::Peer;

/// Writes that are still on their way to some holder. Further ones wait.
const DELIVERIES: u32 = 4096;

/// What a node's calls share.
pub(crate) struct Calls {
    floors: Mutex<floors::Floors>,
    signing: signing::Signing,
    pub(crate) deliveries: Arc<Semaphore>,
    /// The queue of calls that wait for contact or for the time. Each holds a clone.
    recovering: Arc<tokio::sync::Mutex<()>>,
    rate: Mutex<RateLimiter>,
    commits: guarded::Commits,
}

impl Calls {
    pub(crate) fn new(key: Keypair) -> Self {
        Self {
            floors: Mutex::default(),
            signing: signing::Signing::new(key),
            deliveries: Arc::new(Semaphore::new(DELIVERIES as usize)),
            recovering: Arc::default(),
            rate: Mutex::default(),
            commits: guarded::Commits::new(),
        }
    }

    pub(crate) fn forget_void(&self, lineage: &Lineage) {
        self.floors.lock().forget_void(lineage);
    }
}

impl Peer {
    /// Returns once every write so far has reached all its holders, or been given up.
    pub async fn finish_writes(self: &Arc<Self>) {
        self.rewriter.flush_all(self).await;
        drop(self.calls.deliveries.acquire_many(DELIVERIES).await);
    }

    pub(crate) fn start_calls(self: &Arc<Self>, unspread: mpsc::Receiver<Vec<wire::Record>>) {
        self.spawn(Self::sign_batches);
        self.spawn(|peer| async move { peer.rewriter.flush_when_due(&peer).await });
        self.spawn(Self::send_commits);
        self.spawn(Self::confirm_spreads);
        self.spawn(|peer| peer.spread_for_others(unspread));
    }
}
