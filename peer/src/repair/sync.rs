//! Bringing two holders of some shards into step. They compare summaries, narrow down to where
//! those differ, and send only what the other lacks.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NodeId, Rank, Record, Rejection, Result, Shard, Space, WorldTime, status, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::limits::{SHARDS, STUBS};
use crate::shelf::{Entry, Summary, combined_digest, cursor};
use crate::{Peer, quorum};

/// A shard with more entries than this is split before it is listed.
const LISTED: u64 = 96;
/// Shards that are compared at once.
const AT_ONCE: usize = 8;

/// What this node wants of a shard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Aim {
    /// Both hold it.
    Both,
    /// This node is catching up, and the other may have held it before.
    Fetch,
    /// This node no longer holds it. It sends once the other has caught up from its fellows.
    Stray,
    /// This node is about to go, and cannot wait for that.
    Leave,
}

#[derive(Clone, Copy)]
struct Job {
    shard: Shard,
    theirs: Summary,
    fetch: bool,
    send: bool,
    /// Whether the other's copies, and this node's, may cross without a check against the overlay.
    trust_theirs: bool,
    trust_own: bool,
    /// Whether both have caught up, so that neither relies on this to have everything.
    routine: bool,
}

/// A copy that one side would gain from, and whether that side has an older one.
struct Gain {
    shard: Shard,
    name: Name,
    replaces: bool,
}

struct Syncing<'a> {
    peer: &'a Arc<Peer>,
    node: NodeId,
    forged: AtomicBool,
    /// The first failure in each shard that could not be settled. The others go on.
    unsettled: Mutex<Vec<(Shard, Error)>>,
    /// Whether this node has run out of space, and the writers for whom the other has no more. Copies
    /// that would only be refused then stay where they are; those that replace one still go.
    full: AtomicBool,
    unwelcome: Mutex<HashSet<String>>,
}

fn summary(standing: &wire::Standing) -> Summary {
    Summary { count: standing.count, digest: standing.digest }
}

/// Whether a holder with `held` would gain from `offered`.
fn improves(offered: &wire::Stub, held: Option<&wire::Stub>, now: WorldTime) -> bool {
    let keep_until = WorldTime::end(offered.keep_until);
    held.map_or(keep_until > now, |held| {
        Rank::from(offered) > Rank::from(held) || keep_until > WorldTime::end(held.keep_until)
    })
}

/// Whether `held` has replaced `offered`, and may be in another group or tile.
fn has_moved_on(offered: &wire::Stub, held: Option<&wire::Stub>) -> bool {
    let placing = |stub: &wire::Stub| (stub.position, stub.home, stub.tiers);
    held.is_some_and(|held| Rank::from(held) > Rank::from(offered) && placing(held) != placing(offered))
}

impl Peer {
    /// Syncs shards with a node. Returns for each that was settled whether that node holds it and has caught up.
    pub(super) async fn sync(self: &Arc<Self>, node: NodeId, aims: &[(Shard, Aim)]) -> Result<Vec<Option<bool>>> {
        let syncing = Syncing {
            peer: self,
            node,
            forged: AtomicBool::new(false),
            unsettled: Mutex::default(),
            full: AtomicBool::new(false),
            unwelcome: Mutex::default(),
        };
        let mut ready = Vec::new();
        for aims in aims.chunks(SHARDS) {
            let shards: Vec<_> = aims.iter().map(|(shard, _)| *shard).collect();
            let digest = combined_digest(shards.iter().map(|shard| self.shelf.summary(*shard)));
            let Some(standings) = syncing.summarize(&shards, Some(digest)).await? else {
                ready.resize(ready.len() + aims.len(), true);
                continue;
            };
            ready.extend(standings.iter().map(|standing| standing.ready));
            let routine = |shard, aim, standing: &wire::Standing| {
                aim == Aim::Both && standing.ready && self.readiness.lock().covers(shard)
            };
            let job = |(&(shard, aim), standing): (&(Shard, Aim), &wire::Standing)| Job {
                shard,
                theirs: summary(standing),
                fetch: matches!(aim, Aim::Both | Aim::Fetch),
                routine: routine(shard, aim, standing),
                // Only the holder that lacks a segment knows whether it is about to get it.
                send: aim == Aim::Leave
                    || (aim != Aim::Fetch
                        && standing.ready
                        && !(shard.space == Space::Segments && routine(shard, aim, standing))),
                trust_theirs: standing.ready && !self.readiness.lock().covers(shard),
                // A holder that has caught up may lack a copy because it was evicted.
                trust_own: aim == Aim::Leave && !standing.ready,
            };
            let mut jobs: Vec<_> = aims.iter().zip(&standings).map(job).collect();
            while !jobs.is_empty() {
                // A holder that invents summaries can lead this down to single slots, and no further.
                jobs =
                    stream::iter(jobs).map(|job| syncing.try_step(job)).buffer_unordered(AT_ONCE).try_concat().await?;
            }
        }
        let (honest, unsettled) = (!syncing.forged.into_inner(), syncing.unsettled.into_inner());
        unsettled.iter().take(1).for_each(|(_, error)| tracing::debug!("cannot sync in full with {node}: {error}"));
        let settled = |shard: Shard| !unsettled.iter().any(|(part, _)| shard.contains(*part));
        Ok(aims.iter().zip(ready).map(|((shard, _), ready)| settled(*shard).then_some(ready && honest)).collect())
    }
}

impl Syncing<'_> {
    fn request(&self, shard: Shard, op: Op) -> wire::Request {
        wire::Request { shards: vec![shard.to_wire(0)], op: Some(op) }
    }

    /// None if `digest` is the other's too, and it is ready in every shard.
    async fn summarize(&self, shards: &[Shard], digest: Option<u64>) -> Result<Option<Vec<wire::Standing>>> {
        // The spaces of the overlay have the same holders, so one of them is enough to compare those by.
        let seats = |shard: &Shard| {
            digest
                .filter(|_| !matches!(shard.space, Space::Tiles | Space::Segments))
                .and_then(|_| self.peer.seats(*shard))
        };
        let named = shards
            .iter()
            .map(|shard| shard.to_wire(seats(shard).map_or(0, |seats| quorum::digest(&seats.nodes))))
            .collect();
        // The first exchange is small, and in the play lane it doubles as a probe.
        let lane = if digest.is_some() { Lane::Play } else { Lane::Repair };
        let reply = self
            .peer
            .ask(self.node, lane, wire::Request { shards: named, op: Some(Op::Summarize(wire::Summarize { digest })) })
            .await?;
        if reply.other_ledger {
            shards.iter().filter_map(|shard| shard.space.group()).for_each(|group| self.peer.refetch_ledger(group));
        }
        match reply.standings.len() {
            0 if digest.is_some() => Ok(None),
            count if count == shards.len() => Ok(Some(reply.standings)),
            _ => Err(Error::malformed("summaries of other shards")),
        }
    }

    fn unsettle(&self, shard: Shard, error: Error) {
        let mut unsettled = self.unsettled.lock();
        if !unsettled.iter().any(|(other, _)| *other == shard) {
            unsettled.push((shard, error));
        }
    }

    /// Fails only if the node is out of reach.
    async fn try_step(&self, job: Job) -> Result<Vec<Job>> {
        match self.step(job).await {
            Err(error) if self.peer.session.endpoint.is_connected(self.node) && !error.may_have_changed() => {
                self.unsettle(job.shard, error);
                Ok(Vec::new())
            }
            stepped => stepped,
        }
    }

    /// Settles a shard, or returns its parts.
    async fn step(&self, job: Job) -> Result<Vec<Job>> {
        let worthwhile =
            |own: Summary| own != job.theirs && ((job.fetch && job.theirs.count > 0) || (job.send && own.count > 0));
        let own = self.peer.shelf.summary(job.shard);
        if !worthwhile(own) {
            return Ok(Vec::new());
        }
        if job.shard.zone.free != 0 && own.count.max(job.theirs.count) > LISTED && own.count > 0 {
            let parts: Vec<_> = job.shard.zone.split(4).into_iter().map(|zone| Shard { zone, ..job.shard }).collect();
            let standings = self.summarize(&parts, None).await?.unwrap_or_default();
            return Ok(parts
                .into_iter()
                .zip(standings)
                .map(|(shard, standing)| Job { shard, theirs: summary(&standing), ..job })
                .collect());
        }
        let locks = &self.peer.repairs.fetching[usize::from(job.shard.space.is_derived())];
        let stripe = (job.shard.zone.value ^ job.shard.zone.value >> 12) as usize % locks.len();
        let _fetching = if job.fetch { Some(locks[stripe].lock().await) } else { None };
        let mut after = worthwhile(self.peer.shelf.summary(job.shard)).then(Bytes::new);
        // The other's list is no longer than it said, give or take what was written meanwhile.
        let mut pages = (own.count + job.theirs.count.min(1 << 24)) / STUBS as u64 * 2 + 8;
        while let Some(cursor) = after.filter(|_| pages > 0) {
            (after, pages) = (self.compare_page(job, cursor).await?, pages - 1);
        }
        Ok(Vec::new())
    }

    /// Settles the entries after a cursor, as far as a page of either list goes. Returns the next cursor.
    async fn compare_page(&self, job: Job, after: Bytes) -> Result<Option<Bytes>> {
        let theirs = self
            .peer
            .ask(self.node, Lane::Repair, self.request(job.shard, Op::List(wire::List { after: after.clone() })))
            .await?;
        let own = self.peer.on_shelf(move |shelf| shelf.stubs(job.shard, &after, STUBS)).await?;
        self.peer.repairs.compared.fetch_add(own.len() as u32, Ordering::Relaxed);
        let end = [(theirs.more, &theirs.stubs), (own.len() >= STUBS, &own)]
            .into_iter()
            .filter(|(more, _)| *more)
            .filter_map(|(_, stubs)| stubs.last().map(cursor))
            .min();
        let page = |stubs: Vec<wire::Stub>| -> BTreeMap<_, _> {
            let stubs = stubs
                .into_iter()
                .take(STUBS)
                .filter(|stub| job.shard.zone.contains(stub.slot as u16))
                .map(|stub| (cursor(&stub), stub));
            stubs.filter(|(at, _)| end.as_ref().is_none_or(|end| at <= end)).collect()
        };
        let (theirs, own, now) = (page(theirs.stubs), page(own), self.peer.session.now());
        // A holder evicts a replaced version from its group and tile when it sees both. One that only this node
        // has seen, as a stand-in during a partition, must therefore be shown to the holders before it is dropped.
        let parting = !job.fetch && job.shard.space == Space::Names;
        let gains = |from: &BTreeMap<Bytes, wire::Stub>, to: &BTreeMap<Bytes, wire::Stub>| -> Vec<_> {
            let gains = from
                .iter()
                .filter(|(at, stub)| improves(stub, to.get(*at), now) || (parting && has_moved_on(stub, to.get(*at))));
            gains
                .filter_map(|(at, stub)| {
                    let (shard, name) =
                        (Shard::slot(job.shard.space, stub.slot as u16), Name::from_key(stub.name.clone()).ok()?);
                    let premature = job.routine && self.is_on_its_way(&name, stub, to.get(at), now);
                    (!premature).then(|| Gain { shard, name, replaces: to.contains_key(at) })
                })
                .collect()
        };
        let window = if job.shard.space == Space::Segments { 2 } else { self.peer.lag().share(128) };
        if job.fetch {
            let wanted = gains(&theirs, &own).into_iter().filter(|gain| !self.peer.repairs.is_condemned(&gain.name));
            stream::iter(wanted.map(Ok)).try_for_each_concurrent(window, |gain| self.fetch(job, gain)).await?;
        }
        if job.send {
            stream::iter(gains(&own, &theirs).into_iter().map(Ok))
                .try_for_each_concurrent(window, |gain| self.send(job, gain))
                .await?;
        }
        Ok(end)
    }

    fn is_on_its_way(&self, name: &Name, offered: &wire::Stub, held: Option<&wire::Stub>, now: WorldTime) -> bool {
        let (repairs, version) = (&self.peer.repairs, |stub| Rank::from(stub).version);
        let expected = repairs.arrivals.expects(name, version(offered), held.map(version), now);
        repairs.premature.fetch_or(expected && held.is_some(), Ordering::Relaxed);
        expected
    }

    async fn fetch(&self, job: Job, Gain { shard, name, replaces }: Gain) -> Result<()> {
        if !replaces && self.full.load(Ordering::Relaxed) {
            self.unsettle(job.shard, Error::StoreFull("this node is full".into()));
            return Ok(());
        }
        let get = self.request(shard, Op::Get(wire::Get { name: name.key(), header_only: false }));
        let reply = match self.peer.send(self.node, Lane::Repair, get).await {
            Ok(reply) => reply?,
            Err(_) => return Err(Error::Unavailable("this node has stopped".into())),
        };
        if let Some(refusal) = reply.refusal.filter(|_| reply.again) {
            return Err(status::from_refusal(refusal));
        }
        // It may have gone since it was listed, or be corrupt there.
        let Some(record) = reply.record else { return Ok(()) };
        match self.peer.verify(self.node, record) {
            Ok(record) if *record.name() != name => {}
            Ok(record) if job.trust_theirs || self.peer.vet(&record, shard, self.node).await? => {
                return self.put(job, self.peer.id(), shard, &record, reply.keep_until).await;
            }
            Err(Rejection::Forged(_)) => self.forged.store(true, Ordering::Relaxed),
            Err(Rejection::Early) => return Err(Rejection::Early.into()),
            Ok(_) | Err(Rejection::Refused(_)) => {}
        }
        Ok(())
    }

    async fn send(&self, job: Job, Gain { shard, name, replaces }: Gain) -> Result<()> {
        let Some(entry) = self.peer.on_shelf(move |shelf| shelf.get(shard.space, &name)).await? else {
            // Its stub may have hidden an older version that this node now lacks.
            self.unsettle(job.shard, Error::Unavailable("a copy went while it was compared".into()));
            return Ok(());
        };
        if !replaces && self.unwelcome.lock().contains(entry.record.writer()) {
            self.note_no_room_there(job, Error::StoreFull("it has no room for that player".into()));
            return Ok(());
        }
        if job.trust_own || self.peer.vet(&entry.record, shard, self.peer.id()).await? {
            self.put(job, self.node, shard, &entry.record, entry.keep_until.0).await?;
        }
        Ok(())
    }

    /// The other's lack of room is no reason for this node not to serve what it has, but it must not drop it.
    fn note_no_room_there(&self, job: Job, why: Error) {
        if !job.fetch {
            self.unsettle(job.shard, why);
        }
    }

    async fn put(&self, job: Job, node: NodeId, shard: Shard, record: &Record, keep_until: u64) -> Result<()> {
        // A copy that is handed over is about to be dropped here, so it must be on the other's disk, unless the overlay has it.
        let put = wire::Put {
            record: Some(self.peer.tell(node, record)),
            keep_until,
            sync: !shard.space.is_derived() || record.tiers() == wire::Tiers::Group,
            repair: true,
            rewrite: false,
        };
        match self.peer.ask(node, Lane::Repair, self.request(shard, Op::Put(put))).await {
            // One record that the rules refuse must not hold up the rest.
            Ok(_) | Err(Error::Forbidden(_) | Error::BadRequest(_)) => Ok(()),
            Err(full @ Error::StoreFull(_)) if node == self.node => {
                self.unwelcome.lock().insert(record.writer().into());
                self.note_no_room_there(job, full);
                Ok(())
            }
            Err(full @ Error::StoreFull(_)) => {
                // Unless it is only the writer that has had its share.
                let has_had_share = self.peer.shelf.bytes_of(record.writer())
                    + Entry::new(record.clone(), 0, WorldTime(0)).weight()
                    > self.peer.session.world().settings.stored_bytes;
                self.full.fetch_or(!has_had_share, Ordering::Relaxed);
                self.unsettle(job.shard, full);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
