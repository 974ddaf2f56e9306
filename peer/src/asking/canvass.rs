//! Asking the holders of some shards, in either tier, and asking again as holders fail or change.
//! A node that holds several of the shards is asked once for all of them.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NodeId, Refusals, Shard, Space, status, wire};
use derive_new::new;
use futures::StreamExt;
use futures::future::{Join, Ready, join, ready};
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, Sleep, sleep_until};

use super::discovery::Discovery;
use super::link::Pending;
use super::links::Links;
use super::quorum::{Mark, Poll, no_room};
use crate::records::SHARDS;
use crate::seats::{Ledgers, Seating, holders_digest};

/// How often the holders are looked up again while a canvass is open.
const TICK: Duration = Duration::from_millis(50);
/// The same, at first, while a ledger is being fetched.
const EAGER_TICK: Duration = Duration::from_millis(5);
/// The least pause before a holder is asked again. It grows with the canvass's age, so that a slow world is not made slower.
const RETRY: Duration = Duration::from_millis(120);
/// A quorum that takes this long may be missing holders that only a lookup finds.
const LOOKUP: Duration = Duration::from_secs(1);

const POINTERS: usize = 256;

/// One holder's reply, with its standing in each shard that it was asked about.
pub(crate) struct Answer {
    pub(crate) node: NodeId,
    /// 1 for a node that this one knew, and one more for each holder that pointed the way to it.
    pub(crate) hops: u8,
    pub(crate) reply: wire::Reply,
    pub(crate) standings: Vec<(Shard, wire::Standing)>,
}

/// A node, and the shards that one request asks it about.
type Batch = (NodeId, Vec<Shard>, Vec<wire::Shard>);
type Asked = Join<Ready<(NodeId, Vec<Shard>)>, Pending>;

/// Starts canvasses.
#[derive(new)]
pub(crate) struct Canvasser {
    session: Arc<Session>,
    ledgers: Arc<Ledgers>,
    seating: Arc<Seating>,
    discovery: Arc<Discovery>,
    links: Arc<Links>,
}

impl Canvasser {
    pub(crate) fn start(self: &Arc<Self>, lane: Lane, shards: impl IntoIterator<Item = Shard>, op: Op) -> Canvass {
        let (polls, started) = (shards.into_iter().map(Poll::new).collect(), Instant::now());
        let tick = Box::pin(sleep_until(started + TICK));
        Canvass {
            canvasser: self.clone(),
            lane,
            op,
            polls,
            width: usize::MAX,
            patience: TICK,
            first: None,
            moved: started,
            asking: FuturesUnordered::new(),
            tick,
            due: true,
            started,
            lost_reply: false,
            pointed_to: Vec::new(),
        }
    }
}

pub(crate) struct Canvass {
    canvasser: Arc<Canvasser>,
    lane: Lane,
    op: Op,
    pub(crate) polls: Vec<Poll>,
    /// How many holders of each shard are asked.
    width: usize,
    /// How long those are waited for before the others are asked, and whom to ask before any other.
    patience: Duration,
    first: Option<NodeId>,
    asking: FuturesUnordered<Asked>,
    tick: Pin<Box<Sleep>>,
    due: bool,
    pub(crate) started: Instant,
    /// In a lane that yields, when a request that had yet to be answered last came nearer to that.
    moved: Instant,
    /// Whether a request that got no reply may have arrived all the same.
    lost_reply: bool,
    /// Nodes that were new to this one when a holder pointed to them, with their hops.
    pointed_to: Vec<(bytes::Bytes, u8)>,
}

impl Canvass {
    /// Asks `width` holders of each shard, and the others only if it is slow or [`Canvass::widen`] is called.
    pub(crate) fn at_first(mut self, width: usize, patience: Duration) -> Self {
        (self.width, self.patience) = (width, patience);
        self.tick.as_mut().reset(self.started + patience);
        self
    }

    /// Asks one holder, and the others only if it is slow.
    pub(crate) fn starting_with(self, first: NodeId, patience: Duration) -> Self {
        Self { first: Some(first), ..self }.at_first(1, patience)
    }

    /// Whether a deadline has passed. A lane that yields has no speed to promise, so there it runs from the last progress.
    pub(crate) fn is_past(&self, deadline: Instant) -> bool {
        Instant::now() >= deadline + (self.moved - self.started)
    }

    fn unanswered(&self) -> impl Iterator<Item = NodeId> {
        let owes = |mark: Option<&Mark>| matches!(mark, Some(Mark::Asked | Mark::Again(None, _)));
        self.polls.iter().flat_map(move |poll| poll.nodes().iter().copied().filter(move |node| owes(poll.mark(*node))))
    }

    pub(crate) fn widen(&mut self) {
        self.due |= std::mem::replace(&mut self.width, usize::MAX) != usize::MAX;
    }

    /// Changes the shards, as when the map has changed. Answers for those that stay still count.
    pub(crate) fn retarget(&mut self, shards: Vec<Shard>) {
        if !self.polls.iter().map(|poll| &poll.shard).eq(&shards) {
            let mut old = std::mem::take(&mut self.polls);
            self.polls = shards
                .into_iter()
                .map(|shard| {
                    old.iter().position(|poll| poll.shard == shard).map_or(Poll::new(shard), |at| old.swap_remove(at))
                })
                .collect();
            self.due = true;
        }
    }

    /// Whether a request that has not been answered may have arrived.
    pub(crate) fn is_uncertain(&self) -> bool {
        self.lost_reply || !self.asking.is_empty()
    }

    /// Why the first shard without a majority has none.
    pub(crate) fn explain(&self) -> String {
        self.polls.iter().find(|poll| !poll.is_met()).or(self.polls.first()).map(Poll::explain).unwrap_or_default()
    }

    pub(crate) fn mark(&mut self, node: NodeId, shard: Shard, mark: Mark) {
        if let Some(poll) = self.polls.iter_mut().find(|poll| poll.shard == shard) {
            if !matches!(mark, Mark::Counted) {
                shard.space.group().into_iter().for_each(|group| self.canvasser.ledgers.refetch(group));
                self.due |= !matches!(poll.mark(node), Some(Mark::Again(..)));
                self.width = usize::MAX;
            }
            poll.set(node, mark);
        }
    }

    /// Marks a holder to be asked again.
    pub(crate) fn again(&mut self, node: NodeId, shard: Shard, why: Error) {
        self.mark(node, shard, Mark::Again(Some(Instant::now() + RETRY.max(self.started.elapsed() / 4)), why));
    }

    /// Counts an answer in each shard where the node is a holder and, if that matters, has caught up.
    pub(crate) fn count(&mut self, answer: &Answer, caught_up: bool) {
        for (shard, standing) in &answer.standings {
            let (node, shard, is_behind) = (answer.node, *shard, caught_up && !standing.ready);
            match (standing.seated, standing.declined, is_behind) {
                (false, ..) => self.again(node, shard, Error::Unavailable("it knows of other holders".into())),
                (true, true, _) => self.mark(node, shard, Mark::Declined(no_room())),
                (true, false, true) => self.again(node, shard, Error::Unavailable("it has yet to catch up".into())),
                (true, false, false) => self.mark(node, shard, Mark::Counted),
            }
            let Some(poll) = self.polls.iter_mut().find(|poll| poll.shard == shard).filter(|_| standing.seated) else {
                continue;
            };
            if standing.declined || (is_behind && shard.space.group().is_none()) {
                poll.defer(node);
            } else if standing.doubtful && caught_up {
                poll.doubt(node);
            }
        }
    }

    /// Gives up on a holder for all that it was asked about.
    pub(crate) fn decline(&mut self, answer: &Answer, why: &Error) {
        answer.standings.iter().for_each(|(shard, _)| self.mark(answer.node, *shard, Mark::Declined(why.clone())));
    }

    /// The holders of a poll in the order to ask them: those that answer promptly, at random. Of those, first
    /// any to which a message is about to leave, as a request costs far less than a message.
    fn by_preference(&self, poll: &Poll, asked: &[Batch], now: Instant) -> Vec<NodeId> {
        let mut nodes = poll.nodes().to_vec();
        if self.width < nodes.len() {
            nodes.rotate_left(rand::random_range(0..poll.nodes().len()));
            let hedge = self.canvasser.links.hedge();
            nodes.sort_by_cached_key(|node| {
                let (prompt, leaving) = self.canvasser.links.appeal(*node, hedge, now);
                // For many shards, as few nodes as will do.
                let further = self.polls.len() > 2 && !asked.iter().any(|(other, ..)| other == node);
                // A caller that could use its own copy has done so.
                (
                    self.first != Some(*node),
                    further,
                    !prompt || *node == self.canvasser.session.id(),
                    !leaving || self.lane.yields(),
                )
            });
            nodes.truncate(self.width.saturating_sub(poll.asked()));
        }
        nodes
    }

    fn ask(&mut self) {
        let now = Instant::now();
        let mut batches: Vec<Batch> = Vec::new();
        for at in 0..self.polls.len() {
            self.polls[at].seats = self.canvasser.seating.seats(self.polls[at].shard);
            let nodes = self.by_preference(&self.polls[at], &batches, now);
            let poll = &mut self.polls[at];
            let named = poll.shard.to_wire(holders_digest(poll.nodes()));
            for node in nodes {
                if !poll.ask(node, now) {
                    continue;
                }
                match batches.iter_mut().find(|(other, shards, _)| *other == node && shards.len() < SHARDS) {
                    Some((_, shards, all)) => {
                        shards.push(poll.shard);
                        all.push(named);
                    }
                    None => batches.push((node, vec![poll.shard], vec![named])),
                }
            }
        }
        for (node, shards, named) in batches {
            let mut op = self.op.clone();
            if let Op::Put(wire::Put { record: Some(record), .. }) = &mut op
                && shards.iter().all(|shard| shard.space == Space::Tiles)
            {
                record.content = None;
            }
            self.asking.push(join(
                ready((node, shards)),
                self.canvasser.links.send(node, self.lane, wire::Request { shards: named, op: Some(op) }),
            ));
        }
        if self.width == usize::MAX && self.polls.iter().any(|poll| poll.seats.is_none()) {
            self.tick
                .as_mut()
                .reset(now + ((now - self.started) / 16).clamp(EAGER_TICK, TICK) + self.canvasser.session.lag().get());
        }
    }

    /// Asks whoever is due, then waits for the next reply. The caller must mark the answer that it
    /// gets. None means that a holder failed or that time has passed.
    pub(crate) async fn next(&mut self) -> Option<Answer> {
        if std::mem::take(&mut self.due) {
            self.ask();
        }
        let ((node, shards), reply) = tokio::select! {
            biased;
            Some(answered) = self.asking.next() => answered,
            () = &mut self.tick => {
                self.on_tick();
                return None;
            }
        };
        let mut reply = match reply.unwrap_or_else(|_| Err(Error::OutcomeUnknown("this node has stopped".into()))) {
            Ok(reply) => reply,
            Err(error) => {
                self.lost_reply |= error.may_have_changed();
                shards.into_iter().for_each(|shard| self.again(node, shard, error.clone()));
                return None;
            }
        };
        let hops = self.pointed_to.iter().find(|(id, _)| id[..] == node.0).map_or(1, |(_, hops)| *hops);
        let strangers = reply.closer.iter().filter(|closer| {
            NodeId::from_slice(&closer.id).is_ok_and(|closer| !self.canvasser.discovery.knows(closer))
        });
        self.pointed_to.extend(
            strangers
                .take(POINTERS.saturating_sub(self.pointed_to.len()))
                .map(|closer| (closer.id.clone(), hops.saturating_add(1))),
        );
        self.canvasser.discovery.meet(&reply.closer);
        if reply.other_ledger {
            shards
                .iter()
                .filter_map(|shard| shard.space.group())
                .for_each(|group| self.canvasser.ledgers.refetch(group));
        }
        let refusal = match reply.refusal.take() {
            None if reply.standings.len() == shards.len() => {
                let standings = shards.into_iter().zip(std::mem::take(&mut reply.standings)).collect();
                return Some(Answer { node, hops, reply, standings });
            }
            None => Error::malformed("a reply for other shards"),
            Some(refusal) => status::from_refusal(refusal),
        };
        for shard in shards {
            if reply.again {
                self.again(node, shard, refusal.clone())
            } else {
                self.mark(node, shard, Mark::Declined(refusal.clone()))
            }
        }
        None
    }

    fn on_tick(&mut self) {
        if self.lane.yields() {
            let moved = self.unanswered().filter_map(|node| self.canvasser.links.moved(node, self.lane));
            self.moved = moved.fold(self.moved, Instant::max);
            // A holder that is sending is not slow but far, and asking the others too would only make it worse.
            if self.width != usize::MAX && self.moved.elapsed() < self.patience {
                return self.tick.as_mut().reset(self.moved + self.patience);
            }
        }
        (self.width, self.due) = (usize::MAX, true);
        self.tick.as_mut().reset(Instant::now() + TICK + self.canvasser.session.lag().get());
        if self.moved.elapsed() <= self.canvasser.session.lag().stretch(LOOKUP) {
            return;
        }
        if self.lane.yields() {
            // Silence in such a lane may be only a full link; a probe tells.
            self.canvasser.links.suspect(&self.unanswered().collect::<Vec<_>>());
        }
        if let Some(poll) = self.polls.iter().find(|poll| poll.shard.space.group().is_none() && !poll.is_heard()) {
            self.canvasser.discovery.look_up(Some(poll.shard.zone.value));
        }
    }
}
