use std::future::Future;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::freezer::{Freezable, Freezer};

/// Tasks that end together. Whoever holds [`Tasks::guard`] owns them.
#[derive(Clone)]
pub struct Tasks {
    runtime: Handle,
    stop: CancellationToken,
    tracker: TaskTracker,
    freezer: Arc<Freezer>,
}

impl Tasks {
    /// An empty set on the current runtime.
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        Self {
            runtime: Handle::current(),
            stop: CancellationToken::new(),
            tracker: TaskTracker::new(),
            freezer: Arc::default(),
        }
    }

    /// A set that ends with this one, or earlier.
    pub fn child(&self) -> Self {
        Self { stop: self.stop.child_token(), ..self.clone() }
    }

    /// Runs `task` until it finishes or the set ends.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = Freezable { task, freezer: self.freezer.clone() };
        self.tracker.spawn_on(self.stop.clone().run_until_cancelled_owned(task), &self.runtime);
    }

    /// Runs blocking work off the runtime's threads. [`Tasks::end`] waits for it.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> amphora_proto::Result<T> {
        #[cfg(feature = "simulated")]
        let done = self.tracker.spawn_on(futures::FutureExt::map(disk_delay(), |()| work()), &self.runtime).await;
        #[cfg(not(feature = "simulated"))]
        let done = self.tracker.spawn_blocking_on(work, &self.runtime).await;
        done.map_err(|error| amphora_proto::Error::Local(format!("work on the disk was cut short: {error}")))
    }

    /// Holds all the tasks still, or lets them run again. For fault tests.
    pub fn freeze(&self, frozen: bool) {
        self.freezer.set(frozen);
    }

    /// Ends the tasks when dropped.
    pub fn guard(&self) -> DropGuard {
        self.stop.clone().drop_guard()
    }

    /// Tells the tasks to end.
    pub fn cancel(&self) {
        self.stop.cancel();
    }

    /// Whether the tasks have been told to end.
    pub fn is_cancelled(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Returns once the tasks have been told to end.
    pub async fn cancelled(&self) {
        self.stop.cancelled().await;
    }

    /// Ends the tasks and waits until they are gone. For the outermost set only.
    pub async fn end(&self) {
        self.stop.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}

/// Mostly less than a timer's grain, sometimes that of a sync, and now and then a stall.
#[cfg(feature = "simulated")]
async fn disk_delay() {
    match rand::random_range(0..1000) {
        0 => tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(20..200))).await,
        1..200 => tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(1..6))).await,
        _ => {}
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        self.spawn(async move { _ = task.await });
    }
}

impl libp2p::swarm::Executor for Tasks {
    fn exec(&self, task: futures::future::BoxFuture<'static, ()>) {
        self.spawn(task);
    }
}
