//! Comparing summaries, and narrowing down to where they differ.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amphora_net::{Lane, Session, overlay_key};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NodeId, Refusals, Result, Shard, Space, wire};
use derive_new::new;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;

use super::appetite::Appetite;
use super::fellow::{COMPARED, Fellow};
use super::job::{Aim, Job, Outcome};
use super::pages::Comparer;
use crate::asking::Links;
use crate::records::{SHARDS, STUBS};
use crate::seats::{Ledgers, Seating, Standing, holders_digest};
use crate::shelf::{Annals, Chronicler, Room, Shelf, Summary, combined_digest};

/// A shard with more entries than this is split before it is listed.
const LISTED: u64 = 96;
/// One of which this node has nothing is split only above this, so that its nearest part comes first.
const FETCHED_WHOLE: u64 = 2 * STUBS as u64;
/// Parts of one shard that are compared at once.
const PARTS_AT_ONCE: usize = 4;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();

/// Comparisons that left two holders as they were. A holder that lacks room differs from the others for good.
struct Differences(LruCache<u64, ()>, RandomState);

impl Default for Differences {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED), RandomState::new())
    }
}

fn summary(standing: &wire::Standing) -> Summary {
    Summary { count: standing.count, digest: standing.digest, bytes: standing.bytes.min(1 << 48) }
}

/// Brings this node and another holder into step.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub(crate) struct Syncer {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    ledgers: Arc<Ledgers>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    links: Arc<Links>,
    appetite: Arc<Appetite>,
    comparer: Comparer,
    #[new(default)]
    differences: Mutex<Differences>,
}

impl Syncer {
    /// Syncs shards with a node. Returns for each that was settled whether that node holds it and has caught up.
    pub(crate) async fn sync(&self, node: NodeId, aims: &[(Shard, Aim)]) -> Result<Vec<Option<bool>>> {
        let fellow = Fellow::new(node, self.links.clone());
        // Before the summaries, since they must cover no more than this node goes on to fetch.
        if aims.iter().any(|(shard, aim)| shard.space == Space::Names && aim.is_catching_up()) {
            let theirs = fellow.annals().await?;
            self.chronicler.annals().hear_of_keeper(theirs, self.session.now());
        }
        let mut results = Vec::new();
        for aims in aims.chunks(SHARDS) {
            let jobs = self.jobs(&fellow, aims).await?;
            let owed = jobs.iter().filter(|job| job.aim == Aim::Both && job.shard.space.group().is_none());
            self.room.note_owed(owed.map(|job| job.theirs.bytes).sum());
            let mut runs = Vec::with_capacity(jobs.len());
            for (at, job) in jobs.into_iter().enumerate() {
                runs.push(self.run(job).map(move |ready| ready.map(|ready| (at, ready))).boxed());
            }
            let mut settled: Vec<_> = stream::iter(runs).buffer_unordered(COMPARED).try_collect().await?;
            settled.sort_unstable();
            results.extend(settled.into_iter().map(|(_, ready)| ready));
        }
        fellow.trouble.lock().iter().for_each(|error| tracing::debug!("cannot sync in full with {node}: {error}"));
        let honest = !fellow.forged.into_inner();
        Ok(results.into_iter().map(|ready| ready.map(|ready| ready && honest)).collect())
    }

    /// Since this was last asked: the stubs compared, and whether any was of a version that was still on its way.
    pub(crate) fn take_effort(&self) -> (u32, bool) {
        self.comparer.take_effort()
    }

    async fn jobs<'a>(&self, fellow: &'a Fellow, aims: &[(Shard, Aim)]) -> Result<Vec<Job<'a>>> {
        let shards: Vec<_> = aims.iter().map(|(shard, _)| *shard).collect();
        let own: Vec<_> = shards.iter().map(|shard| self.shelf.summary(*shard)).collect();
        let standings = self.summarize(fellow.node, &shards, Some(combined_digest(own.iter().copied()))).await?;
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
                let (forget_after, now) = (self.session.world().settings.forget_after, self.session.now());
                self.chronicler.annals().has_missed(theirs, shard.zone, forget_after, now)
            };
            Job {
                fellow,
                shard,
                aim,
                theirs: standing.map_or(own[at], summary),
                ready,
                crowded: standing.is_some_and(|standing| standing.crowded),
                fetch: aim == Aim::Turn || aim.is_catching_up(),
                send,
                purge: shard.space == Space::Names
                    && aim.is_catching_up()
                    && self.appetite.heeds(fellow.node)
                    && fellow.fetched_annals().is_some_and(has_missed),
            }
        };
        Ok(aims.iter().enumerate().map(job).collect())
    }

    /// None if `digest` is the other's too, and it is ready in every shard.
    async fn summarize(
        &self,
        node: NodeId,
        shards: &[Shard],
        digest: Option<u64>,
    ) -> Result<Option<Vec<wire::Standing>>> {
        // The spaces of the overlay have the same holders, so one of them is enough to compare those by.
        let seats = |shard: &Shard| {
            digest
                .filter(|_| !matches!(shard.space, Space::Tiles | Space::Segments))
                .and_then(|_| self.seating.seats(*shard))
        };
        let named = shards
            .iter()
            .map(|shard| shard.to_wire(seats(shard).map_or(0, |seats| holders_digest(&seats.nodes))))
            .collect();
        // The first exchange is small, and in the play lane it doubles as a probe.
        let lane = if digest.is_some() { Lane::Play } else { Lane::Repair };
        let reply = self
            .links
            .ask(node, lane, wire::Request { shards: named, op: Some(Op::Summarize(wire::Summarize { digest })) })
            .await?;
        if reply.other_ledger {
            shards.iter().filter_map(|shard| shard.space.group()).for_each(|group| self.ledgers.refetch(group));
        }
        match reply.standings.len() {
            0 if digest.is_some() => Ok(None),
            count if count == shards.len() => Ok(Some(reply.standings)),
            _ => Err(Error::malformed("summaries of other shards")),
        }
    }

    /// Settles a shard. Returns whether the other is ready, if it is settled.
    async fn run(&self, job: Job<'_>) -> Result<Option<bool>> {
        let is_from_keeper = job.aim.is_catching_up() && job.ready && self.seating.overlay().is_keeper(job.fellow.node);
        let is_owed = is_from_keeper && job.theirs.count > 0 && job.theirs != self.shelf.summary(job.shard);
        if is_owed {
            self.standing.readiness().note_owed(job.shard);
        }
        let outcome =
            if job.shard.space == Space::Names { self.settle_names(job).await? } else { self.settle(job).await? };
        if is_from_keeper && outcome > Outcome::Unsettled {
            self.standing.readiness().note_paid(job.shard);
        }
        Ok((outcome > Outcome::Unsettled).then_some(job.ready))
    }

    /// Settles a shard of names, and enters in the annals what follows.
    async fn settle_names(&self, job: Job<'_>) -> Result<Outcome> {
        let (zone, era) = (job.shard.zone, self.standing.readiness().era);
        let heeded = || {
            job.fellow
                .fetched_annals()
                .filter(|_| self.appetite.heeds(job.fellow.node) && self.standing.readiness().era == era)
        };
        // Fetching may take many evenings, so a node that is catching up first shows what it has.
        let shown = self.settle(Job { fetch: job.fetch && !job.aim.is_catching_up(), ..job }).await?;
        if shown > Outcome::Unsettled && job.send && job.ready && job.aim != Aim::Leave {
            self.standing.readiness().note_shown(job.shard, era);
            heeded()
                .into_iter()
                .for_each(|theirs| self.chronicler.annals().catch_up_with(theirs, zone, self.session.now()));
        }
        if !job.aim.is_catching_up() || shown == Outcome::Unsettled {
            return Ok(shown);
        }
        if let Some(theirs) = heeded().filter(|_| job.theirs.count > 0) {
            self.chronicler.take_on(theirs, zone).await?;
        }
        let fetched = self.settle(Job { send: false, purge: false, ..job }).await?;
        if let Some(theirs) = heeded().filter(|_| fetched > Outcome::PassedOver && !job.fellow.forged.load(Relaxed)) {
            self.chronicler.annals().inherit(theirs, zone, self.session.now());
        }
        Ok(fetched)
    }

    /// Fails only if the node is out of reach.
    fn settle<'a>(&'a self, job: Job<'a>) -> BoxFuture<'a, Result<Outcome>> {
        let (own, known) = (self.shelf.summary(job.shard), &self.differences);
        if job.entries(own) == 0 {
            return std::future::ready(Ok(Outcome::Settled)).boxed();
        }
        let is_pressed = self.appetite.is_pressed();
        let terms = [job.fetch, job.send, job.purge, job.crowded, self.appetite.is_crowded(job.shard), is_pressed];
        let key = known.lock().1.hash_one((job.fellow.node, job.shard, own.digest, job.theirs.digest, terms));
        let settle = async move {
            if job.aim != Aim::Relieve && known.lock().0.get(&key).is_some() {
                return Ok(Outcome::Settled);
            }
            match self.narrow(job, own).await {
                Ok(Outcome::Settled) if !job.fellow.forged.load(Relaxed) => {
                    if self.shelf.summary(job.shard) == own && job.aim == Aim::Turn {
                        known.lock().0.put(key, ());
                    }
                    Ok(Outcome::Settled)
                }
                Err(error) if self.session.endpoint.is_connected(job.fellow.node) && !error.may_have_changed() => {
                    Ok(job.unsettle(error))
                }
                other => other,
            }
        };
        settle.boxed()
    }

    async fn narrow(&self, job: Job<'_>, own: Summary) -> Result<Outcome> {
        if job.fetch && job.aim.is_catching_up() && job.shard.space.group().is_none() {
            self.appetite.check_wanted(job.shard, job.fellow.full.load(Relaxed))?;
        }
        let permit = job.fellow.comparing.acquire().await;
        if job.shard.zone.free == 0 || job.entries(own) <= if own.count > 0 { LISTED } else { FETCHED_WHOLE } {
            return self.comparer.compare(job).await;
        }
        // A holder that invents summaries can lead this down to single slots, and no further.
        let mut parts: Vec<_> = job.shard.zone.split(4).into_iter().map(|zone| Shard { zone, ..job.shard }).collect();
        let key = overlay_key(self.session.id());
        parts.sort_by_key(|part| part.zone.value ^ key);
        let standings = self.summarize(job.fellow.node, &parts, None).await?.unwrap_or_default();
        drop(permit);
        let (mut parts, mut settling, mut worst) =
            (parts.into_iter().zip(standings), FuturesUnordered::new(), Outcome::Settled);
        loop {
            while settling.len() < PARTS_AT_ONCE
                && let Some((shard, standing)) = parts.next()
            {
                settling.push(self.settle(Job { shard, theirs: summary(&standing), ..job }));
            }
            let Some(outcome) = settling.next().await else { return Ok(worst) };
            worst = worst.min(outcome?);
        }
    }
}
