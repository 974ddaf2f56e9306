//! Checking a put or an eviction before it touches the shelf, whoever sent it.

use std::sync::Arc;

use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{
    Certificate, Error, NameKey, Position, RateLimiter, Record, Refusals, Rejection, Result, Shard, Space, World,
    WorldTime, wire,
};
use derive_new::new;
use parking_lot::Mutex;

use super::arrivals::Arrivals;
use super::doubts::Doubts;
use super::standings::Standings;
use crate::records::Checker;

/// A request whose record has been verified.
pub(super) struct Checked {
    pub(super) record: Record,
    pub(super) shards: Vec<Shard>,
    /// None for an eviction.
    pub(super) put: Option<wire::Put>,
    /// For an eviction, where the object was, if the sender knows.
    pub(super) former: Option<Position>,
    /// Whether it is for a group that is not its own by this node's map.
    pub(super) is_misfiled: bool,
}

/// An error, and whether the sender should try again.
pub(super) type Refusal = (Error, bool);

/// A refusal that asking again would not change.
pub(super) fn lasting(error: Error) -> Refusal {
    (error, false)
}

/// Verifies records, and checks that they belong where they were sent.
#[derive(new)]
pub(super) struct Screening {
    checker: Arc<Checker>,
    standings: Arc<Standings>,
    doubts: Arc<Doubts>,
    arrivals: Arc<Arrivals>,
    #[new(default)]
    callers: Mutex<RateLimiter>,
}

impl Screening {
    /// Returns the start of the reply too.
    pub(super) fn check(
        &self,
        caller: &Certificate,
        world: &World,
        now: WorldTime,
        shards: &[wire::Shard],
        op: Option<Op>,
    ) -> Result<(wire::Reply, Checked), Refusal> {
        let (record, put, former) = match op {
            Some(Op::Put(mut put)) => (put.record.take(), Some(put), None),
            Some(Op::Evict(record)) => (Some(record), None, None),
            Some(Op::Vacate(vacate)) => (vacate.record, None, vacate.former.map(Into::into)),
            _ => (None, None, None),
        };
        let record = record
            .filter(|_| (1..=3).contains(&shards.len()))
            .ok_or((Error::malformed("a put needs a record and one to three shards"), false))?;
        let (shards, reply) = self.standings.of(shards).map_err(lasting)?;
        let record = self
            .checker
            .verify(caller.key, record)
            .map_err(|rejection| (rejection.clone().into(), rejection == Rejection::Early))?;
        let (places, mut is_misfiled) = (world.places(&record), false);
        let written_to =
            || Some(world.index().slot_as_written(record.name(), record.position()?, record.header().grain));
        for shard in &shards {
            let misplaced = |why: &str| Err((Error::Unavailable(format!("{} {why}", record.name())), true));
            match shard.space {
                _ if put.is_none() && !shard.space.is_derived() => {
                    return Err((Error::malformed("an eviction from the overlay"), false));
                }
                _ if put.is_none() => continue,
                _ if places.contains(shard) => {}
                // A restore may have taken the tiling back, and the slot's holders must still come to agree.
                Space::Tiles if put.as_ref().is_some_and(|put| put.repair) && written_to() == Some(*shard) => {}
                // The two nodes may have different maps. Repair takes the record on to its group.
                Space::Group(group)
                    if *shard == Shard::bucket(group, record.name())
                        && record.tiers() != Tiers::Overlay
                        && record.name().upload_parts().is_none() =>
                {
                    is_misfiled = true
                }
                _ => return misplaced("does not belong in that slot"),
            }
            if shard.space != Space::Tiles && record.content().is_none() && record.is_live(now) {
                return misplaced("came without its content");
            }
            if shard.space == Space::Segments && self.doubts.is_condemned(record.name()) {
                return Err((Error::Unavailable(format!("the upload of {} was given up", record.name())), false));
            }
            if shard.space == Space::Segments && put.as_ref().is_some_and(|put| !put.repair) {
                self.arrivals.note(record.name());
            }
        }
        if put.is_some()
            && shards[0].space != Space::Segments
            && record.signer().is_some_and(|signer| signer.player == caller.player)
        {
            // Twice what the SDK lets through, so that a burst of retries or hand-overs does not trip it.
            self.callers
                .lock()
                .admit(&caller.player, 1, world.settings.write_rate.saturating_mul(2), now)
                .map_err(lasting)?;
        }
        Ok((reply, Checked { record, shards, put, former, is_misfiled }))
    }
}
