//! Bringing two holders of some shards into step. They compare summaries and narrow down to where those differ;
//! `pages` compares the entries there, and `transfer` moves the copies.

mod pages;
mod transfer;

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use amphora_net::{Lane, overlay_key};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NodeId, Result, Shard, Space, wire};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use crate::annals::Annals;
use crate::limits::{SHARDS, STUBS};
use crate::shelf::{Summary, combined_digest};
use crate::{Part, Peer, quorum};

/// A shard with more entries than this is split before it is listed.
const LISTED: u64 = 96;
/// One of which this node has nothing is split only above this, so that its nearest part comes first.
const FETCHED_WHOLE: u64 = 2 * STUBS as u64;
/// Shards that are compared at once, and parts of one.
const AT_ONCE: usize = 8;
const PARTS_AT_ONCE: usize = 4;
/// Kibibytes of copies on their way at once. Other requests to the same node wait behind them.
const IN_FLIGHT: u32 = 128;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();

/// What this node wants of a shard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Aim {
    /// Both hold it, and this node has caught up.
    Turn,
    /// Both hold it, and this node is catching up.
    Both,
    /// This node is catching up, and the other may have held it before.
    Fetch,
    /// This node no longer holds it. It sends once the other has caught up from its fellows.
    Stray,
    /// This node has no room for it, and drops each copy that the other, a keeper, has.
    Relieve,
    /// This node is about to go, and cannot wait for the other to catch up.
    Leave,
}

impl Aim {
    pub(super) fn is_catching_up(self) -> bool {
        matches!(self, Self::Both | Self::Fetch)
    }
}

#[derive(Clone, Copy)]
struct Job {
    shard: Shard,
    aim: Aim,
    theirs: Summary,
    /// Whether the other has caught up, and whether it takes only the copies that replace one.
    ready: bool,
    crowded: bool,
    fetch: bool,
    send: bool,
    /// Whether this node's entries are gone through for deleted ones even if none is to be sent.
    purge: bool,
}

impl Job {
    /// The entries that settling it would go through, on the side that has more.
    fn entries(&self, own: Summary) -> u64 {
        let own_count = if self.send || self.purge { own.count } else { 0 };
        match self.aim {
            Aim::Relieve => own_count,
            _ if own == self.theirs => 0,
            _ => own_count.max(if self.fetch { self.theirs.count } else { 0 }),
        }
    }
}

/// How a comparison ended, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Unsettled,
    /// This node has left some of the other's entries for later, and may go on without them.
    PassedOver,
    /// Copies have moved, or are on their way from their writers.
    ForNow,
    /// Another comparison would change nothing.
    Settled,
}

/// Comparisons that left two holders as they were. A holder that lacks room differs from the others for good.
pub(super) struct Differences(LruCache<u64, ()>, RandomState);

impl Default for Differences {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED), RandomState::new())
    }
}

struct Syncing<'a> {
    peer: &'a Arc<Peer>,
    node: NodeId,
    annals: OnceCell<Annals>,
    comparing: Semaphore,
    in_flight: Semaphore,
    forged: AtomicBool,
    /// Whether this node has run out of space, and the writers for whom the other has no more. Copies
    /// that would only be refused then stay where they are; those that replace one still go.
    full: AtomicBool,
    unwelcome: Mutex<HashSet<String>>,
    /// Why the first shard that could not be settled was not. The others go on.
    trouble: Mutex<Option<Error>>,
}

fn summary(standing: &wire::Standing) -> Summary {
    Summary { count: standing.count, digest: standing.digest, bytes: standing.bytes.min(1 << 48) }
}

impl Peer {
    /// Syncs shards with a node. Returns for each that was settled whether that node holds it and has caught up.
    pub(super) async fn sync(self: &Arc<Self>, node: NodeId, aims: &[(Shard, Aim)]) -> Result<Vec<Option<bool>>> {
        let syncing = Syncing {
            peer: self,
            node,
            annals: OnceCell::new(),
            comparing: Semaphore::new(AT_ONCE),
            in_flight: Semaphore::new(IN_FLIGHT as usize),
            forged: false.into(),
            full: false.into(),
            unwelcome: Mutex::default(),
            trouble: Mutex::default(),
        };
        // Before the summaries, since they must cover no more than this node goes on to fetch.
        if aims.iter().any(|(shard, aim)| shard.space == Space::Names && aim.is_catching_up()) {
            let theirs = syncing.their_annals().await?;
            self.annals.lock().hear_of_keeper(theirs, self.session.now());
        }
        let mut results = Vec::new();
        for aims in aims.chunks(SHARDS) {
            let jobs = syncing.jobs(aims).await?;
            let owed = jobs.iter().filter(|job| job.aim == Aim::Both && job.shard.space.group().is_none());
            self.room.note_owed(owed.map(|job| job.theirs.bytes).sum());
            let settled = stream::iter(jobs.into_iter().enumerate())
                .map(|(at, job)| syncing.run(job).map(move |ready| ready.map(|ready| (at, ready))));
            let mut settled: Vec<_> = settled.buffer_unordered(AT_ONCE).try_collect().await?;
            settled.sort_unstable();
            results.extend(settled.into_iter().map(|(_, ready)| ready));
        }
        syncing.trouble.lock().iter().for_each(|error| tracing::debug!("cannot sync in full with {node}: {error}"));
        let honest = !syncing.forged.into_inner();
        Ok(results.into_iter().map(|ready| ready.map(|ready| ready && honest)).collect())
    }
}

impl Syncing<'_> {
    async fn ask(&self, shard: Shard, op: Op) -> Result<wire::Reply> {
        self.peer.ask(self.node, Lane::Repair, wire::Request { shards: vec![shard.to_wire(0)], op: Some(op) }).await
    }

    async fn their_annals(&self) -> Result<&Annals> {
        let request = wire::Request { shards: Vec::new(), op: Some(Op::Annals(wire::Farewell {})) };
        let fetch = async || {
            Ok(Annals::from_wire(self.peer.ask(self.node, Lane::Repair, request).await?.annals.unwrap_or_default()))
        };
        self.annals.get_or_try_init(fetch).await
    }

    /// Whether the other's word on what was deleted counts here. A keeper, which may have the only copy, takes no player's.
    fn heeds_them(&self) -> bool {
        self.peer.part != Part::Keeper || self.peer.overlay().is_keeper(self.node)
    }

    async fn jobs(&self, aims: &[(Shard, Aim)]) -> Result<Vec<Job>> {
        let shards: Vec<_> = aims.iter().map(|(shard, _)| *shard).collect();
        let own: Vec<_> = shards.iter().map(|shard| self.peer.shelf.summary(*shard)).collect();
        let standings = self.summarize(&shards, Some(combined_digest(own.iter().copied()))).await?;
        let job = |(at, (shard, aim)): (usize, &(Shard, Aim))| {
            let (shard, aim, standing) = (*shard, *aim, standings.as_ref().map(|standings| &standings[at]));
            let ready = standing.is_none_or(|standing| standing.ready);
            let send = match aim {
                Aim::Leave => true,
                Aim::Fetch => false,
                // Only the holder that lacks a segment knows whether it is about to get it.
                Aim::Turn => ready && shard.space != Space::Segments,
                Aim::Both | Aim::Stray | Aim::Relieve => ready,
            };
            let has_missed = |theirs: &Annals| {
                let (forget_after, now) = (self.peer.session.world().settings.forget_after, self.peer.session.now());
                self.peer.annals.lock().has_missed(theirs, shard.zone, forget_after, now)
            };
            Job {
                shard,
                aim,
                theirs: standing.map_or(own[at], summary),
                ready,
                crowded: standing.is_some_and(|standing| standing.crowded),
                fetch: aim == Aim::Turn || aim.is_catching_up(),
                send,
                purge: shard.space == Space::Names
                    && aim.is_catching_up()
                    && self.heeds_them()
                    && self.annals.get().is_some_and(has_missed),
            }
        };
        Ok(aims.iter().enumerate().map(job).collect())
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

    /// Settles a shard. Returns whether the other is ready, if it is settled.
    async fn run(&self, job: Job) -> Result<Option<bool>> {
        let is_from_keeper = job.aim.is_catching_up() && job.ready && self.peer.overlay().is_keeper(self.node);
        let is_owed = is_from_keeper && job.theirs.count > 0 && job.theirs != self.peer.shelf.summary(job.shard);
        if is_owed {
            self.peer.readiness.lock().note_owed(job.shard);
        }
        let outcome =
            if job.shard.space == Space::Names { self.settle_names(job).await? } else { self.settle(job).await? };
        if is_from_keeper && outcome > Outcome::Unsettled {
            self.peer.readiness.lock().note_paid(job.shard);
        }
        Ok((outcome > Outcome::Unsettled).then_some(job.ready))
    }

    /// Settles a shard of names, and enters in the annals what follows.
    async fn settle_names(&self, job: Job) -> Result<Outcome> {
        let (peer, zone, era) = (self.peer, job.shard.zone, self.peer.readiness.lock().era);
        let heeded = || self.annals.get().filter(|_| self.heeds_them() && peer.readiness.lock().era == era);
        // Fetching may take many evenings, so a node that is catching up first shows what it has.
        let shown = self.settle(Job { fetch: job.fetch && !job.aim.is_catching_up(), ..job }).await?;
        if shown > Outcome::Unsettled && job.send && job.ready && job.aim != Aim::Leave {
            peer.readiness.lock().note_shown(job.shard, era);
            heeded().into_iter().for_each(|theirs| peer.annals.lock().catch_up_with(theirs, zone, peer.session.now()));
        }
        if !job.aim.is_catching_up() || shown == Outcome::Unsettled {
            return Ok(shown);
        }
        if let Some(theirs) = heeded().filter(|_| job.theirs.count > 0) {
            let is_empty = |zone| peer.shelf.summary(Shard { zone, ..job.shard }).count == 0;
            peer.annals.lock().take_on(theirs, zone, is_empty, peer.session.now());
        }
        let fetched = self.settle(Job { send: false, purge: false, ..job }).await?;
        if let Some(theirs) = heeded().filter(|_| fetched > Outcome::PassedOver && !self.forged.load(Relaxed)) {
            peer.annals.lock().inherit(theirs, zone, peer.session.now());
        }
        Ok(fetched)
    }

    fn unsettle(&self, why: Error) -> Outcome {
        self.trouble.lock().get_or_insert(why);
        Outcome::Unsettled
    }

    /// Fails only if the node is out of reach.
    fn settle(&self, job: Job) -> BoxFuture<'_, Result<Outcome>> {
        let (own, known) = (self.peer.shelf.summary(job.shard), &self.peer.repairs.differences);
        if job.entries(own) == 0 {
            return std::future::ready(Ok(Outcome::Settled)).boxed();
        }
        let is_pressed = self.peer.room.is_pressed(self.peer.shelf.bytes());
        let terms = [job.fetch, job.send, job.purge, job.crowded, self.is_crowded(job.shard), is_pressed];
        let key = known.lock().1.hash_one((self.node, job.shard, own.digest, job.theirs.digest, terms));
        let settle = async move {
            if job.aim != Aim::Relieve && known.lock().0.get(&key).is_some() {
                return Ok(Outcome::Settled);
            }
            match self.narrow(job, own).await {
                Ok(Outcome::Settled) if !self.forged.load(Relaxed) => {
                    if self.peer.shelf.summary(job.shard) == own && job.aim == Aim::Turn {
                        known.lock().0.put(key, ());
                    }
                    Ok(Outcome::Settled)
                }
                Err(error) if self.peer.session.endpoint.is_connected(self.node) && !error.may_have_changed() => {
                    Ok(self.unsettle(error))
                }
                other => other,
            }
        };
        settle.boxed()
    }

    async fn narrow(&self, job: Job, own: Summary) -> Result<Outcome> {
        if job.fetch && job.aim.is_catching_up() && job.shard.space.group().is_none() {
            self.check_wanted(job.shard)?;
        }
        let permit = self.comparing.acquire().await;
        if job.shard.zone.free == 0 || job.entries(own) <= if own.count > 0 { LISTED } else { FETCHED_WHOLE } {
            return self.compare(job).await;
        }
        // A holder that invents summaries can lead this down to single slots, and no further.
        let mut parts: Vec<_> = job.shard.zone.split(4).into_iter().map(|zone| Shard { zone, ..job.shard }).collect();
        let key = overlay_key(self.peer.id());
        parts.sort_by_key(|part| part.zone.value ^ key);
        let standings = self.summarize(&parts, None).await?.unwrap_or_default();
        drop(permit);
        let jobs: Vec<_> = parts
            .into_iter()
            .zip(standings)
            .map(|(shard, standing)| Job { shard, theirs: summary(&standing), ..job })
            .collect();
        let outcomes = stream::iter(jobs).map(|job| self.settle(job)).buffer_unordered(PARTS_AT_ONCE);
        outcomes.try_fold(Outcome::Settled, async |worst, outcome| Ok(worst.min(outcome))).await
    }

    /// Whether this node takes no more of a group's copies than replace one.
    fn is_crowded(&self, shard: Shard) -> bool {
        shard.space.group().is_some() && self.peer.room.is_crowded(self.peer.shelf.bytes())
    }

    /// Refuses to fetch a part of the overlay that this node no longer holds, or has no room or no allowance for.
    fn check_wanted(&self, shard: Shard) -> Result<()> {
        let (peer, overlay, mut is_held) = (self.peer, self.peer.overlay(), false);
        overlay.each_zone(shard.zone, |zone, holders| {
            is_held |= holders.contains(&peer.id()) && !overlay.stands_in(peer.id(), zone.value)
        });
        // While its keeper is away, it keeps room for the writes that the keeper will need.
        let is_away = || {
            peer.part != Part::Keeper
                && overlay.keeper_seats() == 0
                && peer.annals.lock().expects_a_keeper(peer.session.now())
        };
        let why = match () {
            () if !is_held => "this node no longer holds the shard",
            // Without a keeper, the world lives on what its players fetch.
            () if !peer.room.may_download() && overlay.keeper_seats() > 0 => "this node is near its download limit",
            () if (self.full.load(Relaxed) && peer.part != Part::Keeper)
                || (peer.room.is_pressed(peer.shelf.bytes()) && is_away()) =>
            {
                "this node is full"
            }
            () => return Ok(()),
        };
        Err(Error::StoreFull(why.into()))
    }
}
