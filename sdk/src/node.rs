use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use amphora_net::Latest;
use amphora_peer::Peer;
use amphora_proto::{Error, Position, Result, Settings};
use amphora_superpeer::SuperPeer;
use futures::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::Stats;
use crate::folder::Claims;
use crate::offline::{Copies, Offline, Sighting};

/// Calls that one node has in flight. Further ones are refused at once.
const CALLS: usize = 4096;
/// What a call's own deadline is given to produce a precise error, before a plain one is returned.
const GRACE: Duration = Duration::from_millis(500);

const ARRIVAL: Duration = Duration::from_millis(1500);

/// How long a leave waits for calls in flight that make no progress.
const DRAIN: Duration = Duration::from_secs(5);

/// A game's place in a world. Cheap to clone.
///
/// [`Node::leave`] goes gracefully. Dropping the last clone stops the node as a crash would, and
/// frees its port and files.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    peer: Arc<Peer>,
    super_peer: Arc<SuperPeer>,
    claims: Arc<Mutex<Claims>>,
    timeout: Duration,
    calls: Semaphore,
    leaving: AtomicBool,
    left: OnceCell<()>,
    offline: OnceLock<Offline>,
    copies: OnceLock<Copies>,
    backup_fault: Mutex<Option<String>>,
}

impl Inner {
    fn release(&self) {
        self.peer.session.endpoint.tasks().cancel();
        self.peer.close();
        self.offline.get().into_iter().for_each(Offline::close);
        *self.claims.lock() = Claims::default();
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.release();
    }
}

/// Keeps a deadline within what the clock can add.
pub(crate) fn bounded(timeout: Duration) -> Duration {
    timeout.min(Duration::from_secs(365 * 24 * 3600))
}

impl Node {
    pub(crate) fn new(
        peer: Arc<Peer>,
        super_peer: Arc<SuperPeer>,
        claims: Arc<Mutex<Claims>>,
        timeout: Duration,
    ) -> Self {
        Self(Arc::new(Inner {
            peer,
            super_peer,
            claims,
            timeout,
            calls: Semaphore::new(CALLS),
            leaving: AtomicBool::new(false),
            left: OnceCell::new(),
            offline: OnceLock::new(),
            copies: OnceLock::new(),
            backup_fault: Mutex::default(),
        }))
    }

    pub(crate) fn with(self, offline: Offline) -> Self {
        self.0.offline.get_or_init(|| offline);
        self
    }

    pub(crate) fn keeping(self, copies: Copies) -> Self {
        self.0.copies.get_or_init(|| copies);
        self
    }

    pub(crate) fn copies(&self) -> Option<&Copies> {
        self.0.copies.get()
    }

    /// Tells the offline copies, if there are any, what a call has found out.
    pub(crate) async fn learn(&self, sightings: impl IntoIterator<Item = Sighting>) {
        if let Some(copies) = self.copies() {
            Box::pin(copies.learn(sightings.into_iter().collect::<Vec<_>>())).await;
        }
    }

    pub(crate) fn backup_fault(&self) -> &Mutex<Option<String>> {
        &self.0.backup_fault
    }

    pub(crate) fn offline(&self) -> Result<&Offline> {
        let refusal = || {
            Error::BadRequest(
                "this node does not allow offline play; start it with allow_offline, or --allow-offline".into(),
            )
        };
        self.0.offline.get().ok_or_else(refusal)
    }

    /// Gives a node that started without its world a moment to join it.
    async fn arrive(&self) -> Result<()> {
        let mut joined = self.peer().joined.subscribe();
        let has_joined = tokio::time::timeout(ARRIVAL, joined.wait_for(|joined| *joined)).await.is_ok();
        self.peer().session.check_standing()?;
        has_joined.then_some(()).ok_or_else(|| Error::Unavailable("this node has yet to reach its world".into()))
    }

    #[cfg(feature = "unstable-testing")]
    pub(crate) fn super_peer(&self) -> &Arc<SuperPeer> {
        &self.0.super_peer
    }

    pub(crate) fn peer(&self) -> &Arc<Peer> {
        &self.0.peer
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.0.timeout
    }

    pub(crate) fn has_left(&self) -> bool {
        self.0.leaving.load(Ordering::Relaxed)
    }

    pub(crate) fn check_present(&self) -> Result<()> {
        if self.has_left() { Err(Error::Unavailable("this node has left its world".into())) } else { Ok(()) }
    }

    /// Takes a call in. A leave waits for it while the permit lives.
    pub(crate) fn admit(&self) -> Result<SemaphorePermit<'_>> {
        self.check_present()?;
        let full = |_| Error::RateLimited(format!("this node is past the limit of {CALLS} calls in flight"));
        self.0.calls.try_acquire().map_err(full)
    }

    /// Runs a call that has one step.
    pub(crate) async fn call<T>(
        &self,
        changes: bool,
        deadline: Option<Instant>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let _permit = self.admit()?;
        self.step(changes, deadline, call).await
    }

    /// Runs a step of a call within the node's bounds. `changes` is whether it may change anything.
    pub(crate) async fn step<T>(
        &self,
        changes: bool,
        deadline: Option<Instant>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !self.peer().joined.latest() {
            Box::pin(self.arrive()).await?;
        }
        self.bound(changes, deadline, call).await
    }

    /// The same, whether or not the node has joined.
    pub(crate) async fn bound<T>(
        &self,
        changes: bool,
        deadline: Option<Instant>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let late = async {
            match deadline {
                Some(deadline) => tokio::time::sleep_until(deadline + GRACE).await,
                None => std::future::pending().await,
            }
        };
        let why = tokio::select! {
            biased;
            result = call => return result,
            () = self.peer().session.endpoint.tasks().cancelled() => "this node left its world during the call",
            dismissal = self.peer().session.dismissed() => return Err(dismissal),
            () = late => "the call's deadline passed",
        };
        Err(if changes { Error::OutcomeUnknown(why.into()) } else { Error::Unavailable(why.into()) })
    }

    /// Counts a call that began at `began`. The labels are its call, mode and tier.
    pub(crate) fn count<T>(
        &self,
        [call, mode, tier]: [&'static str; 3],
        began: Instant,
        result: Result<T>,
    ) -> Result<T> {
        self.peer()
            .calls
            .meter
            .count([call, mode, tier, result.as_ref().err().map_or("ok", Error::code)], began.elapsed());
        result
    }

    /// Tells the node where its player is. It returns at once, and a change of group follows by itself.
    pub fn move_to(&self, x: f64, y: f64) -> Result<()> {
        self.check_present()?;
        self.peer().placement.whereabouts.move_to(Position::new(x, y))
    }

    /// The world's settings.
    pub fn settings(&self) -> Settings {
        self.peer().session.world().settings.clone()
    }

    /// World time, which is the same for every player whatever their clocks say.
    pub fn now(&self) -> std::time::SystemTime {
        self.peer().session.now().to_system().unwrap_or(std::time::UNIX_EPOCH)
    }

    /// What the node holds, and counts of what it has done.
    pub fn stats(&self) -> Stats {
        self.peer().stats()
    }

    /// Leaves gracefully: finishes the calls under way, and hands over the node's copies and any
    /// group that it leads. On return its files are free, and calls on any clone fail. So is its port, but
    /// for the rare case that [`NodeBuilder::listen`](crate::NodeBuilder::listen) describes.
    pub async fn leave(&self) {
        self.stop(true).await;
    }

    /// Waits for calls to end: for `patience`, and again as long as a large value is still going out.
    pub(crate) async fn drain(&self, patience: Duration, calls: impl Future) {
        let mut calls = std::pin::pin!(calls);
        loop {
            let before = Instant::now();
            if tokio::time::timeout(patience, &mut calls).await.is_ok()
                || !self.peer().large.uploads.moved_since(before)
            {
                return;
            }
        }
    }

    pub(crate) async fn stop(&self, gracefully: bool) {
        self.0.leaving.store(true, Ordering::Relaxed);
        let stop = async || {
            if gracefully {
                self.drain(DRAIN, self.0.calls.acquire_many(CALLS as u32)).await;
            }
            if gracefully && self.peer().joined.latest() {
                self.peer().leave(self.0.super_peer.resign()).await;
            }
            OptionFuture::from(self.copies().filter(|_| gracefully).map(Copies::catch_up)).await;
            self.peer().session.endpoint.close().await;
            self.0.release();
        };
        self.0.left.get_or_init(stop).await;
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Node({} {:?})", self.peer().session.id(), self.peer().session.certificate().player)
    }
}
