//! The requests that wait for one holder in one lane, and those that it has yet to answer.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use amphora_net::{Lane, Progress};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Refusals, Result, wire};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::records::{BATCH, BATCH_BYTES};

/// Requests that one link has waiting or unanswered, and the bytes of those waiting.
const CALLS: usize = 8192;
const WAITING_BYTES: usize = 32 << 20;
/// A link with nothing to do closes after this.
const IDLE: Duration = Duration::from_secs(45);

/// A holder that owes a reply, and to or from which nothing large has moved for this long, is given up for dead.
fn patience(lane: Lane) -> Duration {
    Duration::from_millis(if lane == Lane::Play { 2500 } else { 20_000 })
}

/// Whether a request is worth nothing once nobody waits for its answer.
fn lapses(lane: Lane, request: &wire::Request) -> bool {
    lane == Lane::Bulk
        || matches!(
            request.op,
            Some(Op::Get(_) | Op::Copy(_) | Op::Lookup(_) | Op::List(_) | Op::Scan(_) | Op::Summarize(_))
        )
}

/// `Unavailable` if the request was never sent, and `OutcomeUnknown` if it may have arrived.
type Answer = oneshot::Sender<Result<wire::Reply>>;

pub(crate) type Pending = oneshot::Receiver<Result<wire::Reply>>;

/// What a look at a link finds.
pub(super) struct Health {
    /// Whether its holder has stopped answering.
    pub(super) stalled: bool,
    pub(super) wanted: bool,
}

pub(super) struct Link {
    lane: Lane,
    state: Mutex<State>,
    closed: Notify,
}

struct State {
    waiting: VecDeque<(wire::Request, usize, Answer)>,
    waiting_bytes: usize,
    /// Replies come in this order.
    unanswered: VecDeque<(Instant, Answer)>,
    /// The last reply, or the first request since there was nothing to do.
    progress: Instant,
    /// The route that the stream took, and its progress, once it is open.
    route: Option<u64>,
    stream: Progress,
    sender: Option<Waker>,
    closed: bool,
}

impl State {
    fn calls(&self) -> usize {
        self.waiting.len() + self.unanswered.len()
    }

    /// When anything last came of what the link was given.
    fn moved(&self) -> Instant {
        self.stream.last(self.progress)
    }

    fn is_abandoned(&self) -> bool {
        let waiting = self.waiting.iter().map(|(_, _, answer)| answer);
        !self.unanswered.is_empty()
            && self.unanswered.iter().map(|(_, answer)| answer).chain(waiting).all(Answer::is_closed)
    }

    fn push(&mut self, request: wire::Request, answer: Answer) {
        if self.calls() == 0 {
            self.progress = Instant::now();
        }
        let size = request.encoded_len();
        self.waiting_bytes += size;
        self.waiting.push_back((request, size, answer));
        self.sender.take().into_iter().for_each(Waker::wake);
    }
}

impl Link {
    pub(super) fn new(lane: Lane) -> Self {
        let state = State {
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            unanswered: VecDeque::new(),
            progress: Instant::now(),
            route: None,
            stream: Progress::default(),
            sender: None,
            closed: false,
        };
        Self { lane, state: Mutex::new(state), closed: Notify::new() }
    }

    /// Queues a request, or fails it at once if too many wait.
    pub(super) fn push(&self, request: wire::Request, answer: Answer) {
        let state = &mut *self.state.lock();
        if state.calls() >= CALLS || state.waiting_bytes >= WAITING_BYTES {
            let _ = answer.send(Err(Error::Unavailable("too many requests are waiting for it".into())));
            return;
        }
        state.push(request, answer);
    }

    pub(super) fn note_stream(&self, route: Option<u64>, stream: Progress) {
        let state = &mut *self.state.lock();
        (state.route, state.stream) = (route, stream);
    }

    /// Whether it has owed no reply for `hedge`, and whether a message is about to leave.
    pub(super) fn appeal(&self, hedge: Duration, now: Instant) -> (bool, bool) {
        let state = self.state.lock();
        (state.calls() == 0 || now - state.progress < hedge, !state.waiting.is_empty())
    }

    pub(super) fn is_owed_a_reply(&self) -> bool {
        self.state.lock().calls() > 0
    }

    pub(super) fn moved(&self) -> Instant {
        self.state.lock().moved()
    }

    /// A link is not wanted if it is idle, has a better `route`, or carries only segments that nobody waits for.
    pub(super) fn health(&self, route: impl FnOnce() -> Option<u64>, forbearance: Duration) -> Health {
        let state = self.state.lock();
        let (is_busy, quiet, taken) = (state.calls() > 0, state.moved().elapsed(), state.route);
        let abandoned = self.lane == Lane::Bulk && state.is_abandoned();
        drop(state);
        Health {
            stalled: is_busy && quiet > patience(self.lane) + forbearance,
            wanted: if is_busy { !abandoned } else { quiet < IDLE && taken == route() },
        }
    }

    pub(super) fn forgive(&self) {
        self.state.lock().progress = Instant::now();
    }

    pub(super) async fn closed(&self) {
        self.closed.notified().await;
    }

    pub(super) fn poll_batch(&self, cx: &mut Context<'_>) -> Poll<Option<Vec<wire::Request>>> {
        let state = &mut *self.state.lock();
        if state.closed {
            return Poll::Ready(None);
        }
        let (mut batch, mut bytes, now) = (Vec::with_capacity(state.waiting.len().min(BATCH)), 0, Instant::now());
        while batch.len() < BATCH
            && bytes < BATCH_BYTES
            && let Some((request, size, answer)) = state.waiting.pop_front()
        {
            state.waiting_bytes -= size;
            if !(answer.is_closed() && lapses(self.lane, &request)) {
                bytes += size;
                batch.push(request);
                state.unanswered.push_back((now, answer));
            }
        }
        if batch.is_empty() {
            state.sender = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(batch))
    }

    /// Hands replies to their callers, and returns how long the first had waited.
    pub(super) fn deliver(&self, replies: Vec<wire::Reply>) -> Result<Duration> {
        let state = &mut *self.state.lock();
        let asked = state
            .unanswered
            .front()
            .map(|(asked, _)| *asked)
            .filter(|_| (1..=state.unanswered.len()).contains(&replies.len()));
        let asked = asked.ok_or_else(|| Error::malformed("replies that match no requests"))?;
        state.progress = Instant::now();
        state
            .unanswered
            .drain(..replies.len())
            .zip(replies)
            .for_each(|((_, answer), reply)| _ = answer.send(Ok(reply)));
        Ok(state.progress - asked)
    }

    pub(super) fn close(&self, why: &str) {
        let state = &mut *self.state.lock();
        state.closed = true;
        state.waiting.drain(..).for_each(|(_, _, answer)| _ = answer.send(Err(Error::Unavailable(why.into()))));
        state.unanswered.drain(..).for_each(|(_, answer)| _ = answer.send(Err(Error::OutcomeUnknown(why.into()))));
        state.sender.take().into_iter().for_each(Waker::wake);
        self.closed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_nobody_waits_for_is_not_sent_and_a_write_or_a_probe_is() {
        let (link, mut cx) = (Link::new(Lane::Play), Context::from_waker(Waker::noop()));
        let (get, put) = (Some(Op::Get(wire::Get::default())), Some(Op::Put(wire::Put::default())));
        let mut calls = [get.clone(), put.clone(), None, get.clone()].map(|op| {
            let (answer, pending) = oneshot::channel();
            link.state.lock().push(wire::Request { shards: Vec::new(), op }, answer);
            pending
        });
        calls[..3].iter_mut().for_each(Pending::close);
        let Poll::Ready(Some(batch)) = link.poll_batch(&mut cx) else { panic!("no batch") };
        assert_eq!(batch.into_iter().map(|request| request.op).collect::<Vec<_>>(), [put, None, get]);
        assert_eq!(link.state.lock().waiting_bytes, 0);
    }
}
