//! One record on its way to its holders.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NameKey, NodeId, Record, Result, Space, Verifier, Version, VersionParts, wire};
use derive_new::new;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::modes::WriteMode;
use crate::asking::{Canvass, Canvasser, Links, Mark, Poll};
use crate::holder::{Chore, Chores};
use crate::seats::{Seating, Seats};

/// How long the holders that a write did not wait for are still pursued.
const FOLLOW_THROUGH: Duration = Duration::from_secs(6);
/// Writes that are still on their way to some holder. Further ones wait.
const DELIVERIES: u32 = 4096;
/// A group that gives no majority for this long may have no super-peer to mend it. The directory is
/// then asked what has become of it or, if that is down, the overlay alone carries the write.
const LEADERLESS: Duration = Duration::from_secs(1);

/// What had become of a write when it returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The version that it made.
    pub version: Version,
    /// Whether it would survive the loss of any minority of its holders.
    pub durable: bool,
    /// Whether a keeper had it, or the directory.
    pub kept: bool,
    /// Its id in the node's queue, if it could not be made yet. Its version is then a stand-in, which later offline writes may name in their conditions.
    pub queued: Option<u64>,
}

/// How a record travels.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) mode: WriteMode,
    pub(super) lane: Lane,
    /// Whether its writer is rewriting the name.
    pub(super) rewrite: bool,
    /// The one holder in the overlay that is to get it, unless that is slow. The others get a later version.
    pub(super) witness: Option<NodeId>,
}

impl From<WriteMode> for Terms {
    fn from(mode: WriteMode) -> Self {
        Self { mode, lane: Lane::Play, rewrite: false, witness: None }
    }
}

pub(super) struct Delivered {
    pub(super) written: Written,
    /// The highest version that a holder has above it.
    pub(super) higher: Option<Version>,
    /// Whether it has gone to its witness alone.
    pub(super) witnessed: bool,
}

/// Delivers records, and bounds those that are on their way.
#[derive(new)]
pub(crate) struct Courier {
    session: Arc<Session>,
    seating: Arc<Seating>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    chores: Arc<Chores>,
    #[new(value = "Arc::new(Semaphore::new(DELIVERIES as usize))")]
    permits: Arc<Semaphore>,
}

impl Courier {
    /// A place among the writes that are on their way, if one is free.
    pub(crate) fn try_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.permits.clone().try_acquire_owned().ok()
    }

    pub(super) fn has_room(&self) -> bool {
        self.permits.available_permits() > 0
    }

    /// Returns once every record so far has reached all its holders, or been given up.
    pub(super) async fn finish(&self) {
        drop(self.permits.acquire_many(DELIVERIES).await);
    }

    /// Has the map show a far record's group. While the directory is down, the overlay alone carries the write.
    async fn find_group(&self, record: &Record, place: wire::Home, deadline: Instant) -> Result<()> {
        let is_excused = || record.tiers() == Tiers::Both && !self.session.directory_is_up();
        let unknown = || {
            Error::Unavailable(format!(
                "cannot write {}: the directory has not said which group has its place",
                record.name()
            ))
        };
        (self.session.survey(place, deadline).await || is_excused()).then_some(()).ok_or_else(unknown)
    }

    /// Sends a record to its holders, and returns when its mode is satisfied.
    pub(super) async fn deliver(
        self: &Arc<Self>,
        record: Record,
        terms: Terms,
        deadline: Instant,
    ) -> Result<Delivered> {
        let busy =
            || Error::Unavailable("the holders are too slow for the writes that are already on their way".into());
        let permit = timeout_at(deadline, self.permits.clone().acquire_owned()).await;
        let permit = permit.map_err(|_| busy())?.map_err(|_| busy())?;
        let mut world = self.session.world();
        if let Some(place) = world.uncharted(&record) {
            Box::pin(self.find_group(&record, place, deadline)).await?;
            world = self.session.world();
        }
        let (mut places, lacks_its_group) = (world.places(&record), world.uncharted(&record).is_some());
        let first = *places.first().ok_or_else(|| Error::Unavailable("this node is in no group".into()))?;
        if first.space.group().is_some() && self.seating.seats(first) == Some(Seats::VACANT) {
            return Err(Error::Unavailable("every member of the group is metered, so it holds nothing".into()));
        }
        let Terms { mode, lane, rewrite, witness } = terms;
        let put =
            wire::Put { record: Some(record.to_wire()), sync: mode == WriteMode::Safe, rewrite, ..Default::default() };
        places.truncate(if witness.is_some() { 1 } else { places.len() });
        let mut canvass = self.canvasser.start(lane, places, Op::Put(put));
        if let Some(witness) = witness {
            canvass = canvass.starting_with(witness, self.links.hedge());
        }
        let mut delivery = Delivery {
            courier: self.clone(),
            record,
            canvass,
            witness,
            lacks_its_group,
            stored: false,
            shared: false,
            returned: false,
            outranked: false,
            higher: None,
        };
        let written = delivery.reach(mode, deadline).await?;
        let delivered = Delivered { written, higher: delivery.higher, witnessed: delivery.is_witnessed() };
        if !delivery.is_complete() {
            self.session.tasks().spawn(async move {
                delivery.follow_through().await;
                drop(permit);
            });
        }
        Ok(delivered)
    }
}

struct Delivery {
    courier: Arc<Courier>,
    record: Record,
    canvass: Canvass,
    /// None once anyone else has been asked.
    witness: Option<NodeId>,
    /// Whether it set out before the map showed its group.
    lacks_its_group: bool,
    /// Whether any node has taken it, and whether another node has taken its content.
    stored: bool,
    shared: bool,
    /// Whether its caller has been told that it is written.
    returned: bool,
    /// Whether a holder has claimed a version from the future, and may have taken this one in another shard.
    outranked: bool,
    /// The highest version that a holder has above it.
    higher: Option<Version>,
}

impl Delivery {
    async fn step(&mut self) {
        let Some(answer) = self.canvass.next().await else {
            self.witness = None;
            self.canvass.widen();
            if self.canvass.polls.iter().any(|poll| self.seems_leaderless(poll)) {
                self.courier.session.hurry_survey();
            }
            let world = self.courier.session.world();
            let places = world.places(&self.record);
            match world.uncharted(&self.record) {
                Some(place) => self.courier.session.want(place),
                // A record for a group alone has no place while the map is empty.
                None if places.is_empty() => {}
                None => self.canvass.retarget(places),
            }
            return;
        };
        let held = answer.standings.iter().filter_map(|(_, standing)| standing.held.map(Version::from)).max();
        let higher = held.filter(|held| *held > self.record.version());
        // No version of this node's can get above that, and one liar must not make it try. So the holder counts for nothing.
        if higher.is_some_and(|higher| higher.time() > self.courier.session.now() + Verifier::FUTURE) {
            let why = Error::Unavailable("it has a version from the future; this node's time may be behind".into());
            answer.standings.iter().for_each(|(shard, _)| self.canvass.again(answer.node, *shard, why.clone()));
            self.outranked = true;
            return self.courier.session.check_in();
        }
        self.canvass.count(&answer, false);
        let mut taken = answer.standings.iter().filter(|(_, standing)| !standing.declined);
        // Even one that has declined it has told its watchers.
        self.stored = true;
        self.shared |= answer.node != self.courier.session.id() && taken.any(|(shard, _)| shard.space != Space::Tiles);
        self.higher = self.higher.max(higher);
    }

    fn seems_leaderless(&self, poll: &Poll) -> bool {
        poll.shard.space.group().is_some() && !poll.is_met() && self.canvass.started.elapsed() > LEADERLESS
    }

    fn has_reached(&self, mode: WriteMode) -> bool {
        let polls = &self.canvass.polls;
        if mode == WriteMode::Fast {
            let only_holder =
                |poll: &Poll| poll.is_met() && poll.nodes().iter().all(|node| *node == self.courier.session.id());
            let alone = || polls.iter().filter(|poll| poll.shard.space != Space::Tiles).all(only_holder);
            return self.shared || (self.stored && alone());
        }

        let excused = |poll: &Poll| {
            self.seems_leaderless(poll) && self.record.tiers() == Tiers::Both && !self.courier.session.directory_is_up()
        };
        let (kept, may_be_kept) = polls[0].keepers();
        self.stored && polls.iter().all(|poll| poll.is_met() || excused(poll)) && (kept || !may_be_kept)
    }

    /// Whether the holders have all answered, and refusals leave no way to the goal.
    fn is_hopeless(&self, mode: WriteMode) -> bool {
        let polls = &self.canvass.polls;
        let refused = |poll: &Poll| poll.is_complete() && (mode == WriteMode::Fast || !poll.is_met());
        polls.iter().all(Poll::is_settled)
            && if mode == WriteMode::Fast { polls.iter().all(refused) } else { polls.iter().any(refused) }
    }

    fn failure(&self) -> Error {
        let message = format!("cannot write {}: {}", self.record.name(), self.canvass.explain());
        if self.stored || self.outranked || self.canvass.is_uncertain() {
            return Error::OutcomeUnknown(message);
        }
        self.canvass.polls.iter().flat_map(Poll::refusals).next().cloned().unwrap_or(Error::Unavailable(message))
    }

    async fn reach(&mut self, mode: WriteMode, deadline: Instant) -> Result<Written> {
        loop {
            self.step().await;
            if self.has_reached(mode) {
                self.returned = true;
                let durable = mode == WriteMode::Safe;
                return Ok(Written {
                    version: self.record.version(),
                    durable,
                    kept: self.canvass.polls[0].keepers().0,
                    queued: None,
                });
            }
            if self.is_hopeless(mode) || self.canvass.is_past(deadline) {
                return Err(self.failure());
            }
        }
    }

    fn is_witnessed(&self) -> bool {
        self.witness.is_some_and(|witness| matches!(self.canvass.polls[0].mark(witness), Some(Mark::Counted)))
    }

    fn is_complete(&self) -> bool {
        self.is_witnessed() || self.canvass.polls.iter().all(Poll::is_complete)
    }

    async fn follow_through(mut self) {
        let until = Instant::now() + FOLLOW_THROUGH;
        while !self.is_complete() && !self.canvass.is_past(until) {
            self.step().await;
        }
    }
}

impl Drop for Delivery {
    /// A write that failed or was dropped may have reached one tier alone, where repair sees nothing amiss.
    fn drop(&mut self) {
        let begun = self.stored || self.canvass.is_uncertain();
        // Nothing needs the lease of an upload that failed.
        let wanted = !self.is_witnessed() && (self.returned || self.record.name().upload_parts().is_none());
        if (self.lacks_its_group || !self.canvass.polls.iter().all(Poll::is_heard)) && begun && wanted {
            self.courier.chores.queue(Chore::spread(self.record.clone(), false));
        }
    }
}
