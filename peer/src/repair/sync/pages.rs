//! Comparing two holders' entries of one shard, a page at a time. The work follows the side that is gone through, however much the other has.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, Rank, Result, Shard, Space, WorldTime, wire};
use bytes::Bytes;
use futures::future::try_join_all;
use prost::Message;

use super::transfer::Gain;
use super::{Aim, Job, Outcome, Syncing};
use crate::Part;
use crate::limits::STUBS;
use crate::shelf::{buried, cursor};

/// A node keeps a copy that it has no room for this long, unless it is pressed.
const STANDING_IN: Duration = Duration::from_secs(60);

/// Stubs by their cursor.
type Page = HashMap<Bytes, wire::Stub>;

fn page(stubs: Vec<wire::Stub>) -> Page {
    stubs.into_iter().take(STUBS).map(|stub| (cursor(&stub), stub)).collect()
}

fn time(stub: &wire::Stub) -> WorldTime {
    Rank::from(stub).version.time()
}

/// Whether a holder with `held` would gain from `offered`. It has forgotten the markers up to `horizon`.
fn improves(offered: &wire::Stub, held: Option<&wire::Stub>, horizon: impl Fn() -> WorldTime, now: WorldTime) -> bool {
    let keep_until = WorldTime::end(offered.keep_until);
    match held {
        Some(held) => Rank::from(offered) > Rank::from(held) || keep_until > WorldTime::end(held.keep_until),
        None => keep_until > now && buried(offered).is_none_or(|time| time > horizon()),
    }
}

/// Whether `held` has replaced `offered`, and may be in another group or tile.
fn has_moved_on(offered: &wire::Stub, held: Option<&wire::Stub>) -> bool {
    let placing = |stub: &wire::Stub| (stub.position, stub.home, stub.tiers);
    held.is_some_and(|held| Rank::from(held) > Rank::from(offered) && placing(held) != placing(offered))
}

impl Syncing<'_> {
    pub(super) async fn compare(&self, job: Job) -> Result<Outcome> {
        let locks = &self.peer.repairs.fetching[usize::from(job.shard.space.is_derived())];
        let stripe = (job.shard.zone.value ^ job.shard.zone.value >> 12) as usize % locks.len();
        let _fetching = if job.fetch { Some(locks[stripe].lock().await) } else { None };
        if job.entries(self.peer.shelf.summary(job.shard)) == 0 {
            return Ok(Outcome::Settled);
        }
        let (fetched, all_theirs) = match job.theirs.count {
            0 => (Outcome::Settled, Some(Page::new())),
            _ if job.fetch => self.go_through_theirs(job).await?,
            _ => (Outcome::Settled, None),
        };
        Ok(if job.send || job.purge { fetched.min(self.go_through_own(job, all_theirs).await?) } else { fetched })
    }

    /// Fetches what this node lacks. Also returns all of the other's stubs, if they made one page.
    async fn go_through_theirs(&self, job: Job) -> Result<(Outcome, Option<Page>)> {
        let (mut outcome, mut after) = (Outcome::Settled, Bytes::new());
        // The other's list is no longer than it said, give or take what was written meanwhile.
        for number in 0..job.theirs.count.min(1 << 24) / STUBS as u64 * 2 + 8 {
            let mut listed = self.ask(job.shard, Op::List(wire::List { after })).await?;
            self.peer.room.note_download(listed.encoded_len());
            listed.stubs.truncate(STUBS);
            let next = listed.stubs.last().filter(|_| listed.more).map(cursor);
            listed.stubs.retain(|stub| job.shard.zone.contains(stub.slot as u16));
            outcome = outcome.min(self.take_from(job, &listed.stubs).await?);
            match next {
                Some(next) => after = next,
                None => return Ok((outcome, (number == 0).then(|| page(listed.stubs)))),
            }
            if job.aim.is_catching_up() && job.shard.space.group().is_none() {
                self.check_wanted(job.shard)?;
            }
        }
        Ok((outcome, None))
    }

    async fn take_from(&self, job: Job, theirs: &[wire::Stub]) -> Result<Outcome> {
        let (peer, cursors) = (self.peer, theirs.iter().map(cursor).collect::<Vec<_>>());
        let own = page(peer.on_shelf(move |shelf| shelf.stubs_at(job.shard.space, &cursors)).await?);
        peer.repairs.compared.fetch_add(own.len() as u32, Relaxed);
        let (mut outcome, mut gains, is_crowded) = (Outcome::Settled, Vec::new(), self.is_crowded(job.shard));
        for stub in theirs {
            let held = own.get(&cursor(stub));
            if !self.improves(job, stub, held) || (held.is_none() && is_crowded && stub.tiers() == wire::Tiers::Both) {
                continue;
            }
            let doubt = if held.is_none() { self.doubts_about(job, stub).await? } else { None };
            match doubt {
                Some(doubt) => outcome = outcome.min(doubt),
                None => gains.extend(self.gain(job, stub, held, &mut outcome)),
            }
        }
        gains.retain(|gain| !peer.repairs.uploads.is_condemned(&gain.name));
        Ok(outcome.min(self.fetch_all(job, gains).await?))
    }

    /// Sends what the other lacks, and drops what it knows to have been deleted or, as a keeper, takes over.
    async fn go_through_own(&self, job: Job, all_theirs: Option<Page>) -> Result<Outcome> {
        let (peer, mut outcome, mut after) = (self.peer, Outcome::Settled, Some(Bytes::new()));
        let is_pressed = peer.room.is_pressed(peer.shelf.bytes());
        let rest = if is_pressed { Duration::ZERO } else { STANDING_IN.min(self.forget_after() / 2) };
        while let Some(from) = after {
            let mut own = peer.on_shelf(move |shelf| shelf.stubs(job.shard, &from, STUBS)).await?;
            after = own.last().filter(|_| own.len() >= STUBS).map(cursor);
            own.retain(|stub| job.aim != Aim::Relieve || time(stub) + rest <= peer.session.now());
            let theirs = match &all_theirs {
                Some(all) => all,
                None if own.is_empty() => continue,
                None => &self.look_up(job.shard, &own).await?,
            };
            outcome = outcome.min(self.give_from(job, own, theirs).await?);
        }
        Ok(outcome)
    }

    async fn look_up(&self, shard: Shard, stubs: &[wire::Stub]) -> Result<Page> {
        self.peer.repairs.compared.fetch_add(stubs.len() as u32, Relaxed);
        let reply = self.ask(shard, Op::Lookup(wire::Lookup { cursors: stubs.iter().map(cursor).collect() })).await?;
        self.peer.room.note_download(reply.encoded_len());
        Ok(page(reply.stubs))
    }

    async fn give_from(&self, job: Job, own: Vec<wire::Stub>, theirs: &Page) -> Result<Outcome> {
        let lacking = own.iter().filter(|stub| !theirs.contains_key(&cursor(stub)));
        let mut dropped = self.deleted_among(job, lacking.cloned().collect()).await?;
        // A holder evicts a replaced version from its group and tile when it sees both. One that only this node
        // has seen, as a stand-in during a partition, must therefore be shown to the holders before it is dropped.
        let parting = !matches!(job.aim, Aim::Turn | Aim::Both) && job.shard.space == Space::Names;
        let (mut outcome, mut gains) = (Outcome::Settled, Vec::new());
        for stub in own.iter().filter(|stub| job.send && !dropped.contains_key(&cursor(stub))) {
            let held = theirs.get(&cursor(stub));
            let is_unwanted = held.is_none() && job.crowded && stub.tiers() == wire::Tiers::Both;
            if (self.improves(job, stub, held) && !is_unwanted) || (parting && has_moved_on(stub, held)) {
                gains.extend(self.gain(job, stub, held, &mut outcome));
            }
        }
        outcome = outcome.min(self.send_all(job, gains).await?);
        // It may have been given the seat since this was planned.
        let (overlay, own_id, slot) = (self.peer.overlay(), self.peer.id(), job.shard.zone.value);
        if job.aim == Aim::Relieve
            && job.send
            && (overlay.stands_in(own_id, slot) || !overlay.holders(slot).contains(&own_id))
        {
            let is_kept =
                |stub: &wire::Stub| theirs.get(&cursor(stub)).is_some_and(|held| Rank::from(held) >= stub.into());
            dropped.extend(page(own.into_iter().filter(|stub| outcome >= Outcome::ForNow || is_kept(stub)).collect()));
        }
        let stubs: Vec<_> = dropped.into_values().collect();
        self.peer.drop_entries(job.shard.space, stubs).await.map(|()| outcome)
    }

    fn forget_after(&self) -> Duration {
        self.peer.session.world().settings.forget_after
    }

    /// Whether an entry is old enough for its deletion to have been forgotten.
    fn is_old(&self, job: Job, stub: &wire::Stub) -> bool {
        job.shard.space == Space::Names && time(stub) + self.forget_after() < self.peer.session.now()
    }

    fn improves(&self, job: Job, offered: &wire::Stub, held: Option<&wire::Stub>) -> bool {
        let horizon = || self.peer.horizon(Shard::slot(job.shard.space, offered.slot as u16));
        improves(offered, held, horizon, self.peer.session.now())
    }

    /// What one side would gain, unless it is about to get that from its writer.
    fn gain(&self, job: Job, offered: &wire::Stub, held: Option<&wire::Stub>, outcome: &mut Outcome) -> Option<Gain> {
        let (repairs, name) = (&self.peer.repairs, Name::from_key(offered.name.clone()).ok()?);
        let version = |stub| Rank::from(stub).version;
        let is_routine = job.aim == Aim::Turn && job.ready;
        if is_routine && repairs.arrivals.expects(&name, version(offered), held.map(version), self.peer.session.now()) {
            repairs.premature.fetch_or(held.is_some(), Relaxed);
            *outcome = Outcome::ForNow.min(*outcome);
            return None;
        }
        Some(Gain { shard: Shard::slot(job.shard.space, offered.slot as u16), name, replaces: held.is_some() })
    }

    /// How it leaves the shard to pass over an entry that only the other has, if it may have been deleted.
    async fn doubts_about(&self, job: Job, stub: &wire::Stub) -> Result<Option<Outcome>> {
        let is_keeper = self.peer.part == Part::Keeper;
        if !self.is_old(job, stub) || (!is_keeper && job.ready && self.peer.overlay().is_keeper(self.node)) {
            return Ok(None);
        }
        let (theirs, slot, now) = (self.their_annals().await?, stub.slot as u16, self.peer.session.now());
        let own = self.peer.annals.lock();
        if time(stub) < theirs.cutoff(&own, slot, self.forget_after(), now) {
            return Ok(Some(Outcome::Settled));
        }
        if job.ready || is_keeper || !theirs.is_suspect(slot, time(stub), self.forget_after(), now) {
            return Ok(None);
        }
        // The other is back from far away, and has yet to check its own copies. A newcomer has nothing to go on with meanwhile.
        let must_wait = job.aim == Aim::Both && !own.has_covered(slot);
        Ok(Some(if must_wait {
            self.unsettle(Error::Unavailable("it has long been away".into()))
        } else {
            Outcome::PassedOver
        }))
    }

    /// Those of this node's entries that the other lacks because they were deleted while this node was away.
    async fn deleted_among(&self, job: Job, mut lacking: Vec<wire::Stub>) -> Result<Page> {
        let (peer, overlay) = (self.peer, self.peer.overlay());
        lacking.retain(|stub| self.is_old(job, stub) && self.heeds_them());
        if lacking.is_empty() {
            return Ok(Page::new());
        }
        let (theirs, now) = (self.their_annals().await?, peer.session.now());
        lacking
            .retain(|stub| time(stub) < peer.annals.lock().cutoff(theirs, stub.slot as u16, self.forget_after(), now));
        let mut deleted = page(lacking);
        if deleted.is_empty() || overlay.is_keeper(self.node) {
            return Ok(deleted);
        }
        // One player's word is not enough against a holder that has caught up and has the entry.
        let mut others = overlay.holders(job.shard.zone.value);
        others.retain(|node| ![peer.id(), self.node].contains(node));
        let lookup = Some(Op::Lookup(wire::Lookup { cursors: deleted.keys().cloned().collect() }));
        let request = wire::Request { shards: vec![job.shard.to_wire(0)], op: lookup };
        let replies = try_join_all(others.into_iter().map(|node| peer.ask(node, Lane::Repair, request.clone()))).await;
        let replies = replies.map_err(|error| Error::Unavailable(error.to_string()))?;
        let sound = replies.into_iter().filter(|reply| reply.standings.iter().any(|standing| standing.ready));
        sound.flat_map(|reply| reply.stubs).for_each(|stub| _ = deleted.remove(&cursor(&stub)));
        Ok(deleted)
    }
}
