//! One read, as its holders' answers come in.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NodeId, Record, Rejection, Result, Shard, Space, Version, VersionParts, wire};
use derive_new::new;
use tokio::time::Instant;

use super::floors::Floor;
use super::modes::{Query, ReadMode};
use crate::asking::{Answer, Canvass, Links};
use crate::records::Checker;

/// Before "not found", the holders outside the majority get this long, or a few round trips, to object.
const LAST_WORD: Duration = Duration::from_millis(250);
/// A holder that lacks a version this old is not just about to get it from its writer.
const IN_FLIGHT: Duration = Duration::from_secs(2);

/// Who served a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// A holder in the reader's group, which may be the reader.
    Group,
    /// A holder in the overlay, which may be the reader.
    Overlay,
    /// The directory.
    Directory,
    /// One of the reader's own watches.
    Watch,
    /// The reader's own folder, without the world. The world may have a newer version.
    Offline,
}

/// The newest record that a read met. It may be a deletion, or have expired.
#[derive(Clone, Debug)]
pub struct Found {
    /// The record.
    pub record: Record,
    /// Who had it.
    pub source: Source,
    /// The holders that were asked one after another to reach it; 0 if no holder was.
    pub hops: u8,
}

impl Source {
    pub(super) fn of(space: Space) -> Self {
        if space.group().is_some() { Self::Group } else { Self::Overlay }
    }

    /// The word for it in the HTTP API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Group => "group",
            Self::Overlay => "overlay",
            Self::Directory => "directory",
            Self::Watch => "watch",
            Self::Offline => "offline",
        }
    }
}

#[derive(new)]
pub(super) struct Reading<'a> {
    session: &'a Session,
    checker: &'a Checker,
    links: &'a Arc<Links>,
    query: &'a Query,
    floor: Option<Floor>,
    /// The first poll is the one whose majority decides: the overlay's, unless only the group is asked.
    pub(super) canvass: Canvass,
    #[new(default)]
    best: Option<Found>,
    /// Whether any holder that had a record is not doubtful.
    #[new(default)]
    vouched: bool,
    /// What each holder had.
    #[new(default)]
    held: Vec<(NodeId, Shard, Option<Version>)>,
    #[new(default)]
    majority_at: Option<Instant>,
}

impl Reading<'_> {
    fn is_fresh(&self, version: Option<Version>) -> bool {
        self.floor.is_none_or(|floor| version >= Some(floor.version))
    }

    fn check(&self, node: NodeId, record: wire::Record) -> Result<Record, Rejection> {
        let record = self.checker.verify(node, record)?;
        if *record.name() != self.query.name {
            self.checker.note_forgery(node, &"it is of another name");
            return Err(Rejection::Forged("it is of another name"));
        }
        // A holder whose clock is a little ahead drops the content of an expiring object first.
        if record.content().is_none() && !self.query.header_only && record.is_live(self.session.now()) {
            return Err(Rejection::Early);
        }
        Ok(record)
    }

    /// Takes in an answer, and returns its record if that ends a fast or parallel read.
    pub(super) fn hear(&mut self, mut answer: Answer) -> Option<Found> {
        let record = match answer.reply.record.take().map(|record| self.check(answer.node, record)).transpose() {
            Ok(record) => record,
            Err(Rejection::Early) => {
                answer
                    .standings
                    .iter()
                    .for_each(|(shard, _)| self.canvass.again(answer.node, *shard, Rejection::Early.into()));
                return None;
            }
            Err(rejection) => {
                self.canvass.decline(&answer, &rejection.into());
                return None;
            }
        };
        self.canvass.count(&answer, true);
        let (version, mut first) = (record.as_ref().map(Record::version), None);
        for (shard, standing) in &answer.standings {
            let held = standing.held.map(Version::from);
            let decides = *shard == self.canvass.polls[0].shard;
            if standing.ready && !(standing.crowded && held.is_none()) {
                self.held.push((answer.node, *shard, held));
            }
            if standing.doubtful || (decides && !(held.is_some() && self.is_fresh(held))) {
                self.canvass.widen();
            }
            let Some(record) = record.as_ref().filter(|_| held == version) else { continue };
            self.vouched |= !standing.doubtful;
            let found = Found { record: record.clone(), source: Source::of(shard.space), hops: answer.hops };
            // That an object has gone is not for its group to say: it may live elsewhere now.
            if standing.ready
                && !standing.doubtful
                && self.is_fresh(version)
                && (decides || record.is_live(self.session.now()))
            {
                first = Some(found.clone());
            }
            // A group may have missed a deletion that the overlay has since forgotten.
            let forget_after = self.session.world().settings.forget_after;
            let may_be_deleted = !decides
                && record.tiers() == Tiers::Both
                && record.version().time() + forget_after < self.session.now();
            if !may_be_deleted && self.best.as_ref().is_none_or(|best| best.record.rank() < record.rank()) {
                self.best = Some(found);
            }
        }
        first.filter(|_| self.query.mode != ReadMode::Safe)
    }

    /// The result, if the answers so far allow one.
    pub(super) fn conclude(&mut self) -> Option<Result<Option<Found>>> {
        let (polls, safe) = (&self.canvass.polls, self.query.mode == ReadMode::Safe);
        if let Some(refusal) = polls[0].throttled() {
            return Some(Err(refusal.clone()));
        }
        let settled = polls.iter().all(|poll| poll.is_settled() || poll.seats.is_none());
        let best = self.best.as_ref().filter(|best| self.is_fresh(Some(best.record.version())));
        if let Some(best) = best {
            let places = || self.session.world().places(&best.record);
            let group_done = || {
                polls.iter().skip(1).all(|poll| poll.is_met() || poll.is_settled() || !places().contains(&poll.shard))
            };
            let done =
                (polls[0].is_met() && group_done()) || (settled && self.vouched && (!safe || polls[0].is_heard()));
            return done.then(|| Ok(Some(best.clone())));
        }
        if !polls[0].is_met() {
            let all_refused = settled && polls[0].is_complete();
            return all_refused.then(|| Err(self.failure()));
        }
        // One honest holder is enough to show that a majority withholds.
        let since = *self.majority_at.get_or_insert_with(Instant::now);
        if !settled && since.elapsed() < LAST_WORD.max(3 * self.links.hedge()) {
            return None;
        }
        let (now, forget_after) = (self.session.now(), self.session.world().settings.forget_after);
        let is_unheld = || self.held.iter().all(|(_, shard, held)| held.is_none() || *shard != polls[0].shard);
        // What this node has seen may since have been deleted, and that forgotten.
        if self
            .floor
            .is_none_or(|floor| floor.ends <= now || (floor.version.time() + forget_after <= now && is_unheld()))
        {
            return Some(Ok(None));
        }
        // What this node has seen is still on its way to these holders.
        self.majority_at = None;
        for (node, shard, _) in std::mem::take(&mut self.held) {
            self.canvass.again(
                node,
                shard,
                Error::Unavailable("it has only an older version than this node has seen".into()),
            );
        }
        None
    }

    pub(super) fn failure(&self) -> Error {
        Error::Unavailable(format!("cannot read {}: {}", self.query.name, self.canvass.explain()))
    }

    /// Sends the newest version to the holders that lacked it.
    pub(super) fn mend(&self, newest: &Record) {
        if self.query.header_only || self.session.now().since(newest.version().time()) < IN_FLIGHT {
            return;
        }
        let places = self.session.world().places(newest);
        for (node, shard, held) in self.held.iter().filter(|(_, _, held)| *held < Some(newest.version())) {
            let op = match places.contains(shard) {
                true => Op::Put(wire::Put { record: Some(newest.to_wire()), repair: true, ..Default::default() }),
                false if held.is_some() && shard.space.is_derived() => Op::Evict(newest.header_only().to_wire()),
                false => continue,
            };
            drop(self.links.send(*node, Lane::Repair, wire::Request { shards: vec![shard.to_wire(0)], op: Some(op) }));
        }
    }
}
