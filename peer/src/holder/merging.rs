//! Merging puts and evictions that have been checked into the shelf.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Session;
use amphora_proto::{Record, Result, Shard, Space, VersionParts, World, WorldTime, wire};
use derive_new::new;

use super::admission::{Admission, Gate};
use super::chores::Chore;
use super::doubts::Doubts;
use super::evictions::{Evictions, is_another_s};
use super::screening::{Checked, Refusal, lasting};
use crate::feeds::Change;
use crate::records::Liar;
use crate::seats::Seating;
use crate::shelf::{Batch, Chronicler, Entry};

/// A deletion that finds nothing to replace is kept this long: the object may be on the far side of a partition.
const BLIND_DELETION: Duration = Duration::from_secs(24 * 3600);

/// No world forgets a deletion sooner than this.
const IN_TIME: Duration = Duration::from_secs(10);

/// What follows from a batch, once it has been committed.
#[derive(Default)]
pub(super) struct Effects {
    pub(super) changes: Vec<Change>,
    pub(super) chores: Vec<Chore>,
    /// Their writer does not send these to this node's watches a second time.
    pub(super) rewrites: Vec<Record>,
    pub(super) repaired: u64,
}

/// Changes a batch, and collects what follows from that.
#[derive(new)]
pub(super) struct Merging {
    session: Arc<Session>,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
    gate: Gate,
    evictions: Arc<Evictions>,
    doubts: Arc<Doubts>,
    liar: Arc<Liar>,
}

impl Merging {
    /// What a put offers one shard, unless that is nothing to it.
    fn offered(
        &self,
        shard: Shard,
        record: &Record,
        put: &wire::Put,
        is_new: bool,
        ready: bool,
        now: WorldTime,
    ) -> Option<Entry> {
        let (time, is_first) = (record.version().time(), is_new && shard.space == Space::Names && !put.repair);
        let keep_until = match is_first && record.header().deleted {
            // The keeper may have a version, and be away for long.
            true if !ready && self.seating.overlay().keeper_seats() == 0 => WorldTime::NEVER,
            true => time + BLIND_DELETION,
            false => WorldTime(put.keep_until),
        };
        let kept =
            if shard.space == Space::Tiles || !record.is_live(now) { record.header_only() } else { record.clone() };
        let mut offered = Entry::new(kept, shard.zone.value, keep_until);
        if put.repair && shard.space == Space::Names {
            // What a holder that has caught up lacks, its fellows may lack too, whatever the source's had.
            let is_vouched_for = !ready && put.shown_since != 0;
            offered = offered.surfacing_at(if is_vouched_for { now.min(WorldTime(put.shown_since)) } else { now });
        }
        let is_evicted = || self.evictions.bars(shard.space, record.name(), record.rank(), put.repair, Instant::now());
        // A write that has been on its way for this long may have been deleted since. The directory knows of its own.
        let is_overtaken = || {
            is_first
                && record.signer().is_some()
                && time + IN_TIME < now
                && time < self.chronicler.forgotten_until(shard)
        };
        let is_nothing = match is_new {
            true => offered.keep_until <= now || (shard.space.is_derived() && is_evicted()) || is_overtaken(),
            false => self.liar.replays(),
        };
        (!is_nothing).then_some(offered)
    }

    #[allow(clippy::too_many_arguments)]
    pub(super) fn put(
        &self,
        batch: &mut Batch<'_>,
        world: &World,
        now: WorldTime,
        Checked { record, shards, .. }: &Checked,
        (put, allowance): (&wire::Put, u64),
        reply: &mut wire::Reply,
        effects: &mut Effects,
    ) -> Result<(), Refusal> {
        let (mut merges, mut bytes) = (Vec::with_capacity(shards.len()), batch.bytes());
        for (shard, standing) in shards.iter().zip(&mut reply.standings) {
            let old = batch.get(shard.space, record.name()).map_err(lasting)?;
            let Some(offered) = self.offered(*shard, record, put, old.is_none(), standing.ready, now) else { continue };
            let new = old.clone().into_iter().fold(offered, |offered, old| old.merge(offered));
            standing.held = (new.record.rank() > record.rank()).then(|| new.record.version().into());
            batch.check_quota(old.as_ref(), &new, allowance).map_err(lasting)?;
            match self.gate.admit(*shard, old.as_ref(), &new, put.repair, bytes) {
                Admission::Taken => bytes += new.weight().saturating_sub(old.as_ref().map_or(0, Entry::weight)),
                Admission::Declined => standing.declined = true,
                Admission::Refused(full, again) => {
                    if record.signer().is_none() {
                        self.drop_replaced(batch, record, shards).map_err(lasting)?;
                    }
                    return Err((full, again));
                }
            }
            merges.push((shard.space, *standing, old, new));
        }
        // Only now that no shard has refused it, so that a refusal means that nothing changed.
        effects.rewrites.extend((put.rewrite && record.content().is_some()).then(|| record.clone()));
        for (space, standing, old, new) in merges {
            let gained = old.as_ref().is_none_or(|old| old.record.rank() < new.record.rank());
            // What repair only offers is no news to a watcher.
            if gained && !(standing.declined && put.repair && old.is_none()) {
                let slots = [new.slot, old.as_ref().map_or(new.slot, |old| old.slot)];
                let former = old.as_ref().and_then(|old| old.record.position());
                effects
                    .changes
                    .push(Change { rewrite: put.rewrite, ..Change::new(space, slots, former, new.record.clone()) });
                effects.repaired += u64::from(put.repair && !standing.declined);
            }
            match space {
                Space::Names => {
                    let loser = if gained { old.as_ref().map(|old| &old.record) } else { Some(record) };
                    let loser = loser.filter(|loser| loser.rank() < new.record.rank());
                    effects.chores.extend(
                        loser.into_iter().flat_map(|loser| self.owed_for(world, loser, &new, gained && !put.repair)),
                    );
                    // The writer did not reach this holder, so it may have missed the other tier too.
                    if gained && put.repair && (standing.ready || old.is_some()) {
                        effects.chores.extend(Chore::spread(new.record.clone(), true).beside(self.has_keeper(), world));
                    }
                }
                Space::Segments if gained && !standing.declined => self.doubts.doubt(record.name(), new.slot),
                _ => {}
            }
            if standing.declined {
                // Nobody may have the new version yet, so the old one stays unless the overlay or the directory has the last word on it.
                if gained && (space.is_derived() || record.signer().is_none()) {
                    batch.set(space, record.name(), None).map_err(lasting)?;
                }
            } else if gained || old.is_some_and(|old| old.keep_until < new.keep_until) {
                batch.set(space, record.name(), Some(new)).map_err(lasting)?;
            }
        }
        Ok(())
    }

    fn has_keeper(&self) -> bool {
        self.seating.overlay().keeper_seats() > 0
    }

    /// What a holder of a name owes to the other copies of a version that `winner` has replaced.
    fn owed_for(
        &self,
        world: &World,
        loser: &Record,
        winner: &Entry,
        from_writer: bool,
    ) -> impl Iterator<Item = Chore> {
        let holders = || self.seating.overlay().holders(winner.slot);
        let can_wait = || from_writer && is_another_s(self.session.id(), &holders(), winner.record.rank());
        // What comes by repair, the keeper may never have seen replaced.
        let eviction = Chore::evict(world, loser, &winner.record)
            .and_then(|chore| chore.beside(from_writer && self.has_keeper(), world));
        let eviction = eviction.map(|chore| if can_wait() { chore.in_reserve() } else { chore });
        eviction.into_iter().chain(Chore::release(loser))
    }

    /// Drops the copies that a version which cannot be stored has replaced. Readers then ask the directory.
    fn drop_replaced(&self, batch: &mut Batch<'_>, record: &Record, shards: &[Shard]) -> Result<()> {
        for shard in shards {
            if batch.get(shard.space, record.name())?.is_some_and(|old| old.record.rank() < record.rank()) {
                batch.set(shard.space, record.name(), None)?;
            }
        }
        Ok(())
    }

    pub(super) fn evict(
        &self,
        batch: &mut Batch<'_>,
        Checked { record, shards, former, .. }: &Checked,
        effects: &mut Effects,
    ) -> Result<()> {
        for shard in shards.iter().filter(|_| !self.liar.replays()) {
            if let Some(old) = batch.get(shard.space, record.name())?.filter(|old| old.record.rank() < record.rank()) {
                effects.changes.push(Change::new(
                    shard.space,
                    [old.slot; 2],
                    old.record.position(),
                    record.header_only(),
                ));
                batch.set(shard.space, record.name(), None)?;
            } else if former.is_some() && shard.space.group().is_some() {
                effects.changes.push(Change::new(shard.space, [shard.zone.value; 2], *former, record.header_only()));
            }
            self.evictions.note(shard.space, record.name(), record.rank(), Instant::now());
        }
        Ok(())
    }
}
