//! Moving copies between two holders.

use std::sync::atomic::Ordering::Relaxed;

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NodeId, Record, Rejection, Result, Shard, WorldTime, status, wire};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use super::{Aim, IN_FLIGHT, Job, Outcome, Syncing};
use crate::shelf::Summary;
use crate::{Entry, Part, holder, quorum};

const AT_ONCE: usize = 128;

/// A copy that one side would gain from, and whether that side has an older one.
pub(super) struct Gain {
    pub(super) shard: Shard,
    pub(super) name: Name,
    pub(super) replaces: bool,
}

impl Syncing<'_> {
    pub(super) async fn fetch_all(&self, job: Job, gains: Vec<Gain>) -> Result<Outcome> {
        self.move_all(gains, job.theirs, |gain| self.fetch(job, gain)).await
    }

    pub(super) async fn send_all(&self, job: Job, gains: Vec<Gain>) -> Result<Outcome> {
        self.move_all(gains, self.peer.shelf.summary(job.shard), |gain| self.send(job, gain)).await
    }

    /// `among` is the summary of the entries that the copies are of.
    async fn move_all<F: Future<Output = Result<Outcome>>>(
        &self,
        gains: Vec<Gain>,
        among: Summary,
        each: impl Fn(Gain) -> F,
    ) -> Result<Outcome> {
        let size = ((among.bytes / among.count.max(1)) >> 10).clamp(1, (IN_FLIGHT / 2).into()) as u32;
        let moves = gains.into_iter().map(each).map(|moving| async move {
            let _room = self.in_flight.acquire_many(size).await;
            moving.await
        });
        let outcomes = stream::iter(moves.collect::<Vec<_>>()).buffer_unordered(self.peer.lag().share(AT_ONCE));
        outcomes.try_fold(Outcome::Settled, |worst, outcome| std::future::ready(Ok(worst.min(outcome)))).await
    }

    async fn fetch(&self, job: Job, Gain { shard, name, replaces }: Gain) -> Result<Outcome> {
        if !replaces && self.full.load(Relaxed) {
            return Ok(self.without_room(job));
        }
        if !replaces
            && job.aim.is_catching_up()
            && shard.space.group().is_none()
            && let Err(why) = self.check_wanted(shard)
        {
            return Ok(self.unsettle(why));
        }
        let copy = Some(Op::Copy(wire::Get { name: name.key(), header_only: false }));
        let reply = match self
            .peer
            .send(self.node, Lane::Repair, wire::Request { shards: vec![shard.to_wire(0)], op: copy })
            .await
        {
            Ok(reply) => reply?,
            Err(_) => return Err(Error::Unavailable("this node has stopped".into())),
        };
        self.peer.room.note_download(reply.encoded_len());
        if let Some(refusal) = reply.refusal.filter(|_| reply.again) {
            return Err(status::from_refusal(refusal));
        }
        // It may have gone since it was listed, or be corrupt there.
        let Some(record) = reply.record else { return Ok(Outcome::ForNow) };
        // One that is catching up takes a ready holder's word that its copies are current.
        let is_trusted = job.ready && job.aim.is_catching_up();
        match self.peer.verify(self.node, record) {
            Ok(record) if *record.name() != name => {}
            Ok(record) if is_trusted || self.peer.vet(&record, shard, self.node).await? => {
                return self.keep(job, shard, &record, reply.keep_until).await;
            }
            Err(Rejection::Forged(_)) => self.forged.store(true, Relaxed),
            Err(Rejection::Early) => return Err(Rejection::Early.into()),
            Ok(_) | Err(Rejection::Refused(_)) => {}
        }
        Ok(Outcome::ForNow)
    }

    /// How it leaves a shard that this node has no room for a copy. Its fellows have that, so a keeper speaks for the rest all the same.
    fn without_room(&self, job: Job) -> Outcome {
        match job.aim {
            Aim::Turn => Outcome::Settled,
            _ if self.peer.part == Part::Keeper => Outcome::PassedOver,
            _ => self.unsettle(quorum::no_room()),
        }
    }

    async fn keep(&self, job: Job, shard: Shard, record: &Record, keep_until: u64) -> Result<Outcome> {
        let peer = self.peer;
        let has_had_share = || {
            let weight = Entry::new(record.clone(), 0, WorldTime(0)).weight();
            peer.shelf.bytes_of(record.writer()) + weight > holder::relayed_allowance(&peer.session.world().settings)
        };
        match self.put(peer.id(), shard, record, keep_until).await {
            // That one player has had its share must not keep this node from serving the others.
            Err(Error::StoreFull(_)) if has_had_share() => Ok(Outcome::Settled),
            Err(full @ Error::StoreFull(_)) if peer.shelf.is_failing() => Err(full),
            Err(Error::StoreFull(_)) => {
                self.full.store(true, Relaxed);
                Ok(self.without_room(job))
            }
            kept => kept,
        }
    }

    async fn send(&self, job: Job, Gain { shard, name, replaces }: Gain) -> Result<Outcome> {
        let Some(entry) = self.peer.on_shelf(move |shelf| shelf.get(shard.space, &name)).await? else {
            // Its stub may have hidden an older version that this node now lacks.
            return Ok(self.unsettle(Error::Unavailable("a copy went while it was compared".into())));
        };
        // The other's lack of room is no reason for this node not to serve what it has, but it must not drop it.
        let no_room =
            |why| if matches!(job.aim, Aim::Turn | Aim::Both) { Outcome::Settled } else { self.unsettle(why) };
        if !replaces && self.unwelcome.lock().contains(entry.record.writer()) {
            return Ok(no_room(quorum::no_room()));
        }
        // A holder that has caught up may lack a copy because it was evicted.
        let is_trusted = job.aim == Aim::Leave && !job.ready && !self.peer.repairs.returning.load(Relaxed);
        if !is_trusted && !self.peer.vet(&entry.record, shard, self.peer.id()).await? {
            return Ok(Outcome::ForNow);
        }
        match self.put(self.node, shard, &entry.record, entry.keep_until.0).await {
            Err(full @ Error::StoreFull(_)) => {
                self.unwelcome.lock().insert(entry.record.writer().into());
                Ok(no_room(full))
            }
            sent => sent,
        }
    }

    async fn put(&self, node: NodeId, shard: Shard, record: &Record, keep_until: u64) -> Result<Outcome> {
        // A copy that is handed over is about to be dropped here, so it must be on the other's disk, unless the overlay has it.
        let put = wire::Put {
            record: Some(self.peer.tell(node, record)),
            keep_until,
            sync: !shard.space.is_derived() || record.tiers() == wire::Tiers::Group,
            repair: true,
            rewrite: false,
        };
        let request = wire::Request { shards: vec![shard.to_wire(0)], op: Some(Op::Put(put)) };
        match self.peer.ask(node, Lane::Repair, request).await {
            Ok(reply) if reply.standings.iter().any(|standing| standing.declined) => {
                shard.space.group().map(|_| Outcome::Settled).ok_or_else(quorum::no_room)
            }
            // One record that the rules refuse must not hold up the rest.
            Ok(_) | Err(Error::Forbidden(_) | Error::BadRequest(_)) => Ok(Outcome::ForNow),
            Err(error) => Err(error),
        }
    }
}
