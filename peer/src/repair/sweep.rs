//! Collecting segments that no live record and no running upload needs.
//!
//! An upload is judged when its segments arrive, when its record is replaced or expires, and otherwise only in a slow walk
//! through all of them. So what an idle holder does does not grow with what it holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::wire::Tiers;
use amphora_proto::{Filter, Name, NameKey, Rank, Result, Shard, Space, VersionParts, WorldTime, Zone, wire};
use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep};

use super::migration_v1::Entruster;
use crate::calls::{Found, Query, ReadMode, Reader, Reads};
use crate::holder::{Case, Doubts, UploadId};
use crate::records::STUBS;
use crate::seats::Standing;
use crate::shelf::{Chronicler, Shelf, cursor};

const PATIENCE: Duration = Duration::from_secs(5);
const AT_ONCE: usize = 8;
/// A round ends after this many uploads that cannot be judged, as all may be while the keeper is away.
const FAILURES: usize = 16;
/// Uploads that the walk takes in each round of its first lap, since the node may have missed notices while it was off.
const FIRST_LAP: usize = 64;
/// After that, it takes one this often.
const WALK: Duration = Duration::from_secs(40);

/// Uploads, each with a slot in which this node has some of it.
type Uploads = Vec<(Name, u16)>;

/// The next uploads in the index after a cursor, and the cursor after them; none at the end.
fn walk(shelf: &Shelf, after: &[u8], most: usize) -> Result<(Uploads, Option<Bytes>)> {
    let stubs = shelf.stubs(Shard { space: Space::Segments, zone: Zone::ALL }, after, STUBS)?;
    let mut found = Vec::new();
    for (at, stub) in stubs.iter().enumerate() {
        let Some((object, id, _)) = Name::from_key(stub.name.clone()).ok().and_then(|name| name.upload_parts()) else {
            continue;
        };
        let next = (object.upload(id), stub.slot as u16);
        if found.last() != Some(&next) {
            if found.len() == most {
                return Ok((found, Some(cursor(&stubs[at - 1]))));
            }
            found.push(next);
        }
    }
    Ok((found, stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor)))
}

/// Where the walk stands.
struct Walker {
    after: Bytes,
    /// How often it has come to the end of the index. The second time ends its first lap.
    ends: u8,
    stepped: Instant,
}

impl Walker {
    /// From anywhere, or each short life of a node would walk through the same few uploads.
    fn new() -> Self {
        Self { after: Bytes::copy_from_slice(&rand::random::<[u8; 2]>()), ends: 0, stepped: Instant::now() }
    }

    async fn step(&mut self, shelf: &Arc<Shelf>) -> Uploads {
        let (from, is_first_lap) = (self.after.clone(), self.ends < 2);
        if !is_first_lap && self.stepped.elapsed() < WALK {
            return Vec::new();
        }
        let most = if is_first_lap { FIRST_LAP } else { 1 };
        let Ok((found, next)) = shelf.run(move |shelf| walk(shelf, &from, most)).await else { return Vec::new() };
        self.ends = self.ends.saturating_add(u8::from(next.is_none()));
        (self.after, self.stepped) = (next.unwrap_or_default(), Instant::now());
        found
    }
}

/// Judges the uploads that are in doubt, and walks through the rest.
#[derive(new)]
pub(super) struct Sweeper {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    chronicler: Arc<Chronicler>,
    standing: Arc<Standing>,
    doubts: Arc<Doubts>,
    reader: Arc<Reader>,
    reads: Arc<Reads>,
    entruster: Entruster,
}

impl Sweeper {
    pub(super) async fn run(self) {
        let (mut walker, mut pauses) = (Walker::new(), self.standing.pauses());
        loop {
            let term = self.session.world().settings.upload_timeout;
            sleep(term / 3).await;
            if std::mem::replace(&mut pauses, self.standing.pauses()) != pauses {
                walker = Walker::new();
            }
            walker.step(&self.shelf).await.iter().for_each(|(name, slot)| self.doubts.doubt(name, *slot));
            self.judge_due(term).await;
        }
    }

    async fn judge_due(&self, term: Duration) {
        let (mut due, failures) = (self.doubts.take_due(self.session.now()), &AtomicUsize::new(0));
        due.shuffle(&mut rand::rng());
        let judge = |(upload, case): (UploadId, Case)| async move {
            let verdict = match failures.load(Ordering::Relaxed) {
                ..FAILURES => self.judge(&upload, &case, term).await.ok(),
                _ => None,
            };
            failures.fetch_add(usize::from(verdict.is_none()), Ordering::Relaxed);
            // What cannot be judged now loses its last verdict, so only unbroken doubt collects anything.
            if let Some((due, unneeded)) = verdict.unwrap_or(Some((WorldTime(0), false))) {
                self.doubts.open(upload, Case { due, unneeded, ..case });
            }
        };
        stream::iter(due).for_each_concurrent(AT_ONCE, judge).await;
    }

    /// Collects an upload that was found unneeded a whole term ago and still is. That lets a reader of a replaced value finish, and an
    /// uploader publish just before its lease ends. Returns when to look again, if ever, and whether it is unneeded now.
    async fn judge(&self, upload: &UploadId, case: &Case, term: Duration) -> Result<Option<(WorldTime, bool)>> {
        let shards: Vec<_> = case.slots.iter().map(|slot| Shard::slot(Space::Segments, *slot)).collect();
        let (filter, now) = (Filter { prefix: upload.0.upload(upload.1), ..Filter::default() }, self.session.now());
        let held =
            self.shelf.run(move |shelf| shelf.matching(&shards, &filter, |_| true, &[], usize::MAX, now)).await?;
        let Some(newest) = held.iter().map(|stub| Rank::from(stub).version.time()).max() else { return Ok(None) };
        if now < newest + term {
            return Ok(Some((newest + term, false)));
        }
        Ok(match self.needed_until(upload, &held, term).await? {
            Some(WorldTime::NEVER) => None,
            Some(until) => Some((until, false)),
            None if !case.unneeded => Some((self.session.now() + term, true)),
            None => {
                self.doubts.condemn(upload, 8 * term);
                self.chronicler.drop_entries(Space::Segments, held).await?;
                None
            }
        })
    }

    /// Until when an upload is needed, unless this node hears otherwise.
    async fn needed_until(
        &self,
        (object, id): &UploadId,
        held: &[wire::Stub],
        term: Duration,
    ) -> Result<Option<WorldTime>> {
        let deadline = || Instant::now() + PATIENCE;
        let query = Query {
            name: object.clone(),
            mode: ReadMode::Safe,
            tiers: Tiers::Both,
            header_only: false,
            deadline: deadline(),
        };
        if let Some(Found { record, .. }) = self.reads.fetch(query).await?
            && record.manifest()?.is_some_and(|manifest| manifest.upload == *id)
        {
            let is_entrusted = self.entruster.entrust(&record, &object.upload(*id), held).await?;
            return Ok(Some(if is_entrusted { record.ends() } else { self.session.now() + 2 * term }));
        }
        // On the far side of a partition, an object's absence proves nothing.
        if !self.session.directory_is_up() {
            return Ok(Some(self.session.now() + term));
        }
        let lease = self.reader.newest_in_overlay(object.upload(*id), true, deadline()).await?;
        Ok(lease.filter(|lease| lease.is_live(self.session.now())).map(|_| self.session.now() + term))
    }
}
