//! The node's side of a polled client.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Error, Position, Result};
use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;

use super::{Id, Polled, Reply};
use crate::{Node, NodeBuilder, WatchRequest};

/// How long a leave waits for a join, or for calls that make no progress.
const FINISHING: Duration = Duration::from_secs(10);

type Call = Box<dyn FnOnce(Node) -> BoxFuture<'static, Result<Reply>> + Send>;

pub(super) enum Job {
    Call(Id, OwnedSemaphorePermit, Call),
    /// The watch ends when the last field's sender is dropped.
    Watch(Id, OwnedSemaphorePermit, Box<dyn FnOnce(Node) -> WatchRequest + Send>, oneshot::Receiver<()>),
}

/// The permit is the output's place in the queue, so there is always room for it.
pub(super) type Output = (Polled, Option<OwnedSemaphorePermit>);

enum State {
    /// With the position that the game has given meanwhile.
    Joining(Option<Position>),
    Joined(Node),
}

pub(super) struct Shared {
    state: Mutex<State>,
    outputs: mpsc::Sender<Output>,
    news: Arc<Semaphore>,
}

impl Shared {
    pub(super) fn new(outputs: mpsc::Sender<Output>, news: usize) -> Self {
        Self { state: Mutex::new(State::Joining(None)), outputs, news: Arc::new(Semaphore::new(news)) }
    }

    pub(super) fn node(&self) -> Option<Node> {
        if let State::Joined(node) = &*self.state.lock() { Some(node.clone()) } else { None }
    }

    pub(super) fn move_to(&self, position: Position) -> Result<()> {
        match &mut *self.state.lock() {
            State::Joining(_) if !(position.x.is_finite() && position.y.is_finite()) => {
                return Err(Error::BadRequest("a position must be finite".into()));
            }
            State::Joining(waiting) => *waiting = Some(position),
            State::Joined(node) => node.move_to(position.x, position.y)?,
        }
        Ok(())
    }

    fn tell(&self, polled: Polled, permit: Option<OwnedSemaphorePermit>) {
        let _ = self.outputs.try_send((polled, permit));
    }

    /// Passes a stream on, no faster than the game polls.
    async fn forward(&self, mut news: impl Stream<Item = Polled> + Unpin) {
        while let Some(polled) = news.next().await {
            self.tell(polled, self.news.clone().acquire_owned().await.ok());
        }
    }
}

/// A call's result is told when this is dropped, so a call that is cut short has one too.
struct Pending(Arc<Shared>, Id, Option<OwnedSemaphorePermit>, Result<Reply>);

impl Drop for Pending {
    fn drop(&mut self) {
        self.0
            .tell(Polled::Done { id: self.1, result: std::mem::replace(&mut self.3, Ok(Reply::Done)) }, self.2.take());
    }
}

fn perform(shared: Arc<Shared>, node: Result<Node>, job: Job) -> BoxFuture<'static, ()> {
    let pending = |id, permit| {
        Pending(
            shared.clone(),
            id,
            Some(permit),
            Err(Error::OutcomeUnknown("the call was cut short, by a leave or by a panic in it".into())),
        )
    };
    match job {
        Job::Call(id, permit, call) => {
            let mut pending = pending(id, permit);
            async move {
                pending.3 = async { call(node?).await }.await;
                drop(pending);
            }
            .boxed()
        }
        Job::Watch(id, permit, request, ended) => {
            let mut pending = pending(id, permit);
            async move {
                let watch = async { request(node?).await }.await;
                pending.3 = watch.as_ref().map(|_| Reply::Done).map_err(Clone::clone);
                drop(pending);
                if let Ok(watch) = watch {
                    tokio::select! { () = shared.forward(watch.map(|change| Polled::Change { watch: id, change })) => {}, _ = ended => {} }
                }
            }
            .boxed()
        }
    }
}

pub(super) async fn run(
    builder: NodeBuilder,
    shared: Arc<Shared>,
    mut jobs: mpsc::Receiver<Job>,
    leaving: oneshot::Receiver<()>,
) {
    let abandoned = async {
        let _ = leaving.await;
        // Calls that were made before the join ended may be a save.
        tokio::time::sleep(if jobs.is_empty() { Duration::ZERO } else { FINISHING }).await;
    };
    let node = tokio::select! {
        joined = AssertUnwindSafe(builder.join()).catch_unwind() => joined.unwrap_or_else(|_| Err(Error::Local("the join panicked".into()))),
        () = abandoned => Err(Error::Unavailable("the node left before it had joined".into())),
    };
    if let Ok(node) = &node
        && let State::Joining(Some(at)) = std::mem::replace(&mut *shared.state.lock(), State::Joined(node.clone()))
        && let Err(error) = node.move_to(at.x, at.y)
    {
        tracing::warn!("{error}");
    }
    shared.tell(Polled::Joined(node.as_ref().map(drop).map_err(Clone::clone)), None);
    let mut running = JoinSet::new();
    let work = async {
        while let Some(job) = jobs.recv().await {
            while running.try_join_next().is_some() {}
            running.spawn(perform(shared.clone(), node.clone(), job));
        }
        let ended = async { while running.join_next().await.is_some() {} };
        match &node {
            Ok(node) => node.drain(FINISHING, ended).await,
            Err(_) => ended.await,
        }
        running.shutdown().await;
    };
    let events = futures::stream::iter(node.as_ref().ok().map(Node::events))
        .flatten()
        .map(Polled::Event)
        .chain(futures::stream::pending());
    tokio::select! { () = work => {}, () = shared.forward(events) => {} }
    if let Ok(node) = node {
        node.leave().await;
    }
    shared.tell(Polled::Left, None);
}
