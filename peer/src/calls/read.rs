//! Fast, parallel and safe reads.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NodeId, Record, Rejection, Result, Shard, Space, Version, wire};
use futures::FutureExt;
use tokio::time::Instant;

use super::floors::Floor;
use crate::canvass::{Answer, Canvass};
use crate::repair::Chore;
use crate::{Peer, Query, ReadMode};

/// How long peers are asked for a guarded object before the directory is.
const PEERS_FIRST: Duration = Duration::from_millis(1500);
/// Before "not found", the holders outside the majority get this long, or a few round trips, to object.
const LAST_WORD: Duration = Duration::from_millis(250);
/// A holder that lacks a version this old is not just about to get it from its writer.
const IN_FLIGHT: Duration = Duration::from_secs(2);
/// How much longer a holder is waited for in a lane that yields, before the others are asked.
const YIELDING: Duration = Duration::from_millis(500);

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
    /// The word for it in the HTTP API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Group => "group",
            Self::Overlay => "overlay",
            Self::Directory => "directory",
            Self::Watch => "watch",
        }
    }
}

#[doc(hidden)]
impl From<Space> for Source {
    fn from(space: Space) -> Self {
        if space.group().is_some() { Self::Group } else { Self::Overlay }
    }
}

struct Reading<'a> {
    peer: &'a Arc<Peer>,
    query: &'a Query,
    floor: Option<Floor>,
    /// The first poll is the one whose majority decides: the overlay's, unless only the group is asked.
    canvass: Canvass,
    best: Option<Found>,
    /// Whether any holder that had a record is not doubtful.
    vouched: bool,
    /// What each holder had.
    held: Vec<(NodeId, Shard, Option<Version>)>,
    majority_at: Option<Instant>,
}

impl Reading<'_> {
    fn is_fresh(&self, version: Option<Version>) -> bool {
        self.floor.is_none_or(|floor| version >= Some(floor.version))
    }

    fn check(&self, node: NodeId, record: wire::Record) -> Result<Record, Rejection> {
        let record = self.peer.verify(node, record)?;
        if *record.name() != self.query.name {
            self.peer.note_forgery(node, &"it is of another name");
            return Err(Rejection::Forged("it is of another name"));
        }
        // A holder whose clock is a little ahead drops the content of an expiring object first.
        if record.content().is_none() && !self.query.header_only && record.is_live(self.peer.session.now()) {
            return Err(Rejection::Early);
        }
        Ok(record)
    }

    /// Takes in an answer, and returns its record if that ends a fast or parallel read.
    fn hear(&mut self, mut answer: Answer) -> Option<Found> {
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
            let found = Found { record: record.clone(), source: shard.space.into(), hops: answer.hops };
            // That an object has gone is not for its group to say: it may live elsewhere now.
            if standing.ready
                && !standing.doubtful
                && self.is_fresh(version)
                && (decides || record.is_live(self.peer.session.now()))
            {
                first = Some(found.clone());
            }
            // A group may have missed a deletion that the overlay has since forgotten.
            let forget_after = self.peer.session.world().settings.forget_after;
            let may_be_deleted = !decides
                && record.tiers() == Tiers::Both
                && record.version().time() + forget_after < self.peer.session.now();
            if !may_be_deleted && self.best.as_ref().is_none_or(|best| best.record.rank() < record.rank()) {
                self.best = Some(found);
            }
        }
        first.filter(|_| self.query.mode != ReadMode::Safe)
    }

    /// The result, if the answers so far allow one.
    fn conclude(&mut self) -> Option<Result<Option<Found>>> {
        let (polls, safe) = (&self.canvass.polls, self.query.mode == ReadMode::Safe);
        let settled = polls.iter().all(|poll| poll.is_settled() || poll.seats.is_none());
        let best = self.best.as_ref().filter(|best| self.is_fresh(Some(best.record.version())));
        if let Some(best) = best {
            let places = || self.peer.session.world().places(&best.record);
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
        if !settled && since.elapsed() < LAST_WORD.max(3 * self.peer.detector.hedge()) {
            return None;
        }
        let (now, forget_after) = (self.peer.session.now(), self.peer.session.world().settings.forget_after);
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

    fn failure(&self) -> Error {
        Error::Unavailable(format!("cannot read {}: {}", self.query.name, self.canvass.explain()))
    }

    /// Sends the newest version to the holders that lacked it.
    fn mend(&self, newest: &Record) {
        if self.query.header_only || self.peer.session.now().since(newest.version().time()) < IN_FLIGHT {
            return;
        }
        let places = self.peer.session.world().places(newest);
        for (node, shard, held) in self.held.iter().filter(|(_, _, held)| *held < Some(newest.version())) {
            let op = match places.contains(shard) {
                true => Op::Put(wire::Put { record: Some(newest.to_wire()), repair: true, ..Default::default() }),
                false if held.is_some() && shard.space.is_derived() => Op::Evict(newest.header_only().to_wire()),
                false => continue,
            };
            drop(self.peer.send(*node, Lane::Repair, wire::Request { shards: vec![shard.to_wire(0)], op: Some(op) }));
        }
    }
}

impl Peer {
    /// Reads an object's record, if it is live.
    pub async fn fetch(self: &Arc<Self>, query: Query) -> Result<Option<Found>> {
        let guarded = query.tiers == Tiers::Both && self.session.world().rules().policy(&query.name).guarded;
        let live = |found: &Found| found.record.is_live(self.session.now());
        let at_hand = query.mode == ReadMode::Fast && query.tiers == Tiers::Both;
        let usable = |record: &Record| {
            self.is_current() && !self.session.world().has_undone(record) && self.calls.floors.lock().admits(record)
        };
        if at_hand && let Some(record) = self.watched(&query.name).filter(usable) {
            return Ok(Some(Found { record, source: Source::Watch, hops: 0 }));
        }
        if at_hand
            && let Some(record) = self.rewriter.held_back(&query.name)
            && record.is_live(self.session.now())
            && usable(&record)
        {
            return Ok(Some(Found { record, source: Source::Overlay, hops: 0 }));
        }
        if !guarded {
            return Ok(self.read(&query).await?.filter(live));
        }
        // Peers may have lost a guarded object, so only its signed end or the directory says that there is none.
        let hurried = Query { deadline: query.deadline.min(Instant::now() + PEERS_FIRST), ..query.clone() };
        if query.mode != ReadMode::Safe
            && let Ok(Some(found)) = self.read(if self.session.directory_is_up() { &hurried } else { &query }).await
        {
            return Ok(Some(found).filter(live));
        }
        let record = Box::pin(self.read_guarded(&query.name, query.deadline)).await?;
        if let Some(record) = record.clone().filter(|_| query.mode != ReadMode::Safe) {
            self.repairs.queue(Chore::spread(record, false));
        }
        Ok(record.map(|record| Found { record, source: Source::Directory, hops: 0 }))
    }

    /// Reads a name from its holders, never going back on what this node has written or read.
    pub async fn read(self: &Arc<Self>, query: &Query) -> Result<Option<Found>> {
        let floor = self.calls.floors.lock().get(&query.name).filter(|_| query.tiers != Tiers::Group);
        let found = self.ask_holders(query, floor, Lane::Play).await?;
        if let Some(found) = &found {
            self.calls.floors.lock().note(&found.record);
        }
        Ok(found)
    }

    /// The newest record of a name in the overlay, live or not.
    pub async fn newest_in_overlay(
        self: &Arc<Self>,
        name: Name,
        header_only: bool,
        deadline: Instant,
    ) -> Result<Option<Record>> {
        self.read_overlay(Lane::Play, name, ReadMode::Safe, header_only, deadline).await
    }

    /// What the overlay alone has under a name, live or not.
    pub(crate) async fn read_overlay(
        self: &Arc<Self>,
        lane: Lane,
        name: Name,
        mode: ReadMode,
        header_only: bool,
        deadline: Instant,
    ) -> Result<Option<Record>> {
        let query = Query { name, mode, tiers: Tiers::Overlay, header_only, deadline };
        Ok(self.ask_holders(&query, None, lane).await?.map(|found| found.record))
    }

    /// The record of which this is the header, or a later one, from one holder in the overlay.
    pub(crate) async fn complete(
        self: &Arc<Self>,
        lane: Lane,
        header: &Record,
        deadline: Instant,
    ) -> Result<Option<Record>> {
        let query = Query {
            name: header.name().clone(),
            mode: ReadMode::Fast,
            tiers: Tiers::Overlay,
            header_only: false,
            deadline,
        };
        let floor = Floor::of(header);
        Ok(self.ask_holders(&query, Some(floor), lane).await?.map(|found| found.record))
    }

    fn shards_to_read(&self, query: &Query) -> Vec<Shard> {
        let overlay = (query.tiers != Tiers::Group).then(|| self.session.world().overlay_shard(&query.name));
        let group = self
            .ledger()
            .filter(|_| query.tiers != Tiers::Overlay)
            .map(|ledger| Shard::bucket(ledger.group, &query.name));
        overlay.into_iter().chain(group).collect()
    }

    async fn ask_holders(self: &Arc<Self>, query: &Query, floor: Option<Floor>, lane: Lane) -> Result<Option<Found>> {
        let shards = self.shards_to_read(query);
        shards.first().ok_or_else(|| Error::Unavailable("this node is in no group".into()))?;
        // One that woke to find nobody has no idea how old its copies are.
        let cut_off = *self.cut_off.borrow() && self.is_current();
        if query.mode == ReadMode::Fast || (cut_off && query.mode == ReadMode::Parallel) {
            for shard in shards
                .iter()
                .rev()
                .copied()
                .filter(|shard| cut_off || (self.serves(*shard) && !self.shelf.is_failing()))
            {
                let name = query.name.clone();
                let Ok(Some(entry)) = self.on_shelf(move |shelf| shelf.get(shard.space, &name)).await else { continue };
                let current = floor.is_none_or(|floor| entry.record.version() >= floor.version);
                if current
                    && if entry.record.is_live(self.session.now()) {
                        entry.record.content().is_some()
                    } else {
                        shard == shards[0] && !cut_off
                    }
                {
                    return Ok(Some(Found { record: entry.record, source: shard.space.into(), hops: 0 }));
                }
            }
        }
        // Boxed, so that a read of this node's own copy does not move a canvass's worth of state.
        self.ask_others(query, floor, shards, lane).boxed().await
    }

    async fn ask_others(
        self: &Arc<Self>,
        query: &Query,
        floor: Option<Floor>,
        shards: Vec<Shard>,
        lane: Lane,
    ) -> Result<Option<Found>> {
        if *self.cut_off.borrow() || self.session.check_standing().is_err() {
            self.be_in_touch(query.deadline).boxed().await?;
        }
        let bulk = shards[0].space == Space::Segments && !query.header_only;
        let get = Op::Get(wire::Get { name: query.name.key(), header_only: query.header_only });
        let mut canvass = Canvass::new(self, if bulk { Lane::Bulk } else { lane }, shards, get);
        if query.mode == ReadMode::Fast {
            // What yields may wait its turn, and asking everyone too soon would make that worse.
            let yielding = if bulk {
                4 * YIELDING
            } else if lane.yields() {
                YIELDING
            } else {
                Duration::ZERO
            };
            canvass = canvass.at_first(1, self.detector.hedge() + yielding);
        }
        let mut reading = Reading {
            peer: self,
            query,
            floor,
            canvass,
            best: None,
            vouched: false,
            held: Vec::new(),
            majority_at: None,
        };
        loop {
            match reading.canvass.next().await {
                Some(answer) => {
                    if let Some(first) = reading.hear(answer) {
                        return Ok(Some(first));
                    }
                }
                None => Some(self.shards_to_read(query))
                    .filter(|shards| !shards.is_empty())
                    .into_iter()
                    .for_each(|shards| reading.canvass.retarget(shards)),
            }
            if let Some(result) = reading.conclude() {
                if let Ok(Some(found)) = &result {
                    reading.mend(&found.record);
                }
                return result;
            }
            if reading.canvass.is_past(query.deadline) {
                return Err(reading.failure());
            }
        }
    }
}
