//! A holder's answers to puts and evictions. Every record is checked here, whoever sent it.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{
    Certificate, Error, Name, Position, Rank, Record, Rejection, Result, Rules, Shard, Space, Version, World,
    WorldTime, wire,
};
use lru::LruCache;

use super::admission::{Admission, allowance};
use super::feed::Change;
use super::{Lie, refusal};
use crate::Peer;
use crate::repair::Chore;
use crate::shelf::{Batch, Entry};

const EVICTIONS: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

/// A deletion that finds nothing to replace is kept this long: the object may be on the far side of a partition.
const BLIND_DELETION: Duration = Duration::from_secs(24 * 3600);

/// No world forgets a deletion sooner than this.
const IN_TIME: Duration = Duration::from_secs(10);

/// For this long an eviction holds against repair too: a holder that is leaving misses it, and hands its copies over unchecked.
/// After that, repair has checked with the overlay, which has the last word.
const LEAVING: Duration = Duration::from_secs(60);

/// Recent evictions, so that an older version that was still on its way is not taken in after one.
pub(crate) struct Evictions(LruCache<(Space, Name), (Rank, Instant)>);

impl Default for Evictions {
    fn default() -> Self {
        Self(LruCache::sparse(EVICTIONS))
    }
}

impl Evictions {
    /// Forgets those of guarded names, since a restore may have undone their reason.
    pub(crate) fn forget_guarded(&mut self, rules: &Rules) {
        let keys: Vec<_> =
            self.0.iter().map(|(key, _)| key).filter(|(_, name)| rules.policy(name).guarded).cloned().collect();
        keys.iter().for_each(|key| _ = self.0.pop(key));
    }

    /// Whether this version of a name, or a later one, has lately been the reason for an eviction.
    pub(super) fn has(&self, space: Space, name: &Name, version: Version) -> bool {
        self.0.peek(&(space, name.clone())).is_some_and(|(by, _)| by.version >= version)
    }
}

/// A request whose record has been verified.
struct Checked {
    record: Record,
    shards: Vec<Shard>,
    /// None for an eviction.
    put: Option<wire::Put>,
    /// For an eviction, where the object was, if the sender knows.
    former: Option<Position>,
}

/// What follows from a batch, once it has been committed.
#[derive(Default)]
struct Effects {
    changes: Vec<Change>,
    chores: Vec<Chore>,
    /// Their writer does not send these to this node's watches a second time.
    rewrites: Vec<Record>,
    repaired: u64,
}

/// A refusal that asking again would not change.
fn lasting(error: Error) -> (Error, bool) {
    (error, false)
}

impl Peer {
    pub(super) fn write_all(
        self: &Arc<Self>,
        caller: &Certificate,
        requests: Vec<(Vec<wire::Shard>, Option<Op>)>,
    ) -> Vec<wire::Reply> {
        if requests.is_empty() {
            return Vec::new();
        }
        let (world, now) = (self.session.world(), self.session.now());
        if caller.key != self.id() {
            self.room.note_download(requests.iter().filter_map(|(_, op)| op.as_ref()).map(Op::encoded_len).sum());
        }
        let check = |(shards, op): (Vec<_>, _)| {
            self.check(caller, &world, now, &shards, op).unwrap_or_else(|(error, again)| (refusal(&error, again), None))
        };
        let (mut replies, checked): (Vec<_>, Vec<_>) = requests.into_iter().map(check).unzip();
        let sync = checked.iter().flatten().any(|checked| checked.put.as_ref().is_some_and(|put| put.sync));
        let mut effects = Effects::default();
        let committed = self.shelf.change(sync, |batch| {
            for (reply, checked) in replies.iter_mut().zip(&checked) {
                let done = match checked {
                    Some(checked @ Checked { put: Some(put), .. }) => {
                        let allowance =
                            allowance(&checked.record, put, caller, caller.key == self.id(), &world.settings);
                        self.put(batch, &world, now, checked, (put, allowance), reply, &mut effects)
                    }
                    Some(checked) => self.evict(batch, checked, &mut effects).map_err(lasting),
                    None => Ok(()),
                };
                if let Err((error, again)) = done {
                    *reply = refusal(&error, again);
                }
            }
        });
        if let Err(error) = committed {
            return replies
                .into_iter()
                .map(|reply| if reply.refusal.is_some() { reply } else { refusal(&error, false) })
                .collect();
        }
        self.feed.publish(effects.changes);
        self.room.note_held(self.shelf.bytes());
        effects.rewrites.iter().for_each(|record| self.watches.lock().offer(record));
        effects.chores.into_iter().for_each(|chore| self.repairs.queue(chore));
        if effects.repaired > 0 {
            self.stats.lock().repaired += effects.repaired;
        }
        replies
    }

    /// An error comes with whether the sender should try again.
    fn check(
        self: &Arc<Self>,
        caller: &Certificate,
        world: &World,
        now: WorldTime,
        shards: &[wire::Shard],
        op: Option<Op>,
    ) -> Result<(wire::Reply, Option<Checked>), (Error, bool)> {
        let (record, put, former) = match op {
            Some(Op::Put(mut put)) => (put.record.take(), Some(put), None),
            Some(Op::Evict(record)) => (Some(record), None, None),
            Some(Op::Vacate(vacate)) => (vacate.record, None, vacate.former.map(Into::into)),
            _ => (None, None, None),
        };
        let record = record
            .filter(|_| (1..=3).contains(&shards.len()))
            .ok_or((Error::malformed("a put needs a record and one to three shards"), false))?;
        let (shards, reply) = self.standings(shards).map_err(|error| (error, false))?;
        let record = self
            .verify(caller.key, record)
            .map_err(|rejection| (rejection.clone().into(), rejection == Rejection::Early))?;
        let places = world.places(&record);
        for shard in &shards {
            let misplaced = |why: &str| Err((Error::Unavailable(format!("{} {why}", record.name())), true));
            match shard.space {
                _ if put.is_none() && !shard.space.is_derived() => {
                    return Err((Error::malformed("an eviction from the overlay"), false));
                }
                _ if put.is_none() => continue,
                _ if places.contains(shard) => {}
                // The two nodes may have different maps. Repair takes the record on to its group.
                Space::Group(group)
                    if *shard == Shard::bucket(group, record.name())
                        && record.tiers() != Tiers::Overlay
                        && record.name().upload_parts().is_none() =>
                {
                    self.repairs.misfiled()
                }
                _ => return misplaced("does not belong in that slot"),
            }
            if shard.space != Space::Tiles && record.content().is_none() && record.is_live(now) {
                return misplaced("came without its content");
            }
            if shard.space == Space::Segments && self.repairs.uploads.is_condemned(record.name()) {
                return Err((Error::Unavailable(format!("the upload of {} was given up", record.name())), false));
            }
            if shard.space == Space::Segments && put.as_ref().is_some_and(|put| !put.repair) {
                self.repairs.arrivals.note(record.name());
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
                .map_err(|error| (error, false))?;
        }
        Ok((reply, Some(Checked { record, shards, put, former })))
    }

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
            true if !ready && self.overlay().keeper_seats() == 0 => WorldTime::NEVER,
            true => time + BLIND_DELETION,
            false => WorldTime(put.keep_until),
        };
        let kept =
            if shard.space == Space::Tiles || !record.is_live(now) { record.header_only() } else { record.clone() };
        let offered = Entry::new(kept, shard.zone.value, keep_until);
        let is_evicted = || {
            let evictions = self.evictions.lock();
            let eviction = evictions.0.peek(&(shard.space, record.name().clone()));
            eviction.is_some_and(|(by, at)| *by > record.rank() && (!put.repair || at.elapsed() < LEAVING))
        };
        // A write that has been on its way for this long may have been deleted since. The directory knows of its own.
        let is_overtaken =
            || is_first && record.signer().is_some() && time + IN_TIME < now && time < self.horizon(shard);
        let is_nothing = match is_new {
            true => offered.keep_until <= now || (shard.space.is_derived() && is_evicted()) || is_overtaken(),
            false => *self.lie.lock() == Some(Lie::Replay),
        };
        (!is_nothing).then_some(offered)
    }

    #[allow(clippy::too_many_arguments)]
    fn put(
        self: &Arc<Self>,
        batch: &mut Batch<'_>,
        world: &World,
        now: WorldTime,
        Checked { record, shards, .. }: &Checked,
        (put, allowance): (&wire::Put, u64),
        reply: &mut wire::Reply,
        effects: &mut Effects,
    ) -> Result<(), (Error, bool)> {
        let (mut merges, mut bytes) = (Vec::with_capacity(shards.len()), batch.bytes());
        for (shard, standing) in shards.iter().zip(&mut reply.standings) {
            let old = batch.get(shard.space, record.name()).map_err(lasting)?;
            let Some(offered) = self.offered(*shard, record, put, old.is_none(), standing.ready, now) else { continue };
            let new = old.clone().into_iter().fold(offered, |offered, old| old.merge(offered));
            standing.held = (new.record.rank() > record.rank()).then(|| new.record.version().into());
            batch.check_quota(old.as_ref(), &new, allowance).map_err(lasting)?;
            match self.admit(*shard, old.as_ref(), &new, put.repair, bytes) {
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
                        effects.chores.push(Chore::spread(new.record.clone(), true));
                    }
                }
                Space::Segments if gained && !standing.declined => self.repairs.uploads.doubt(record.name(), new.slot),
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

    /// What a holder of a name owes to the other copies of a version that `winner` has replaced.
    fn owed_for(
        &self,
        world: &World,
        loser: &Record,
        winner: &Entry,
        from_writer: bool,
    ) -> impl Iterator<Item = Chore> {
        // All the holders get a writer's version at once, and one eviction is enough.
        let is_another_s = || {
            let holders = self.overlay().holders(winner.slot);
            let chosen = holders.get((winner.record.rank().fingerprint % holders.len().max(1) as u64) as usize);
            from_writer && holders.contains(&self.id()) && chosen != Some(&self.id())
        };
        let eviction = Chore::evict(world, loser, &winner.record)
            .map(|chore| if is_another_s() { chore.in_reserve() } else { chore });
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

    fn evict(
        &self,
        batch: &mut Batch<'_>,
        Checked { record, shards, former, .. }: &Checked,
        effects: &mut Effects,
    ) -> Result<()> {
        for shard in shards.iter().filter(|_| *self.lie.lock() != Some(Lie::Replay)) {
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
            let mut evictions = self.evictions.lock();
            let by = evictions
                .0
                .get_or_insert_mut((shard.space, record.name().detached()), || (record.rank(), Instant::now()));
            *by = (record.rank(), Instant::now()).max(*by);
        }
        Ok(())
    }
}
