//! Fast and safe writes of plain objects.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Draft, Error, Name, Record, Result, Space, Verifier, Version, wire};
use tokio::time::{Instant, timeout_at};

use crate::canvass::Canvass;
use crate::large::Lease;
use crate::quorum::Poll;
use crate::repair::Chore;
use crate::{Attributes, Peer, Prepared, WriteMode};

/// How long a write waits for lost contact to return, or for the time after a suspend.
const RECOVERY: Duration = Duration::from_millis(1500);
/// How long the holders that a write did not wait for are still pursued.
const FOLLOW_THROUGH: Duration = Duration::from_secs(6);
/// While the directory is down, a group that gives no majority for this long has no super-peer to
/// mend it, and the overlay alone carries the write.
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
}

impl Written {
    #[doc(hidden)]
    pub fn committed(version: Version) -> Self {
        Self { version, durable: true, kept: true }
    }
}

/// One record on its way to its holders.
struct Delivery {
    peer: Arc<Peer>,
    record: Record,
    canvass: Canvass,
    /// Whether any node has taken it, and whether another node has taken its content.
    stored: bool,
    shared: bool,
    /// Whether its caller has been told that it is written.
    returned: bool,
    /// The highest version that a holder has above it.
    higher: Option<Version>,
}

impl Delivery {
    async fn step(&mut self) {
        let Some(answer) = self.canvass.next().await else {
            let places = self.peer.session.world().places(&self.record);
            // A record for a group alone has no place while the map is empty.
            if !places.is_empty() {
                self.canvass.retarget(places);
            }
            return;
        };
        self.canvass.count(&answer, false);
        self.stored = true;
        self.shared |=
            answer.node != self.peer.id() && answer.standings.iter().any(|(shard, _)| shard.space != Space::Tiles);
        let plausible = |version: &Version| {
            *version > self.record.version() && version.time() <= self.peer.session.now() + Verifier::FUTURE
        };
        self.higher = answer
            .standings
            .iter()
            .filter_map(|(_, standing)| standing.held.map(Version::from))
            .filter(plausible)
            .chain(self.higher)
            .max();
    }

    fn has_reached(&self, mode: WriteMode) -> bool {
        let polls = &self.canvass.polls;
        if mode == WriteMode::Fast {
            let only_holder = |poll: &Poll| poll.is_met() && poll.nodes() == [self.peer.id()];
            return self.shared || polls.iter().filter(|poll| poll.shard.space != Space::Tiles).all(only_holder);
        }

        let excused = |poll: &Poll| {
            poll.shard.space.group().is_some()
                && self.record.tiers() == Tiers::Both
                && self.canvass.started.elapsed() > LEADERLESS
                && !self.peer.session.directory_is_up()
        };
        let (kept, may_be_kept) = polls[0].keepers();
        polls.iter().all(|poll| poll.is_met() || excused(poll)) && (kept || !may_be_kept)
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
        if self.stored || self.canvass.is_uncertain() {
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
                });
            }
            if self.is_hopeless(mode) || Instant::now() >= deadline {
                return Err(self.failure());
            }
        }
    }

    fn is_complete(&self) -> bool {
        self.canvass.polls.iter().all(Poll::is_complete)
    }

    async fn follow_through(mut self) {
        let until = Instant::now() + FOLLOW_THROUGH;
        while !self.is_complete() && Instant::now() < until {
            self.step().await;
        }
    }
}

impl Drop for Delivery {
    /// A write that failed or was dropped may have reached one tier alone, where repair sees nothing amiss.
    fn drop(&mut self) {
        let begun = self.stored || self.canvass.is_uncertain();
        // Nothing will name the segments of an upload that failed.
        let wanted = self.returned || self.record.name().upload_parts().is_none();
        if !self.canvass.polls.iter().all(Poll::is_heard) && begun && wanted {
            self.peer.repairs.queue(Chore::spread(self.record.clone(), false));
        }
    }
}

impl Peer {
    /// Writes a plain object, or deletes it.
    pub async fn publish(
        self: &Arc<Self>,
        name: Name,
        value: Option<Prepared>,
        attributes: Attributes,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<Written> {
        self.pace(1)?;
        let mut header = wire::Header {
            position: attributes.position.map(Into::into),
            metadata: attributes.metadata,
            tiers: attributes.tiers.into(),
            ..Default::default()
        };
        if let Some(value) = &value {
            value.lease.as_ref().map(Lease::check).transpose()?;
            (header.size, header.key_id, header.segmented) = (value.size, value.key_id, value.lease.is_some());
        }
        self.write(
            Draft::new(name, header, value.as_ref().map(|value| value.content.clone())),
            attributes.ttl,
            mode,
            deadline,
        )
        .await
    }

    /// Waits a moment for a node that is cut off, or that does not know the time, to recover.
    /// Calls come out in the order that they went in, and so take their versions in it.
    pub(super) async fn be_in_touch(&self, deadline: Instant) -> Result<()> {
        self.session.check_standing()?;
        let in_doubt = *self.cut_off.borrow() || self.session.endpoint.clock().may_have_slept();
        let queue = &self.calls.recovering;
        if !in_doubt && Arc::strong_count(queue) == 1 {
            return Ok(());
        }
        let until = deadline.min(Instant::now() + RECOVERY);
        let _turn = queue.clone().lock_owned().await;
        // Boxed, since every call would otherwise carry room for a call to the directory.
        Box::pin(self.recover(until)).await
    }

    async fn recover(&self, until: Instant) -> Result<()> {
        let was_cut_off = *self.cut_off.borrow();
        if was_cut_off && self.is_cut_off() {
            let mut contact = self.cut_off.subscribe();
            let regained = timeout_at(until, contact.wait_for(|cut_off| !cut_off)).await.is_ok();
            regained
                .then_some(())
                .ok_or_else(|| Error::Unavailable("this node has lost all contact with its world".into()))?;
        }
        if self.session.endpoint.clock().may_have_slept() {
            let _ = timeout_at(until, self.session.refresh()).await;
        }
        Ok(())
    }

    /// Counts writes against the player's rate, which spares the holders from refusing some of them.
    pub(super) fn pace(&self, writes: usize) -> Result<()> {
        self.calls.rate.lock().admit("", writes, self.session.world().settings.write_rate, self.session.now())
    }

    /// Stamps, signs and delivers a plain object, or its deletion. It expires `ttl` after its version.
    pub(crate) async fn write(
        self: &Arc<Self>,
        mut draft: Draft,
        ttl: Option<Duration>,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<Written> {
        self.be_in_touch(deadline).await?;
        let is_segment = draft.name.upload_parts().is_some();
        draft.header.home = self.group().filter(|_| !is_segment).map(|group| group.home());
        let mut above = self.calls.floors.lock().get(&draft.name).map(|floor| floor.version);
        let mut restamped = false;
        loop {
            let version = self.stamp(above);
            (draft.header.version, draft.header.expires) =
                (Some(version.into()), ttl.map_or(0, |ttl| (version.time() + ttl).to_end()));
            let record = self.sign(draft.clone()).await?;
            let (written, higher) = match self.deliver(record.clone(), mode, deadline).await {
                Err(error) if restamped && !error.may_have_changed() => {
                    return Err(Error::OutcomeUnknown(error.to_string()));
                }
                delivered => delivered?,
            };
            // A higher version of this node's own is a later call's, which is meant to win.
            above = higher.filter(|higher| mode == WriteMode::Safe && !restamped && !self.has_stamped(*higher));
            if above.is_none() {
                if !is_segment {
                    self.calls.floors.lock().note(&record);
                }
                return Ok(written);
            }
            restamped = true;
        }
    }

    /// Sends a record to its holders. Returns with the highest version that any has above it.
    pub(crate) async fn deliver(
        self: &Arc<Self>,
        record: Record,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<(Written, Option<Version>)> {
        let busy =
            || Error::Unavailable("the holders are too slow for the writes that are already on their way".into());
        let permit = timeout_at(deadline, self.calls.deliveries.clone().acquire_owned())
            .await
            .map_err(|_| busy())?
            .map_err(|_| busy())?;
        let places = self.session.world().places(&record);
        let lane = match places.first().ok_or_else(|| Error::Unavailable("this node is in no group".into()))?.space {
            Space::Segments if record.content().is_some_and(|content| !content.is_empty()) => Lane::Bulk,
            _ => Lane::Play,
        };
        let put = wire::Put { record: Some(record.to_wire()), sync: mode == WriteMode::Safe, ..Default::default() };
        let canvass = Canvass::new(self, lane, places, Op::Put(put));
        let mut delivery = Delivery {
            peer: self.clone(),
            record,
            canvass,
            stored: false,
            shared: false,
            returned: false,
            higher: None,
        };
        let (written, higher) = (delivery.reach(mode, deadline).await?, delivery.higher);
        if !delivery.is_complete() {
            self.tasks().spawn(async move {
                delivery.follow_through().await;
                drop(permit);
            });
        }
        Ok((written, higher))
    }
}
