//! The data path: one long gRPC stream to each holder in each lane. Whatever is waiting when the
//! stream can take more goes as one message, so batches form with no timer.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use amphora_net::{Lane, Progress};
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NodeId, Result, status, wire};
use futures::future::poll_fn;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::Peer;
use crate::abbreviation::{Abbreviator, Expander, record_in};
use crate::limits::{BATCH, BATCH_BYTES};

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

/// How far a link got.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Dialling,
    Connected,
    Answered,
}

struct Link {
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
    fn new(lane: Lane) -> Self {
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

    fn poll_batch(&self, cx: &mut Context<'_>) -> Poll<Option<Vec<wire::Request>>> {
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
    fn deliver(&self, replies: Vec<wire::Reply>) -> Result<Duration> {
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

    fn close(&self, why: &str) {
        let state = &mut *self.state.lock();
        state.closed = true;
        state.waiting.drain(..).for_each(|(_, _, answer)| _ = answer.send(Err(Error::Unavailable(why.into()))));
        state.unanswered.drain(..).for_each(|(_, answer)| _ = answer.send(Err(Error::OutcomeUnknown(why.into()))));
        state.sender.take().into_iter().for_each(Waker::wake);
        self.closed.notify_one();
    }
}

#[derive(Default)]
pub(crate) struct Links(Mutex<HashMap<(NodeId, Lane), Arc<Link>>>);

impl Links {
    /// How long a node has owed a reply in the play lane; none if there is no link to it.
    pub(crate) fn lag(&self, node: NodeId) -> Option<Duration> {
        let links = self.0.lock();
        let state = links.get(&(node, Lane::Play))?.state.lock();
        Some(if state.calls() > 0 { state.progress.elapsed() } else { Duration::ZERO })
    }

    /// Whether a node has owed no reply in the play lane for `hedge`, and whether a message to it is about to leave.
    pub(crate) fn appeal(&self, node: NodeId, hedge: Duration, now: Instant) -> (bool, bool) {
        let links = self.0.lock();
        let Some(link) = links.get(&(node, Lane::Play)) else { return (false, false) };
        let state = link.state.lock();
        (state.calls() == 0 || now - state.progress < hedge, !state.waiting.is_empty())
    }

    /// When the link to a node last had a reply, or carried part of something large. Requests are served in order, so that is progress for all of them.
    pub(crate) fn moved(&self, node: NodeId, lane: Lane) -> Option<Instant> {
        self.0.lock().get(&(node, lane)).map(|link| link.state.lock().moved())
    }

    /// Closes links that are idle, have a better route or carry only segments that nobody wants any more, and returns the nodes that have stopped answering.
    pub(crate) fn sweep(&self, route: impl Fn(NodeId) -> Option<u64>, forbearance: Duration) -> Vec<NodeId> {
        let mut stalled = Vec::new();
        self.0.lock().retain(|(node, lane), link| {
            let state = link.state.lock();
            let (calls, quiet, taken) = (state.calls(), state.moved().elapsed(), state.route);
            let abandoned = *lane == Lane::Bulk && state.is_abandoned();
            drop(state);
            if calls > 0 && quiet > patience(*lane) + forbearance {
                stalled.push(*node);
            }
            let keep = if calls > 0 { !abandoned } else { quiet < IDLE && taken == route(*node) };
            if !keep {
                link.close("the link was idle");
            }
            keep
        });
        stalled
    }

    /// Gives every holder its full patience again, after this node has itself been paused.
    pub(crate) fn forgive(&self) {
        self.0.lock().values().for_each(|link| link.state.lock().progress = Instant::now());
    }

    /// Fails the calls on the links that `to` selects.
    pub(crate) fn close(&self, to: impl Fn(NodeId) -> bool, why: &str) {
        self.0.lock().extract_if(|(node, _), _| to(*node)).for_each(|(_, link)| link.close(why));
    }
}

impl Peer {
    /// Queues a request to a holder, this node included. Unless it only reads or is in the bulk lane, it goes even if the answer is not awaited.
    pub(crate) fn send(self: &Arc<Self>, node: NodeId, lane: Lane, request: wire::Request) -> Pending {
        let (answer, pending) = oneshot::channel();
        let mut links = self.links.0.lock();
        let link = links.entry((node, lane)).or_insert_with(|| {
            let link = Arc::new(Link::new(lane));
            self.spawn(|peer| peer.run_link(node, lane, link.clone()));
            link
        });
        let state = &mut *link.state.lock();
        let stopped = self.tasks().is_cancelled();
        if stopped || state.calls() >= CALLS || state.waiting_bytes >= WAITING_BYTES {
            let why = if stopped { "this node has stopped" } else { "too many requests are waiting for it" };
            let _ = answer.send(Err(Error::Unavailable(why.into())));
            return pending;
        }
        state.push(request, answer);
        pending
    }

    /// Asks one holder, and returns its refusal as an error.
    pub async fn ask(self: &Arc<Self>, node: NodeId, lane: Lane, request: wire::Request) -> Result<wire::Reply> {
        let mut reply =
            self.send(node, lane, request).await.map_err(|_| Error::Unavailable("this node has stopped".into()))??;
        self.meet(&reply.closer);
        reply.refusal.take().map_or(Ok(reply), |refusal| Err(status::from_refusal(refusal)))
    }

    async fn run_link(self: Arc<Self>, node: NodeId, lane: Lane, link: Arc<Link>) {
        let (mut stage, began) = (Stage::Dialling, Instant::now());
        let carry = async {
            if node == self.id() {
                self.carry_locally(&link).await
            } else {
                self.carry(node, lane, &link, &mut stage).await
            }
        };
        let ended = tokio::select! { ended = carry => ended, () = link.closed.notified() => return };
        let why = ended.err().map_or("the holder closed the stream".into(), |error| error.to_string());
        self.links.0.lock().retain(|_, other| !Arc::ptr_eq(other, &link));
        link.close(&why);
        // A stream may end for harmless reasons, as when it took the loser of two racing connections. Giving up
        // for that would close the other node's next stream too, and the two would never stop giving up on each other.
        if stage != Stage::Answered && self.keeps_failing(node, (stage == Stage::Dialling).then_some(began)) {
            self.give_up_on(node, &why).await;
        }
    }

    async fn carry(&self, node: NodeId, lane: Lane, link: &Arc<Link>, stage: &mut Stage) -> Result<()> {
        self.session.endpoint.connect(node).await?;
        *stage = Stage::Connected;
        // What has been handed to a channel can be taken back only by ending it.
        let (channel, _own) = match lane {
            Lane::Bulk => {
                self.session.endpoint.own_channel(node, lane).await.map(|(channel, end)| (channel, Some(end)))?
            }
            _ => (self.session.endpoint.channel(node, lane).await?, None),
        };
        let route = self.session.endpoint.route(node);
        {
            let state = &mut *link.state.lock();
            (state.route, state.stream) = (route, channel.progress());
        }
        let mut client = HolderClient::new(channel);
        let (source, mut outgoing, mut incoming) = (link.clone(), Abbreviator::default(), Expander::default());
        let requests = futures::stream::poll_fn(move |cx| {
            let Some(mut requests) = std::task::ready!(source.poll_batch(cx)) else { return Poll::Ready(None) };
            requests.iter_mut().filter_map(record_in).for_each(|record| outgoing.shorten(record));
            Poll::Ready(Some(wire::Requests { requests }))
        });
        let mut stream = client.exchange(requests).await.map_err(status::from_status)?.into_inner();
        while let Some(wire::Replies { mut replies }) = stream.message().await.map_err(status::from_status)? {
            replies.iter_mut().filter_map(|reply| reply.record.as_mut()).for_each(|record| incoming.restore(record));
            let waited = link.deliver(replies)?;
            // The first reply has also waited for the stream to open.
            self.detector.hear_reply(
                node,
                (std::mem::replace(stage, Stage::Answered) == Stage::Answered && lane == Lane::Play).then_some(waited),
            );
        }
        Ok(())
    }

    async fn carry_locally(self: &Arc<Self>, link: &Link) -> Result<()> {
        while let Some(requests) = poll_fn(|cx| link.poll_batch(cx)).await {
            let mut requests = VecDeque::from(requests);
            while !requests.is_empty() {
                link.deliver(self.answer(self.session.certificate(), &mut requests).await?)?;
            }
        }
        Ok(())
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
