//! Moving copies between two holders.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NameKey, NodeId, Record, Rejection, Result, Shard, Space, WorldTime, status, wire};
use derive_new::new;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use super::appetite::Appetite;
use super::fellow::IN_FLIGHT;
use super::job::{Aim, Job, Outcome};
use crate::asking::{Links, no_room};
use crate::holder::relayed_allowance;
use crate::records::{Checker, Liar};
use crate::repair::returning::Returning;
use crate::repair::vetting::Vetting;
use crate::seats::Part;
use crate::shelf::{Chronicler, Entry, Room, Shelf, Summary};

const AT_ONCE: usize = 128;

/// A copy that one side would gain from, and whether that side has an older one.
pub(super) struct Gain {
    pub(super) shard: Shard,
    pub(super) name: Name,
    pub(super) replaces: bool,
}

/// A copy on its way, with what its holder says of it, as in [`wire::Put`].
#[derive(Clone, Copy)]
struct Parcel<'a> {
    record: &'a Record,
    keep_until: u64,
    shown_since: u64,
}

/// Fetches and sends single copies.
#[derive(new)]
pub(super) struct Mover {
    session: Arc<Session>,
    part: Part,
    checker: Arc<Checker>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    links: Arc<Links>,
    liar: Arc<Liar>,
    vetting: Arc<Vetting>,
    returning: Arc<Returning>,
    appetite: Arc<Appetite>,
}

impl Mover {
    pub(super) async fn fetch_all(&self, job: Job<'_>, gains: Vec<Gain>) -> Result<Outcome> {
        self.move_all(job, gains, job.theirs, |gain| self.fetch(job, gain)).await
    }

    pub(super) async fn send_all(&self, job: Job<'_>, gains: Vec<Gain>) -> Result<Outcome> {
        self.move_all(job, gains, self.shelf.summary(job.shard), |gain| self.send(job, gain)).await
    }

    /// `among` is the summary of the entries that the copies are of.
    async fn move_all<F: Future<Output = Result<Outcome>>>(
        &self,
        job: Job<'_>,
        gains: Vec<Gain>,
        among: Summary,
        each: impl Fn(Gain) -> F,
    ) -> Result<Outcome> {
        let size = ((among.bytes / among.count.max(1)) >> 10).clamp(1, (IN_FLIGHT / 2).into()) as u32;
        let moves = gains.into_iter().map(each).map(|moving| async move {
            let _room = job.fellow.in_flight.acquire_many(size).await;
            moving.await
        });
        let outcomes = stream::iter(moves.collect::<Vec<_>>()).buffer_unordered(self.session.lag().share(AT_ONCE));
        outcomes.try_fold(Outcome::Settled, |worst, outcome| std::future::ready(Ok(worst.min(outcome)))).await
    }

    async fn fetch(&self, job: Job<'_>, Gain { shard, name, replaces }: Gain) -> Result<Outcome> {
        if !replaces && job.fellow.full.load(Relaxed) {
            return Ok(self.without_room(job));
        }
        if !replaces
            && job.aim.is_catching_up()
            && shard.space.group().is_none()
            && let Err(why) = self.appetite.check_wanted(shard, job.fellow.full.load(Relaxed))
        {
            return Ok(job.unsettle(why));
        }
        let copy = Some(Op::Copy(wire::Get { name: name.key(), header_only: false }));
        let request = wire::Request { shards: vec![shard.to_wire(0)], op: copy };
        let reply = self.links.send(job.fellow.node, Lane::Repair, request).await;
        let reply = reply.map_err(|_| Error::Unavailable("this node has stopped".into()))??;
        self.room.note_download(reply.encoded_len());
        if let Some(refusal) = reply.refusal.filter(|_| reply.again) {
            return Err(status::from_refusal(refusal));
        }
        // It may have gone since it was listed, or be corrupt there.
        let Some(record) = reply.record else { return Ok(Outcome::ForNow) };
        // One that is catching up takes a ready holder's word that its copies are current.
        let is_trusted = job.ready && job.aim.is_catching_up();
        match self.checker.verify(job.fellow.node, record) {
            Ok(record) if *record.name() != name => {}
            Ok(record) if is_trusted || self.vetting.vet(&record, shard, job.fellow.node).await? => {
                let parcel = Parcel { record: &record, keep_until: reply.keep_until, shown_since: reply.shown_since };
                return self.keep(job, shard, parcel).await;
            }
            Err(Rejection::Forged(_)) => job.fellow.forged.store(true, Relaxed),
            Err(Rejection::Early) => return Err(Rejection::Early.into()),
            Ok(_) | Err(Rejection::Refused(_)) => {}
        }
        Ok(Outcome::ForNow)
    }

    /// How it leaves a shard that this node has no room for a copy. Its fellows have that, so a keeper speaks for the rest all the same.
    fn without_room(&self, job: Job<'_>) -> Outcome {
        match job.aim {
            Aim::Turn => Outcome::Settled,
            _ if self.part == Part::Keeper => Outcome::PassedOver,
            _ => job.unsettle(no_room()),
        }
    }

    async fn keep(&self, job: Job<'_>, shard: Shard, parcel @ Parcel { record, .. }: Parcel<'_>) -> Result<Outcome> {
        let has_had_share = || {
            let weight = Entry::new(record.clone(), 0, WorldTime(0)).weight();
            self.shelf.bytes_of(record.writer()) + weight > relayed_allowance(&self.session.world().settings)
        };
        match self.put(self.session.id(), shard, parcel).await {
            // That one player has had its share must not keep this node from serving the others.
            Err(Error::StoreFull(_)) if has_had_share() => Ok(Outcome::Settled),
            Err(full @ Error::StoreFull(_)) if self.shelf.is_failing() => Err(full),
            Err(Error::StoreFull(_)) => {
                job.fellow.full.store(true, Relaxed);
                Ok(self.without_room(job))
            }
            kept => kept,
        }
    }

    async fn send(&self, job: Job<'_>, Gain { shard, name, replaces }: Gain) -> Result<Outcome> {
        let Some(entry) = self.shelf.run(move |shelf| shelf.get(shard.space, &name)).await? else {
            // Its stub may have hidden an older version that this node now lacks.
            return Ok(job.unsettle(Error::Unavailable("a copy went while it was compared".into())));
        };
        // The other's lack of room is no reason for this node not to serve what it has, but it must not drop it.
        let unwelcome =
            |why| if matches!(job.aim, Aim::Turn | Aim::Both) { Outcome::Settled } else { job.unsettle(why) };
        if !replaces && job.fellow.unwelcome.lock().contains(entry.record.writer()) {
            return Ok(unwelcome(no_room()));
        }
        // A holder that has caught up may lack a copy because it was evicted.
        let is_trusted = job.aim == Aim::Leave && !job.ready && !self.returning.is_unchecked();
        if !is_trusted && !self.vetting.vet(&entry.record, shard, self.session.id()).await? {
            return Ok(Outcome::ForNow);
        }
        let since = if shard.space == Space::Names { self.chronicler.shown_since(&entry) } else { None };
        if shard.space == Space::Names && since.is_none() && matches!(job.aim, Aim::Turn | Aim::Both) {
            self.chronicler.note_surfaced(&entry).await?;
        }
        let parcel =
            Parcel { record: &entry.record, keep_until: entry.keep_until.0, shown_since: since.unwrap_or_default().0 };
        match self.put(job.fellow.node, shard, parcel).await {
            Err(full @ Error::StoreFull(_)) => {
                job.fellow.unwelcome.lock().insert(entry.record.writer().into());
                Ok(unwelcome(full))
            }
            sent => sent,
        }
    }

    async fn put(&self, node: NodeId, shard: Shard, parcel: Parcel<'_>) -> Result<Outcome> {
        let Parcel { record, keep_until, shown_since } = parcel;
        // A copy that is handed over is about to be dropped here, so it must be on the other's disk, unless the overlay has it.
        let put = wire::Put {
            record: Some(self.liar.tell(node, record)),
            keep_until,
            sync: !shard.space.is_derived() || record.tiers() == wire::Tiers::Group,
            repair: true,
            rewrite: false,
            shown_since,
        };
        let request = wire::Request { shards: vec![shard.to_wire(0)], op: Some(Op::Put(put)) };
        match self.links.ask(node, Lane::Repair, request).await {
            Ok(reply) if reply.standings.iter().any(|standing| standing.declined) => {
                shard.space.group().map(|_| Outcome::Settled).ok_or_else(no_room)
            }
            // One record that the rules refuse must not hold up the rest.
            Ok(_) | Err(Error::Forbidden(_) | Error::BadRequest(_)) => Ok(Outcome::ForNow),
            Err(error) => Err(error),
        }
    }
}
