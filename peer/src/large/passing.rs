//! A segment leaves its writer once. Each further holder is told to pull it from the one before, so no node
//! sends it twice, and yet each answers to the writer itself.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use amphora_net::{Lane, Progress, Session};
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NameKey, NodeId, Record, Result, status, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::signs::{after_signs, while_moving};
use super::uploads::Running;
use crate::asking::{Discovery, Links, Mark, Poll, no_room};
use crate::seats::{Seating, holders_digest};

/// A hop that makes no progress for this long is given up, and after a quarter of it its holder is probed.
const HOP: Duration = Duration::from_secs(4);
/// The pause before a holder that failed is tried again.
const RETRY: Duration = Duration::from_millis(300);
/// A holder that owes this many segments to others goes last, where it need pass none on.
const BACKLOG: usize = 4;
/// Without progress for this long, the holders that a write did not wait for are left to repair.
const FOLLOW_THROUGH: Duration = Duration::from_secs(6);

/// What the segments of one upload share: how many each holder is being asked to pass on.
#[derive(Default)]
pub(super) struct Backlogs(Mutex<HashMap<NodeId, usize>>);

struct Owing<'a>(&'a Backlogs, NodeId);

impl Backlogs {
    fn owe(&self, node: NodeId) -> Owing<'_> {
        *self.0.lock().entry(node).or_default() += 1;
        Owing(self, node)
    }

    /// 0 for a holder that keeps up.
    fn of(&self, node: NodeId) -> usize {
        self.0.lock().get(&node).map_or(0, |owed| owed.saturating_sub(BACKLOG - 1))
    }
}

impl Drop for Owing<'_> {
    fn drop(&mut self) {
        self.0.0.lock().entry(self.1).and_modify(|owed| *owed -= 1);
    }
}

/// Sets segments on their way.
#[derive(new)]
pub(super) struct Passer {
    session: Arc<Session>,
    seating: Arc<Seating>,
    discovery: Arc<Discovery>,
    links: Arc<Links>,
}

impl Passer {
    pub(super) fn pass(self: &Arc<Self>, backlogs: Arc<Backlogs>, running: Weak<Running>, record: Record) -> Passing {
        let poll = Poll::new(self.session.world().overlay_shard(record.name()));
        let (passer, moved) = (self.clone(), Mutex::new(Instant::now()));
        Passing { passer, backlogs, running, record, poll, sources: Vec::new(), failed: Vec::new(), moved }
    }
}

/// Whom a holder is to get a segment from; none for its writer. The fault may have been the source's, so each attempt takes an
/// earlier one, and then the writer if that still has it. The holder may only have been busy, so they are then tried again.
fn source_for(failures: usize, sources: &[NodeId], writer_has_it: bool, is_writer: bool) -> Option<NodeId> {
    if is_writer && writer_has_it {
        return None;
    }
    let turn = failures.checked_rem(sources.len() + usize::from(writer_has_it))?;
    sources.iter().rev().nth(turn).copied()
}

/// One segment on its way to its holders.
pub(super) struct Passing {
    passer: Arc<Passer>,
    backlogs: Arc<Backlogs>,
    running: Weak<Running>,
    record: Record,
    poll: Poll,
    /// The other nodes that have it, in the order in which they got it.
    sources: Vec<NodeId>,
    /// Once for each hop that has failed.
    failed: Vec<NodeId>,
    moved: Mutex<Instant>,
}

impl Passing {
    /// Returns once a majority has it, and a keeper if one is in reach. Fails after `patience` without progress.
    pub(super) async fn make_safe(&mut self, patience: Duration) -> Result<()> {
        loop {
            self.poll.seats = self.passer.seating.seats(self.poll.shard);
            let (kept, may_be_kept) = self.poll.keepers();
            if self.poll.is_met() && (kept || !may_be_kept) {
                return Ok(());
            }
            if let Some(refusal) = self.poll.refusals().next().filter(|_| self.poll.is_complete()) {
                return Err(refusal.clone());
            }
            let Some(left) = patience.checked_sub(self.moved.lock().elapsed()) else {
                let (name, why) = (self.record.name(), self.poll.explain());
                return Err(Error::Unavailable(format!("cannot write {name}: no progress for {patience:.1?}; {why}")));
            };
            self.step(left).await;
        }
    }

    /// Another node that has it: a keeper if one does, and else the last to get it, which has passed it to nobody.
    pub(super) fn bearer(&self) -> Option<NodeId> {
        let keepers = &self.passer.session.world().keepers;
        let keeper = self.sources.iter().find(|node| keepers.iter().any(|keeper| keeper.id == **node));
        keeper.or(self.sources.last()).copied()
    }

    /// Whether every holder has it, or has refused it.
    pub(super) fn is_complete(&self) -> bool {
        self.poll.is_complete()
    }

    /// Passes it to the rest of the holders. Its content is let go if another node has it.
    pub(super) async fn follow_through(mut self) {
        if !self.sources.is_empty() {
            self.record = self.record.header_only();
        }
        while !self.is_complete() && self.moved.lock().elapsed() < FOLLOW_THROUGH {
            self.step(HOP).await;
            self.poll.seats = self.passer.seating.seats(self.poll.shard);
        }
        if !self.is_complete() {
            tracing::debug!("segment {} is left to repair: {}", self.record.name(), self.poll.explain());
        }
    }

    fn failures(&self, node: NodeId) -> usize {
        self.failed.iter().filter(|failed| **failed == node).count()
    }

    fn note_progress(&self, at: Instant) {
        let mut moved = self.moved.lock();
        *moved = at.max(*moved);
        self.running.upgrade().into_iter().for_each(|running| running.note_progress(at));
    }

    /// Gives it to one more holder, or waits a moment if none is due.
    async fn step(&mut self, patience: Duration) {
        let (own, now, mut holders) = (self.passer.session.id(), Instant::now(), self.poll.nodes().to_vec());
        holders.sort_by_cached_key(|node| (*node != own, self.failures(*node), self.backlogs.of(*node)));
        let Some(node) = holders.into_iter().find(|node| self.poll.ask(*node, now)) else {
            if self.moved.lock().elapsed() > HOP / 4 {
                self.passer.discovery.look_up(Some(self.poll.shard.zone.value));
            }
            return sleep(RETRY / 4).await;
        };
        let has_content = self.record.content().is_some();
        let source = source_for(self.failures(node), &self.sources, has_content, node == own);
        let patience = patience.min(self.passer.session.lag().stretch(HOP));
        let reply = match source {
            Some(source) => self.have_pulled(node, source, patience).await,
            None => self.send(node, patience).await,
        };
        let again = |why| Mark::Again(Some(Instant::now() + RETRY), why);
        let declined =
            reply.as_ref().is_ok_and(|reply| reply.standings.first().is_some_and(|standing| standing.declined));
        let mark = match reply.inspect(|reply| self.passer.discovery.meet(&reply.closer)) {
            Ok(_) if declined => Mark::Declined(no_room()),
            Ok(wire::Reply { refusal: Some(refusal), again: false, .. }) => {
                Mark::Declined(status::from_refusal(refusal))
            }
            Ok(wire::Reply { refusal: Some(refusal), .. }) => again(status::from_refusal(refusal)),
            Ok(reply) if reply.standings.first().is_some_and(|standing| standing.seated) => Mark::Counted,
            Ok(_) => again(Error::Unavailable("it knows of other holders".into())),
            Err(error) => again(error),
        };
        match mark {
            Mark::Counted => {
                self.note_progress(Instant::now());
                self.sources.extend(Some(node).filter(|node| *node != own));
            }
            _ => self.failed.push(node),
        }
        self.poll.set(node, mark);
        if declined {
            self.poll.defer(node);
        }
    }

    fn named_shard(&self) -> wire::Shard {
        self.poll.shard.to_wire(holders_digest(self.poll.nodes()))
    }

    /// Waits for a hop to `node`. After two failures its progress counts for nothing, or a holder that takes every byte and stores none would hold the upload for ever.
    async fn attend(
        &self,
        node: NodeId,
        patience: Duration,
        hop: impl Future<Output = Result<wire::Reply>>,
        moved: impl Fn() -> Option<Instant>,
    ) -> Result<wire::Reply> {
        let began = Instant::now();
        let look = || {
            let moved = moved().filter(|moved| *moved > began + RETRY / 4);
            moved.into_iter().filter(|_| self.failures(node) < 2).for_each(|at| self.note_progress(at));
            if moved.unwrap_or(began).elapsed() > HOP / 4 {
                self.passer.links.suspect(&[node]);
            }
            moved
        };
        while_moving(patience, hop, look).await
    }

    async fn send(&self, node: NodeId, patience: Duration) -> Result<wire::Reply> {
        self.record.content().ok_or_else(|| Error::Unavailable("no holder passes it on".into()))?;
        let put = wire::Put { record: Some(self.record.to_wire()), sync: true, ..Default::default() };
        let request = wire::Request { shards: vec![self.named_shard()], op: Some(Op::Put(put)) };
        let sent = async {
            let reply = self.passer.links.send(node, Lane::Bulk, request).await;
            reply.unwrap_or_else(|_| Err(Error::Unavailable("this node has stopped".into())))
        };
        self.attend(node, patience, sent, || self.passer.links.moved(node, Lane::Bulk)).await
    }

    async fn have_pulled(&self, node: NodeId, source: NodeId, patience: Duration) -> Result<wire::Reply> {
        let (_owing, signed, began) = (self.backlogs.owe(source), Mutex::new(None), Instant::now());
        let request = wire::PullRequest {
            shard: Some(self.named_shard()),
            name: self.record.name().key(),
            source: source.to_bytes(),
        };
        let pulled = async {
            let mut client = HolderClient::new(self.passer.session.endpoint.channel(node, Lane::Play).await?);
            let replies = client.pull(request).await.map_err(status::from_status)?.into_inner();
            after_signs(replies, || *signed.lock() = Some(Instant::now().min(began + Progress::LONGEST))).await
        };
        self.attend(node, patience, pulled, || *signed.lock()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_that_has_failed_with_every_source_is_sent_to_them_again() {
        let [first, last] = [NodeId([1; 32]), NodeId([2; 32])];
        let turns =
            |writer_has_it| [0, 1, 2, 3].map(|failures| source_for(failures, &[first, last], writer_has_it, false));
        assert_eq!(turns(true), [Some(last), Some(first), None, Some(last)]);
        assert_eq!(turns(false), [Some(last), Some(first), Some(last), Some(first)]);
        assert_eq!(source_for(1, &[], true, false), None);
    }

    #[test]
    fn a_writer_that_failed_as_a_holder_and_has_let_the_content_go_pulls_it_back() {
        let other = NodeId([1; 32]);
        assert_eq!([true, false].map(|has_it| source_for(2, &[other], has_it, true)), [None, Some(other)]);
    }
}
