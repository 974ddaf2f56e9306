//! The data path: one long gRPC stream to each holder in each lane. Whatever is waiting when the
//! stream can take more goes as one message, so batches form with no timer.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Poll;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::{Error, NodeId, Result, status, wire};
use derive_new::new;
use futures::future::{BoxFuture, poll_fn};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::detector::{Detector, ROUND, SUSPICION};
use super::discovery::Discovery;
use super::link::{Link, Pending};
use crate::records::{Abbreviator, Expander, record_in};

/// How far a link got.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Dialling,
    Connected,
    Answered,
}

/// The holder in this node, which is asked like any other but with no stream.
pub(crate) trait OwnHolder: Send + Sync {
    /// Answers the first of the requests, and as many more as fit in one message.
    fn answer_own(self: Arc<Self>, requests: &mut VecDeque<wire::Request>) -> BoxFuture<'_, Result<Vec<wire::Reply>>>;
}

/// The way to every holder.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Links {
    session: Arc<Session>,
    detector: Arc<Detector>,
    discovery: Arc<Discovery>,
    /// Weak, since it asks others too.
    #[new(default)]
    own_holder: OnceLock<Weak<dyn OwnHolder>>,
    #[new(default)]
    links: Mutex<HashMap<(NodeId, Lane), Arc<Link>>>,
}

impl Links {
    pub(crate) fn set_own_holder(&self, holder: Weak<dyn OwnHolder>) {
        self.own_holder.get_or_init(|| holder);
    }

    /// Queues a request to a holder, this node included. Unless it only reads or is in the bulk lane, it goes even if the answer is not awaited.
    pub(crate) fn send(self: &Arc<Self>, node: NodeId, lane: Lane, request: wire::Request) -> Pending {
        let (answer, pending) = oneshot::channel();
        let mut links = self.links.lock();
        let link = links.entry((node, lane)).or_insert_with(|| {
            let link = Arc::new(Link::new(lane));
            self.session.tasks().spawn(self.clone().run_link(node, lane, link.clone()));
            link
        });
        match self.session.tasks().is_cancelled() {
            true => _ = answer.send(Err(Error::Unavailable("this node has stopped".into()))),
            false => link.push(request, answer),
        }
        pending
    }

    /// Asks one holder, and returns its refusal as an error.
    pub async fn ask(self: &Arc<Self>, node: NodeId, lane: Lane, request: wire::Request) -> Result<wire::Reply> {
        let mut reply =
            self.send(node, lane, request).await.map_err(|_| Error::Unavailable("this node has stopped".into()))??;
        self.discovery.meet(&reply.closer);
        reply.refusal.take().map_or(Ok(reply), |refusal| Err(status::from_refusal(refusal)))
    }

    /// How long a healthy holder may take. Past this, others are asked.
    pub(crate) fn hedge(&self) -> Duration {
        self.detector.hedge()
    }

    /// Whether a node has owed no reply in the play lane for `hedge`, and whether a message to it is about to leave.
    pub(crate) fn appeal(&self, node: NodeId, hedge: Duration, now: Instant) -> (bool, bool) {
        self.links.lock().get(&(node, Lane::Play)).map_or((false, false), |link| link.appeal(hedge, now))
    }

    /// When the link to a node last had a reply, or carried part of something large. Requests are served in order, so that is progress for all of them.
    pub(crate) fn moved(&self, node: NodeId, lane: Lane) -> Option<Instant> {
        self.links.lock().get(&(node, lane)).map(|link| link.moved())
    }

    /// Probes those of these nodes that have not just been heard.
    pub(crate) fn suspect(self: &Arc<Self>, nodes: &[NodeId]) {
        self.probe(nodes, SUSPICION);
    }

    pub(super) fn probe(self: &Arc<Self>, nodes: &[NodeId], silence: Duration) {
        let own = self.session.id();
        let owes_a_reply = |node| self.links.lock().get(&(node, Lane::Play)).is_some_and(|link| link.is_owed_a_reply());
        for node in nodes.iter().copied().filter(|node| *node != own) {
            // Of two nodes that watch each other, one probes and the other hears it in time.
            let silence = if node < own { silence } else { silence + 2 * ROUND };
            if self.detector.is_silent(node, silence) && !owes_a_reply(node) {
                drop(self.send(node, Lane::Play, wire::Request::default()));
            }
        }
    }

    /// Stops counting on a node until it connects again.
    pub(crate) async fn give_up_on(&self, node: NodeId, why: &str) {
        if node != self.session.id() {
            tracing::debug!("giving up on {node}: {why}");
            self.session.endpoint.unseat(node);
            self.close(|to| to == node, why);
            self.session.endpoint.disconnect(node).await;
        }
    }

    /// Closes the links that are not wanted, and returns the nodes that have stopped answering.
    pub(super) fn sweep(&self) -> Vec<NodeId> {
        let (mut stalled, forbearance) = (Vec::new(), self.session.lag().forbearance());
        self.links.lock().retain(|(node, _), link| {
            let health = link.health(|| self.session.endpoint.route(*node), forbearance);
            stalled.extend(health.stalled.then_some(*node));
            if !health.wanted {
                link.close("the link was idle");
            }
            health.wanted
        });
        stalled
    }

    /// Gives every holder its full patience again, after this node has itself been paused.
    pub(super) fn forgive(&self) {
        self.links.lock().values().for_each(|link| link.forgive());
    }

    /// Fails the calls on the links that `to` selects.
    pub(crate) fn close(&self, to: impl Fn(NodeId) -> bool, why: &str) {
        self.links.lock().extract_if(|(node, _), _| to(*node)).for_each(|(_, link)| link.close(why));
    }

    async fn run_link(self: Arc<Self>, node: NodeId, lane: Lane, link: Arc<Link>) {
        let (mut stage, began) = (Stage::Dialling, Instant::now());
        let carry = async {
            if node == self.session.id() {
                self.carry_locally(&link).await
            } else {
                self.carry(node, lane, &link, &mut stage).await
            }
        };
        let ended = tokio::select! { ended = carry => ended, () = link.closed() => return };
        let why = ended.err().map_or("the holder closed the stream".into(), |error| error.to_string());
        self.links.lock().retain(|_, other| !Arc::ptr_eq(other, &link));
        link.close(&why);
        // A stream may end for harmless reasons, as when it took the loser of two racing connections. Giving up
        // for that would close the other node's next stream too, and the two would never stop giving up on each other.
        let dialled = (stage == Stage::Dialling).then_some(began);
        if stage != Stage::Answered && self.detector.keeps_failing(node, dialled, self.session.lag()) {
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
        link.note_stream(self.session.endpoint.route(node), channel.progress());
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
            let is_first = std::mem::replace(stage, Stage::Answered) != Stage::Answered;
            self.detector.hear_reply(node, (!is_first && lane == Lane::Play).then_some(waited));
        }
        Ok(())
    }

    async fn carry_locally(&self, link: &Link) -> Result<()> {
        let holder = self.own_holder.get().and_then(Weak::upgrade);
        let holder = holder.ok_or_else(|| Error::Unavailable("this node has stopped".into()))?;
        while let Some(requests) = poll_fn(|cx| link.poll_batch(cx)).await {
            let mut requests = VecDeque::from(requests);
            while !requests.is_empty() {
                link.deliver(holder.clone().answer_own(&mut requests).await?)?;
            }
        }
        Ok(())
    }
}
