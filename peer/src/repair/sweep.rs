//! Collecting segments that no live record and no running upload needs.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::Tiers;
use amphora_proto::{Name, Result, Shard, Space, WorldTime, Zone};
use bytes::Bytes;
use futures::{StreamExt, stream};
use lru::LruCache;
use tokio::time::{Instant, sleep};

use super::Repairs;
use crate::limits::STUBS;
use crate::shelf::cursor;
use crate::{Found, Peer, Query, ReadMode, large};

const PATIENCE: Duration = Duration::from_secs(5);
const CONDEMNED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

/// An object's name and an upload's id.
type Upload = (Name, u64);

/// Uploads that this node has collected, and will not take back from holders that have yet to.
pub(super) struct Condemned(LruCache<u64, Instant>);

impl Default for Condemned {
    fn default() -> Self {
        Self(LruCache::sparse(CONDEMNED))
    }
}

/// The object is part of the key, or a writer could name an upload of its own after another's.
pub(super) fn key((object, id): &Upload) -> u64 {
    u64::from_be_bytes(blake3::hash(object.upload(*id).as_key()).as_bytes().first_chunk().copied().unwrap_or_default())
}

impl Repairs {
    pub(crate) fn is_condemned(&self, name: &Name) -> bool {
        name.upload_parts().is_some_and(|(object, id, _)| {
            self.condemned.lock().0.peek(&key(&(object, id))).is_some_and(|until| Instant::now() < *until)
        })
    }
}

#[derive(Clone, Copy)]
enum Verdict {
    Needed(Instant),
    Unneeded(Instant),
}

impl Peer {
    pub(super) async fn sweep(self: Arc<Self>) {
        let mut verdicts = HashMap::new();
        loop {
            let term = self.session.world().settings.upload_timeout;
            sleep(term / 3).await;
            let Ok(uploads) = self.uploads().await else { continue };
            // What cannot be judged now keeps no verdict, so only unbroken doubt collects anything.
            let old = uploads
                .into_iter()
                .filter(|(_, (newest, _))| self.session.now().since(*newest) > term)
                .map(|(upload, (_, names))| (verdicts.get(&upload).copied(), upload, names));
            let judged = stream::iter(old.collect::<Vec<_>>())
                .map(|(earlier, upload, names)| self.judge(earlier, upload, names, term));
            verdicts =
                judged.buffer_unordered(8).filter_map(|verdict| std::future::ready(verdict.ok())).collect().await;
        }
    }

    /// The uploads of which this node has segments: the time of the newest, and their names.
    async fn uploads(self: &Arc<Self>) -> Result<HashMap<Upload, (WorldTime, Vec<Name>)>> {
        let (mut uploads, mut after) = (HashMap::<_, (WorldTime, Vec<_>)>::new(), Some(Bytes::new()));
        while let Some(from) = after {
            let stubs = self
                .on_shelf(move |shelf| shelf.stubs(Shard { space: Space::Segments, zone: Zone::ALL }, &from, STUBS))
                .await?;
            after = stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor);
            for stub in stubs {
                let name = Name::from_key(stub.name)?;
                let Some((object, id, _)) = name.upload_parts() else { continue };
                let (newest, names) = uploads.entry((object, id)).or_default();
                *newest = WorldTime(stub.version.unwrap_or_default().time).max(*newest);
                names.push(name);
            }
        }
        Ok(uploads)
    }

    /// Collects an upload that was found unneeded a whole term ago and still is. That lets a
    /// reader of a replaced value finish, and an uploader publish just before its lease ends.
    async fn judge(
        self: &Arc<Self>,
        earlier: Option<Verdict>,
        upload: Upload,
        names: Vec<Name>,
        term: Duration,
    ) -> Result<(Upload, Verdict)> {
        let verdict = match earlier {
            Some(verdict @ Verdict::Needed(at)) if at.elapsed() < 2 * term => verdict,
            Some(verdict @ Verdict::Unneeded(at)) if at.elapsed() < term => verdict,
            _ if self.is_needed(&upload, &names).await? => Verdict::Needed(Instant::now()),
            Some(verdict @ Verdict::Unneeded(_)) => {
                self.repairs.condemned.lock().0.put(key(&upload), Instant::now() + 8 * term);
                for names in names.chunks(16).map(<[_]>::to_vec) {
                    self.on_shelf(move |shelf| {
                        shelf.change(false, |batch| {
                            names.iter().try_for_each(|name| batch.set(Space::Segments, name, None))
                        })?
                    })
                    .await?;
                }
                verdict
            }
            _ => Verdict::Unneeded(Instant::now()),
        };
        Ok((upload, verdict))
    }

    /// Gives the directory the segments of a guarded value that an earlier release committed without them.
    async fn entrust(self: &Arc<Self>, upload: &Name, held: &[Name]) -> Result<()> {
        if self.segments.custody.fetch(&self.session, upload, PATIENCE).await?.is_none() {
            let first_holder =
                |name: &&Name| self.holders(self.session.world().overlay_shard(name)).first() == Some(&self.id());
            for name in held.iter().filter(first_holder).collect::<Vec<_>>() {
                large::deposit_held(self, name.clone(), None).await?;
            }
        }
        Ok(())
    }

    async fn is_needed(self: &Arc<Self>, (object, id): &Upload, held: &[Name]) -> Result<bool> {
        let query = Query {
            name: object.clone(),
            mode: ReadMode::Safe,
            tiers: Tiers::Both,
            header_only: false,
            deadline: Instant::now() + PATIENCE,
        };
        if let Some(Found { record, .. }) = self.fetch(query).await?
            && record.manifest()?.is_some_and(|manifest| manifest.upload == *id)
        {
            if record.signer().is_none() && record.header().reign == 0 {
                // It is tried again with the next verdict.
                let _ = self.entrust(&object.upload(*id), held).await;
            }
            return Ok(true);
        }
        // On the far side of a partition, an object's absence proves nothing.
        if !self.session.directory_is_up() {
            return Ok(true);
        }
        Ok(self
            .newest_in_overlay(object.upload(*id), true, Instant::now() + PATIENCE)
            .await?
            .is_some_and(|lease| lease.is_live(self.session.now())))
    }
}
