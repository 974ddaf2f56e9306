//! The SDK for a game loop: no async runtime, and nothing that waits.
//!
//! A [`Client`] runs its node on a thread of its own. A call returns an id at once, and
//! [`Client::poll`] gives each frame whatever has happened since the last. The node keeps its place
//! in the world however long the game goes without polling.
//!
//! ```
//! use amphora::polled::{BackgroundWorld, Client, Polled, Reply};
//!
//! # fn main() -> amphora::Result<()> {
//! let world = BackgroundWorld::start(amphora::LocalWorld::builder())?;
//! let mut client = Client::start(world.node().player("ada"))?;
//! let saving = client.call(|node| node.put("/players/ada/hat", "red").safe())?;
//! let mut loading = None;
//! loop {
//!     for polled in client.poll() {
//!         match polled {
//!             Polled::Done { id, result, .. } if id == saving => {
//!                 result?;
//!                 loading = Some(client.call(|node| node.get("/players/ada/hat"))?);
//!             }
//!             Polled::Done { id, result: Ok(Reply::Object(Some(hat))), .. } if Some(id) == loading => {
//!                 assert_eq!(hat.value(), "red");
//!                 return Ok(());
//!             }
//!             _ => {}
//!         }
//!     }
//!     // Draw the frame.
//!     # std::thread::sleep(std::time::Duration::from_millis(1));
//! }
//! # }
//! ```

#[cfg(feature = "local-world")]
mod host;
mod reply;
mod worker;
#[cfg(feature = "local-world")]
mod world;

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use amphora_net::Uplink;
use amphora_proto::{Error, Position, Result};
use futures::FutureExt;
#[cfg(feature = "local-world")]
pub use host::{Host, HostState};
pub use reply::{Id, Polled, Reply};
use tokio::sync::{Semaphore, mpsc, oneshot};
use worker::{Job, Output, Shared};
#[cfg(feature = "local-world")]
pub use world::BackgroundWorld;

use crate::{Node, NodeBuilder, Stats, Status, Upload, WatchRequest};

/// Calls whose results have not been polled.
const CALLS: usize = 4096;
/// Changes and events that have not been polled. Past these a watch waits, and in the end is reset.
const NEWS: usize = 2048;

/// A node on its own thread.
///
/// Dropping it leaves the world gracefully and joins the thread, which takes a few round trips.
/// To spend no frame on that, call [`Client::leave`] and drop it after [`Polled::Left`].
pub struct Client {
    shared: Arc<Shared>,
    /// None once it has been told to leave.
    jobs: Option<(mpsc::Sender<Job>, oneshot::Sender<()>)>,
    outputs: mpsc::Receiver<Output>,
    calls: Arc<Semaphore>,
    /// Dropping an entry ends its watch.
    watches: HashMap<Id, oneshot::Sender<()>>,
    last_id: u64,
    /// So that it can be set before the node has joined. None if the builder's settings are wrong, which the join will say.
    uplink: Option<Uplink>,
    thread: Option<JoinHandle<()>>,
}

impl Client {
    /// Starts to join, and returns at once. [`Polled::Joined`] tells how it went. Calls may be made
    /// before that: they wait for the join, and fail with its error if it fails.
    pub fn start(mut builder: NodeBuilder) -> Result<Self> {
        let uplink = builder.uplink().ok();
        builder.uplink.clone_from(&uplink);
        let ((jobs, queued), (leave, leaving), (output, outputs)) =
            (mpsc::channel(CALLS), oneshot::channel(), mpsc::channel(CALLS + NEWS + 2));
        let shared = Arc::new(Shared::new(output, NEWS));
        let failed = |error| Error::Local(format!("cannot start the node's thread: {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("amphora-disk")
            .build()
            .map_err(failed)?;
        let work = worker::run(builder, shared.clone(), queued, leaving);
        let thread =
            std::thread::Builder::new().name("amphora".into()).spawn(move || runtime.block_on(work)).map_err(failed)?;
        Ok(Self {
            shared,
            jobs: Some((jobs, leave)),
            outputs,
            calls: Arc::new(Semaphore::new(CALLS)),
            watches: HashMap::new(),
            last_id: 0,
            uplink,
            thread: Some(thread),
        })
    }

    fn submit(&mut self, job: impl FnOnce(Id, tokio::sync::OwnedSemaphorePermit) -> Job) -> Result<Id> {
        let full = || Error::RateLimited(format!("{CALLS} calls are under way or have yet to be polled"));
        let (jobs, _) = self.jobs.as_ref().ok_or_else(|| Error::Unavailable("this node has left its world".into()))?;
        self.last_id += 1;
        let (id, permit) = (Id(self.last_id), self.calls.clone().try_acquire_owned().map_err(|_| full())?);
        jobs.try_send(job(id, permit)).map_err(|_| Error::Local("the node's thread has ended".into())).map(|()| id)
    }

    /// Starts any of [`Node`]'s calls that has a [`Reply`], as in `client.call(|node| node.get("/a").safe())`. Its
    /// result comes as exactly one [`Polled::Done`] with the id returned.
    ///
    /// An `async fn` needs its node moved in, as in `client.call(|node| async move { node.queue().await })`.
    ///
    /// Plain writes of up to 16 KiB take effect in the order of their calls.
    pub fn call<C, T>(&mut self, call: impl FnOnce(Node) -> C + Send + 'static) -> Result<Id>
    where
        C: IntoFuture<Output = Result<T>>,
        C::IntoFuture: Send + 'static,
        T: Into<Reply>,
    {
        self.submit(|id, permit| {
            Job::Call(
                id,
                permit,
                Box::new(move |node| call(node).into_future().map(|result| result.map(Into::into)).boxed()),
            )
        })
    }

    /// Starts a watch, as in `client.watch(|node| node.watch_area(Area::around_me(50.0)))`. A
    /// [`Polled::Done`] tells whether it started, and [`Polled::Change`]s follow, all with the id returned.
    pub fn watch(&mut self, request: impl FnOnce(Node) -> WatchRequest + Send + 'static) -> Result<Id> {
        let (end, ended) = oneshot::channel();
        self.watches.retain(|_, end| !end.is_closed());
        self.submit(|id, permit| Job::Watch(id, permit, Box::new(request), ended))
            .inspect(|id| _ = self.watches.insert(*id, end))
    }

    /// Ends a watch. No later poll gives a change of it.
    pub fn unwatch(&mut self, watch: Id) {
        self.watches.remove(&watch);
    }

    /// Moves the player. Before the join has finished, the latest position waits for it,
    /// and is dropped with a warning if it turns out to be outside the world.
    pub fn move_to(&self, x: f64, y: f64) -> Result<()> {
        self.shared.move_to(Position::new(x, y))
    }

    /// As [`Node::set_upload_budget`], and it holds from now even if the join has yet to finish.
    pub fn set_upload_budget(&self, bytes_per_second: Option<u64>) -> Result<()> {
        self.uplink.iter().try_for_each(|uplink| uplink.set_budget(bytes_per_second))
    }

    /// As [`Node::set_download_limit`], and it holds from now even if the join has yet to finish.
    pub fn set_download_limit(&self, bytes_per_hour: Option<u64>) -> Result<()> {
        match self.shared.node() {
            Some(node) => node.set_download_limit(bytes_per_hour)?,
            None => self.uplink.iter().for_each(|uplink| uplink.set_download_limit(bytes_per_hour)),
        }
        Ok(())
    }

    /// As [`Node::set_metered`], and it holds from now even if the join has yet to finish.
    pub fn set_metered(&self, metered: bool) -> Result<()> {
        match self.shared.node() {
            Some(node) => node.set_metered(metered)?,
            None => self.uplink.iter().for_each(|uplink| uplink.set_metered(metered)),
        }
        Ok(())
    }

    /// The node's counts, with what it sends and receives in a second; none until it has joined.
    pub fn stats(&self) -> Option<Stats> {
        self.shared.node().map(|node| node.stats())
    }

    /// As [`Node::uploads`].
    pub fn uploads(&self) -> Vec<Upload> {
        self.shared.node().map(|node| node.uploads()).unwrap_or_default()
    }

    /// The node's status; none until it has joined.
    pub fn status(&self) -> Option<Status> {
        self.shared.node().map(|node| node.status())
    }

    /// Everything that has happened since the last poll, in order. It never waits.
    pub fn poll(&mut self) -> Vec<Polled> {
        (0..self.outputs.len()).map_while(|_| self.poll_one()).collect()
    }

    /// The next thing that has happened, for a game that handles only so much in a frame.
    pub fn poll_one(&mut self) -> Option<Polled> {
        let mut outputs = std::iter::from_fn(|| self.outputs.try_recv().ok()).map(|(polled, _permit)| polled);
        outputs.find(|polled| !matches!(polled, Polled::Change { watch, .. } if !self.watches.contains_key(watch)))
    }

    /// Starts to leave, once the calls made so far have ended. [`Polled::Left`] comes last.
    pub fn leave(&mut self) {
        self.watches.clear();
        self.jobs = None;
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.leave();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
