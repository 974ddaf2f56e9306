//! Comparing two holders' entries of one shard, a page at a time, and dropping those that were deleted or that a keeper has taken over.
//! The work follows the side that is gone through, however much the other has.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NameKey, Rank, Result, Shard, Space, VersionParts, WorldTime, wire};
use bytes::Bytes;
use derive_new::new;
use futures::future::try_join_all;
use prost::Message;

use super::appetite::Appetite;
use super::job::{Aim, Job, Outcome};
use super::transfer::{Gain, Mover};
use crate::asking::Links;
use crate::holder::{Arrivals, Doubts};
use crate::records::STUBS;
use crate::seats::{Part, Seating};
use crate::shelf::{Chronicler, Room, Shelf, buried, cursor};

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

/// Finds the entries that either side would gain from, and those that were deleted.
#[derive(new)]
pub(super) struct Comparer {
    session: Arc<Session>,
    part: Part,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
    links: Arc<Links>,
    doubts: Arc<Doubts>,
    arrivals: Arc<Arrivals>,
    appetite: Arc<Appetite>,
    mover: Mover,
    /// Held while a shard is fetched, so that two holders do not both send what it lacks. Derived shards have their own.
    #[new(default)]
    fetching: [[tokio::sync::Mutex<()>; 16]; 2],
    #[new(default)]
    compared: AtomicU32,
    #[new(default)]
    premature: AtomicBool,
}

impl Comparer {
    /// Since this was last asked: the stubs compared, and whether any was of a version that was still on its way.
    pub(super) fn take_effort(&self) -> (u32, bool) {
        (self.compared.swap(0, Relaxed), self.premature.swap(false, Relaxed))
    }

    pub(super) async fn compare(&self, job: Job<'_>) -> Result<Outcome> {
        let locks = &self.fetching[usize::from(job.shard.space.is_derived())];
        let stripe = (job.shard.zone.value ^ job.shard.zone.value >> 12) as usize % locks.len();
        let _fetching = if job.fetch { Some(locks[stripe].lock().await) } else { None };
        if job.entries(self.shelf.summary(job.shard)) == 0 {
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
    async fn go_through_theirs(&self, job: Job<'_>) -> Result<(Outcome, Option<Page>)> {
        let (mut outcome, mut after) = (Outcome::Settled, Bytes::new());
        // The other's list is no longer than it said, give or take what was written meanwhile.
        for number in 0..job.theirs.count.min(1 << 24) / STUBS as u64 * 2 + 8 {
            let mut listed = job.fellow.ask(job.shard, Op::List(wire::List { after })).await?;
            self.room.note_download(listed.encoded_len());
            listed.stubs.truncate(STUBS);
            let next = listed.stubs.last().filter(|_| listed.more).map(cursor);
            listed.stubs.retain(|stub| job.shard.zone.contains(stub.slot as u16));
            outcome = outcome.min(self.take_from(job, &listed.stubs).await?);
            match next {
                Some(next) => after = next,
                None => return Ok((outcome, (number == 0).then(|| page(listed.stubs)))),
            }
            if job.aim.is_catching_up() && job.shard.space.group().is_none() {
                self.appetite.check_wanted(job.shard, job.fellow.full.load(Relaxed))?;
            }
        }
        Ok((outcome, None))
    }

    async fn take_from(&self, job: Job<'_>, theirs: &[wire::Stub]) -> Result<Outcome> {
        let (space, cursors) = (job.shard.space, theirs.iter().map(cursor).collect::<Vec<_>>());
        let own = page(self.shelf.run(move |shelf| shelf.stubs_at(space, &cursors)).await?);
        self.compared.fetch_add(own.len() as u32, Relaxed);
        let (mut outcome, mut gains, is_crowded) = (Outcome::Settled, Vec::new(), self.appetite.is_crowded(job.shard));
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
        gains.retain(|gain| !self.doubts.is_condemned(&gain.name));
        Ok(outcome.min(self.mover.fetch_all(job, gains).await?))
    }

    /// Sends what the other lacks, and drops what it knows to have been deleted or, as a keeper, takes over.
    async fn go_through_own(&self, job: Job<'_>, all_theirs: Option<Page>) -> Result<Outcome> {
        let (shard, mut outcome, mut after) = (job.shard, Outcome::Settled, Some(Bytes::new()));
        let is_pressed = self.appetite.is_pressed();
        let rest = if is_pressed { Duration::ZERO } else { STANDING_IN.min(self.forget_after() / 2) };
        while let Some(from) = after {
            let mut own = self.shelf.run(move |shelf| shelf.stubs(shard, &from, STUBS)).await?;
            after = own.last().filter(|_| own.len() >= STUBS).map(cursor);
            own.retain(|stub| job.aim != Aim::Relieve || time(stub) + rest <= self.session.now());
            let theirs = match &all_theirs {
                Some(all) => all,
                None if own.is_empty() => continue,
                None => &self.look_up(job, &own).await?,
            };
            outcome = outcome.min(self.give_from(job, own, theirs).await?);
        }
        Ok(outcome)
    }

    async fn look_up(&self, job: Job<'_>, stubs: &[wire::Stub]) -> Result<Page> {
        self.compared.fetch_add(stubs.len() as u32, Relaxed);
        let reply =
            job.fellow.ask(job.shard, Op::Lookup(wire::Lookup { cursors: stubs.iter().map(cursor).collect() })).await?;
        self.room.note_download(reply.encoded_len());
        Ok(page(reply.stubs))
    }

    async fn give_from(&self, job: Job<'_>, own: Vec<wire::Stub>, theirs: &Page) -> Result<Outcome> {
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
        outcome = outcome.min(self.mover.send_all(job, gains).await?);
        // It may have been given the seat since this was planned.
        let (overlay, own_id, slot) = (self.seating.overlay(), self.session.id(), job.shard.zone.value);
        if job.aim == Aim::Relieve
            && job.send
            && (overlay.stands_in(own_id, slot) || !overlay.holders(slot).contains(&own_id))
        {
            let is_kept =
                |stub: &wire::Stub| theirs.get(&cursor(stub)).is_some_and(|held| Rank::from(held) >= stub.into());
            dropped.extend(page(own.into_iter().filter(|stub| outcome >= Outcome::ForNow || is_kept(stub)).collect()));
        }
        let stubs: Vec<_> = dropped.into_values().collect();
        self.chronicler.drop_entries(job.shard.space, stubs).await.map(|()| outcome)
    }

    fn forget_after(&self) -> Duration {
        self.session.world().settings.forget_after
    }

    /// Whether an entry is old enough for its deletion to have been forgotten.
    fn is_old(&self, job: Job<'_>, stub: &wire::Stub) -> bool {
        job.shard.space == Space::Names && time(stub) + self.forget_after() < self.session.now()
    }

    fn improves(&self, job: Job<'_>, offered: &wire::Stub, held: Option<&wire::Stub>) -> bool {
        let horizon = || self.chronicler.horizon(Shard::slot(job.shard.space, offered.slot as u16));
        improves(offered, held, horizon, self.session.now())
    }

    /// What one side would gain, unless it is about to get that from its writer.
    fn gain(
        &self,
        job: Job<'_>,
        offered: &wire::Stub,
        held: Option<&wire::Stub>,
        outcome: &mut Outcome,
    ) -> Option<Gain> {
        let name = Name::from_key(offered.name.clone()).ok()?;
        let version = |stub| Rank::from(stub).version;
        let is_routine = job.aim == Aim::Turn && job.ready;
        if is_routine && self.arrivals.expects(&name, version(offered), held.map(version), self.session.now()) {
            self.premature.fetch_or(held.is_some(), Relaxed);
            *outcome = Outcome::ForNow.min(*outcome);
            return None;
        }
        Some(Gain { shard: Shard::slot(job.shard.space, offered.slot as u16), name, replaces: held.is_some() })
    }

    /// How it leaves the shard to pass over an entry that only the other has, if it may have been deleted.
    async fn doubts_about(&self, job: Job<'_>, stub: &wire::Stub) -> Result<Option<Outcome>> {
        let is_keeper = self.part == Part::Keeper;
        if !self.is_old(job, stub) || (!is_keeper && job.ready && self.seating.overlay().is_keeper(job.fellow.node)) {
            return Ok(None);
        }
        let (theirs, slot, now) = (job.fellow.annals().await?, stub.slot as u16, self.session.now());
        let own = self.chronicler.annals();
        if theirs.was_deleted(&own, stub, self.forget_after(), now) {
            return Ok(Some(Outcome::Settled));
        }
        if job.ready || is_keeper || !theirs.is_suspect(slot, time(stub), self.forget_after(), now) {
            return Ok(None);
        }
        // The other is back from far away, and has yet to check its own copies. A newcomer has nothing to go on with meanwhile.
        let must_wait = job.aim == Aim::Both && !own.has_covered(slot);
        Ok(Some(if must_wait {
            job.unsettle(Error::Unavailable("it has long been away".into()))
        } else {
            Outcome::PassedOver
        }))
    }

    /// Those of this node's entries that the other lacks because they were deleted while this node was away.
    async fn deleted_among(&self, job: Job<'_>, mut lacking: Vec<wire::Stub>) -> Result<Page> {
        let overlay = self.seating.overlay();
        lacking.retain(|stub| self.is_old(job, stub) && self.appetite.heeds(job.fellow.node));
        if lacking.is_empty() {
            return Ok(Page::new());
        }
        let (theirs, now) = (job.fellow.annals().await?, self.session.now());
        lacking.retain(|stub| self.chronicler.annals().was_deleted(theirs, stub, self.forget_after(), now));
        let mut deleted = page(lacking);
        if deleted.is_empty() || overlay.is_keeper(job.fellow.node) {
            return Ok(deleted);
        }
        // One player's word is not enough against a holder that has caught up and has the entry.
        let mut others = overlay.holders(job.shard.zone.value);
        others.retain(|node| ![self.session.id(), job.fellow.node].contains(node));
        let lookup = Some(Op::Lookup(wire::Lookup { cursors: deleted.keys().cloned().collect() }));
        let request = wire::Request { shards: vec![job.shard.to_wire(0)], op: lookup };
        let replies =
            try_join_all(others.into_iter().map(|node| self.links.ask(node, Lane::Repair, request.clone()))).await;
        let replies = replies.map_err(|error| Error::Unavailable(error.to_string()))?;
        let sound = replies.into_iter().filter(|reply| reply.standings.iter().any(|standing| standing.ready));
        sound.flat_map(|reply| reply.stubs).for_each(|stub| _ = deleted.remove(&cursor(&stub)));
        Ok(deleted)
    }
}
