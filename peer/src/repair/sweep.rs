//! Collecting segments that no live record and no running upload needs.
//!
//! An upload is judged when its segments arrive, when its record is replaced or expires, and otherwise only in a slow walk
//! through all of them. So what an idle holder does does not grow with what it holds.

use std::collections::{BTreeSet, HashMap};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::Tiers;
use amphora_proto::{Filter, Name, Rank, Result, Shard, Space, WorldTime, Zone, wire};
use bytes::Bytes;
use futures::{StreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::limits::STUBS;
use crate::shelf::{Shelf, cursor};
use crate::{Found, Peer, Query, ReadMode, large};

const PATIENCE: Duration = Duration::from_secs(5);
const CONDEMNED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// Uploads that await a verdict. Any more are left to the walk.
const CASES: usize = 16_384;
const AT_ONCE: usize = 8;
/// Uploads that the walk takes in each round of its first lap, since the node may have missed notices while it was off.
const FIRST_LAP: usize = 64;
/// After that, it takes one this often.
const WALK: Duration = Duration::from_secs(40);

/// An object's name and an upload's id.
type Upload = (Name, u64);

/// The object is part of the key, or a writer could name an upload of its own after another's.
pub(super) fn key((object, id): &Upload) -> u64 {
    u64::from_be_bytes(blake3::hash(object.upload(*id).as_key()).as_bytes().first_chunk().copied().unwrap_or_default())
}

/// An upload that nothing may need.
#[derive(Clone, Default)]
struct Case {
    /// Where this node has its segments.
    slots: BTreeSet<u16>,
    due: WorldTime,
    /// Whether nothing needed it at the last look.
    unneeded: bool,
}

/// The uploads that await a verdict, and those that this node has collected and will not take back from holders that have yet to.
pub(crate) struct Uploads {
    cases: Mutex<HashMap<Upload, Case>>,
    condemned: Mutex<LruCache<u64, Instant>>,
}

impl Default for Uploads {
    fn default() -> Self {
        Self { cases: Mutex::default(), condemned: Mutex::new(LruCache::sparse(CONDEMNED)) }
    }
}

impl Uploads {
    pub(crate) fn is_condemned(&self, name: &Name) -> bool {
        let is_condemned =
            |upload| self.condemned.lock().peek(&key(&upload)).is_some_and(|until| Instant::now() < *until);
        name.upload_parts().is_some_and(|(object, id, _)| is_condemned((object, id)))
    }

    /// Has the upload of a segment or a lease in this slot judged soon.
    pub(crate) fn doubt(&self, name: &Name, slot: u16) {
        if let Some((object, id, _)) = name.upload_parts() {
            self.open((object.detached(), id), Case { slots: [slot].into(), ..Case::default() });
        }
    }

    fn open(&self, upload: Upload, new: Case) {
        let mut cases = self.cases.lock();
        if cases.len() < CASES || cases.contains_key(&upload) {
            let case = cases.entry(upload).or_insert_with(|| new.clone());
            case.slots.extend(new.slots);
            // One that waits out its term is not hurried.
            if !case.unneeded {
                (case.due, case.unneeded) = (if new.unneeded { new.due } else { case.due.min(new.due) }, new.unneeded);
            }
        }
    }

    fn take_due(&self, now: WorldTime) -> Vec<(Upload, Case)> {
        self.cases.lock().extract_if(|_, case| case.due <= now).collect()
    }
}

/// The next uploads in the index after a cursor, with their slots, and the cursor after them; none at the end.
fn walk(shelf: &Shelf, after: &[u8], most: usize) -> Result<(Vec<(Name, u16)>, Option<Bytes>)> {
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

pub(super) async fn run(peer: Arc<Peer>) {
    let (uploads, mut after, mut walked, mut lap_began) =
        (&peer.repairs.uploads, Bytes::new(), None::<Instant>, peer.vigil.pauses());
    loop {
        let term = peer.session.world().settings.upload_timeout;
        sleep(term / 3).await;
        if std::mem::replace(&mut lap_began, peer.vigil.pauses()) != lap_began {
            (after, walked) = (Bytes::new(), None);
        }
        let (from, most) = (after.clone(), if walked.is_none() { FIRST_LAP } else { 1 });
        if walked.is_none_or(|walked| walked.elapsed() >= WALK)
            && let Ok((found, next)) = peer.on_shelf(move |shelf| walk(shelf, &from, most)).await
        {
            found.iter().for_each(|(name, slot)| uploads.doubt(name, *slot));
            walked = (walked.is_some() || next.is_none()).then(Instant::now);
            after = next.unwrap_or_default();
        }
        let peer = &peer;
        let judge = |(upload, case): (Upload, Case)| async move {
            // What cannot be judged now loses its last verdict, so only unbroken doubt collects anything.
            let next = judge(peer, &upload, &case, term).await.unwrap_or(Some((WorldTime(0), false)));
            next.into_iter()
                .for_each(|(due, unneeded)| uploads.open(upload.clone(), Case { due, unneeded, ..case.clone() }));
        };
        stream::iter(uploads.take_due(peer.session.now())).for_each_concurrent(AT_ONCE, judge).await;
    }
}

/// Collects an upload that was found unneeded a whole term ago and still is. That lets a reader of a replaced value finish, and an
/// uploader publish just before its lease ends. Returns when to look again, if ever, and whether it is unneeded now.
async fn judge(peer: &Arc<Peer>, upload: &Upload, case: &Case, term: Duration) -> Result<Option<(WorldTime, bool)>> {
    let shards: Vec<_> = case.slots.iter().map(|slot| Shard::slot(Space::Segments, *slot)).collect();
    let (filter, now) = (Filter { prefix: upload.0.upload(upload.1), ..Filter::default() }, peer.session.now());
    let held = peer.on_shelf(move |shelf| shelf.matching(&shards, &filter, &[], usize::MAX, now)).await?;
    let Some(newest) = held.iter().map(|stub| Rank::from(stub).version.time()).max() else { return Ok(None) };
    if now < newest + term {
        return Ok(Some((newest + term, false)));
    }
    Ok(match needed_until(peer, upload, &held, term).await? {
        Some(WorldTime::NEVER) => None,
        Some(until) => Some((until, false)),
        None if !case.unneeded => Some((peer.session.now() + term, true)),
        None => {
            peer.repairs.uploads.condemned.lock().put(key(upload), Instant::now() + 8 * term);
            peer.drop_entries(Space::Segments, held).await?;
            None
        }
    })
}

/// Until when an upload is needed, unless this node hears otherwise.
async fn needed_until(
    peer: &Arc<Peer>,
    (object, id): &Upload,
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
    if let Some(Found { record, .. }) = peer.fetch(query).await?
        && record.manifest()?.is_some_and(|manifest| manifest.upload == *id)
    {
        let is_entrusted =
            record.signer().is_some() || record.header().reign != 0 || entrust(peer, &object.upload(*id), held).await?;
        return Ok(Some(if is_entrusted { record.ends() } else { peer.session.now() + 2 * term }));
    }
    // On the far side of a partition, an object's absence proves nothing.
    if !peer.session.directory_is_up() {
        return Ok(Some(peer.session.now() + term));
    }
    let lease = peer.newest_in_overlay(object.upload(*id), true, deadline()).await?;
    Ok(lease.filter(|lease| lease.is_live(peer.session.now())).map(|_| peer.session.now() + term))
}

/// Gives the directory the segments of a guarded value that an earlier release committed without them. Returns whether it had them all.
async fn entrust(peer: &Arc<Peer>, upload: &Name, held: &[wire::Stub]) -> Result<bool> {
    if peer.segments.custody.fetch(&peer.session, upload, PATIENCE).await?.is_some() {
        return Ok(true);
    }
    for stub in held {
        if peer.overlay().holders(stub.slot as u16).first() == Some(&peer.id()) {
            large::deposit_held(peer, Name::from_key(stub.name.clone())?, None).await?;
        }
    }
    Ok(false)
}
