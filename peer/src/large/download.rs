use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::{Error, Name, NodeId, ReadKey, Record, Result, limits, status, wire};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::{Instant, timeout};

use super::cache::{Cache, Hash};
use super::custody::Custody;
use super::signs::{after_signs, while_moving};
use super::{FAN_OUT, HASH, WINDOW};
use crate::{Peer, ReadMode};

const SEGMENT: u64 = limits::SEGMENT_BYTES as u64;
/// A member of the group is passed over if it makes no progress for this long, or only says that it does for the longer time.
const SHARING: Duration = Duration::from_secs(3);
const FETCHING: Duration = Duration::from_secs(30);
/// Requests from other members that are served at once.
const SHARES: usize = 64;
/// Segments that writers may have this node fetch at once.
const PULLS: usize = 256;

/// Whether a fetch asks the group first. The two kinds are never joined, or two members that
/// each expected a segment of the other would wait for ever.
type Fetch = (Hash, bool);

/// A node's content store, and its fetches that are under way.
pub(crate) struct Segments {
    cache: Mutex<Cache>,
    on_disk: bool,
    fetching: Mutex<HashMap<Fetch, Weak<OnceCell<Bytes>>>>,
    shares: Semaphore,
    pub(super) pulls: Arc<Semaphore>,
    pub(crate) custody: Custody,
}

impl Segments {
    pub(crate) fn new(file: Option<PathBuf>, size: u64) -> Self {
        Self {
            on_disk: file.is_some(),
            cache: Mutex::new(Cache::new(file, size)),
            fetching: Mutex::default(),
            shares: Semaphore::new(SHARES),
            pulls: Arc::new(Semaphore::new(PULLS)),
            custody: Custody::new(),
        }
    }

    pub(crate) fn close(&self) {
        self.cache.lock().close();
    }
}

/// One large value that is being read.
struct Download {
    peer: Arc<Peer>,
    record: Record,
    manifest: wire::Manifest,
    key: Option<ReadKey>,
    patience: Duration,
}

impl Download {
    fn broken(&self) -> Error {
        Error::Unavailable(format!("the writer of {} gave a manifest that does not fit its size", self.record.name()))
    }

    async fn stored(&self, index: u64, hashes: &[u8], at: u64) -> Result<Bytes> {
        let hash = hashes.as_chunks::<HASH>().0.get(at as usize).ok_or_else(|| self.broken())?;
        self.peer.segment(&self.record.name().segment(self.manifest.upload, index), *hash, true, self.patience).await
    }

    /// The hashes of the `page`th 128 segments.
    async fn hashes(&self, page: u64) -> Result<Bytes> {
        let count = self.record.header().size.div_ceil(SEGMENT);
        if count <= FAN_OUT {
            Ok(self.manifest.hashes.clone())
        } else {
            self.stored(count + page, &self.manifest.hashes, page).await
        }
    }

    /// The part of segment `index` that lies in `range`.
    async fn piece(&self, index: u64, hashes: &[u8], range: &Range<u64>) -> Result<Bytes> {
        let stored = self.stored(index, hashes, index % FAN_OUT).await?;
        let piece = self.key.as_ref().map_or(Ok(stored.clone()), |key| {
            key.decrypt(&self.record.name().segment(self.manifest.upload, index), &stored)
        })?;
        let start = index * SEGMENT;
        if piece.len() as u64 != SEGMENT.min(self.record.header().size - start) {
            return Err(self.broken());
        }
        Ok(piece.slice(range.start.saturating_sub(start) as usize..piece.len().min((range.end - start) as usize)))
    }
}

impl Peer {
    /// Part of a live record's value, in order, as far as the value goes. Each piece is checked.
    pub fn read_value(
        self: &Arc<Self>,
        record: &Record,
        range: Range<u64>,
        patience: Duration,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let range = range.start..range.end.min(record.header().size);
        let (key, manifest) = (self.key_of(record)?, record.manifest()?);
        if range.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let Some(manifest) = manifest else {
            let value = self.inline_value(record)?.ok_or_else(|| Error::malformed("a record without its content"))?;
            return Ok(stream::iter([Ok(value.slice(range.start as usize..range.end as usize))]).boxed());
        };
        let download = Arc::new(Download { peer: self.clone(), record: record.clone(), manifest, key, patience });
        let (first, last) = (range.start / SEGMENT, (range.end - 1) / SEGMENT);
        let pages = stream::iter(first / FAN_OUT..=last / FAN_OUT).then(move |page| {
            let (download, range) = (download.clone(), range.clone());
            async move {
                let hashes = download.hashes(page).await?;
                let pieces =
                    stream::iter(first.max(page * FAN_OUT)..=last.min((page + 1) * FAN_OUT - 1)).map(move |index| {
                        let (download, hashes, range) = (download.clone(), hashes.clone(), range.clone());
                        async move { download.piece(index, &hashes, &range).await }
                    });
                Result::<_>::Ok(pieces.buffered(WINDOW))
            }
        });
        Ok(pages.try_flatten().boxed())
    }

    /// A segment for another member of the group.
    pub(crate) async fn share(self: &Arc<Self>, name: &Name, hash: &[u8]) -> Result<Bytes> {
        let hash = hash
            .try_into()
            .ok()
            .filter(|_| name.upload_parts().is_some())
            .ok_or_else(|| Error::malformed("a request for a segment"))?;
        if self.session.endpoint.uplink().is_metered() {
            return Err(Error::Unavailable("this node is metered, and fetches nothing for others".into()));
        }
        if !self.room.may_download() {
            return Err(Error::Unavailable(
                "this node is near its download limit, and fetches nothing for others".into(),
            ));
        }
        let _permit = timeout(SHARING, self.segments.shares.acquire())
            .await
            .map_err(|_| Error::RateLimited("this node shares enough already".into()))?;
        if let Some(content) = self.on_cache(move |cache| cache.get(&hash)).await? {
            self.stats.lock().cache_hits += 1;
            return Ok(content);
        }
        self.segment(name, hash, false, SHARING).await.inspect(|content| self.room.note_download(content.len()))
    }

    async fn on_cache<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Cache) -> T + Send + 'static,
    ) -> Result<T> {
        let peer = self.clone();
        let work = move || work(&mut peer.segments.cache.lock());
        if self.segments.on_disk { self.tasks().blocking(work).await } else { Ok(work()) }
    }

    /// A segment's bytes as stored: from the content store, the group or the overlay.
    async fn segment(self: &Arc<Self>, name: &Name, hash: Hash, ask_group: bool, patience: Duration) -> Result<Bytes> {
        let shard = self.session.world().overlay_shard(name);
        let holders = self.overlay().holders(shard.zone.value);
        let own = self.serves(shard);
        let sharer = self.sharer(&hash, &holders).filter(|sharer| ask_group && !own && *sharer != self.id());
        let fetch = {
            let mut fetching = self.segments.fetching.lock();
            fetching.retain(|_, fetch| fetch.strong_count() > 0);
            let known = fetching.entry((hash, sharer.is_some())).or_default();
            known.upgrade().unwrap_or_else(|| {
                Some(Arc::default()).inspect(|fetch| *known = Arc::downgrade(fetch)).unwrap_or_default()
            })
        };
        let get = || async {
            if let Some(content) = self.on_cache(move |cache| cache.get(&hash)).await? {
                self.stats.lock().cache_hits += 1;
                return Ok(content);
            }
            let shared = match sharer {
                Some(sharer) => self.ask_sharer(sharer, name, &hash).await.ok(),
                None => None,
            };
            let content = match shared {
                Some(content) => content,
                None => self.ask_storers(name, &hash, patience).await?,
            };
            if !own {
                let kept = content.clone();
                self.on_cache(move |cache| cache.put(hash, &kept)).await?;
            }
            Ok(content)
        };
        fetch.get_or_try_init(get).await.cloned()
    }

    /// The member that fetches a segment for its group. It is none of the segment's holders, whom it is there to spare.
    fn sharer(&self, hash: &Hash, holders: &[NodeId]) -> Option<NodeId> {
        let draw = |member: &NodeId| *blake3::keyed_hash(hash, &member.0).as_bytes();
        let ledger = self.ledger()?;
        ledger
            .members
            .iter()
            .map(|member| member.id)
            .filter(|member| !holders.contains(member) && !ledger.metered.contains(member))
            .max_by_key(draw)
    }

    async fn ask_sharer(&self, sharer: NodeId, name: &Name, hash: &Hash) -> Result<Bytes> {
        let (began, signed) = (Instant::now(), Mutex::new(None));
        // A channel of its own, so that a download which is dropped takes no more bytes.
        let opened = timeout(SHARING, self.session.endpoint.own_channel(sharer, Lane::Bulk)).await;
        let (channel, _end) = opened.map_err(|_| Error::Unavailable("cannot connect: no answer".into()))??;
        let progress = channel.progress();
        let shared = async {
            let request = wire::ShareRequest { name: name.key(), hash: Bytes::copy_from_slice(hash) };
            let replies = HolderClient::new(channel).share(request).await.map_err(status::from_status)?.into_inner();
            after_signs(replies, || *signed.lock() = Some(Instant::now().min(began + FETCHING))).await
        };
        let content = while_moving(SHARING, shared, || signed.lock().max(Some(progress.last(began)))).await?.content;
        if blake3::hash(&content) != *hash {
            self.note_forgery(sharer, &"a segment does not match its hash");
            return Err(Error::malformed("a shared segment"));
        }
        Ok(content)
    }

    /// Holders come first, to spare the directory. It lacks a value only if an earlier release committed that.
    async fn ask_storers(self: &Arc<Self>, name: &Name, hash: &Hash, patience: Duration) -> Result<Bytes> {
        let guarded =
            name.upload_parts().is_some_and(|(object, ..)| self.session.world().rules().policy(&object).guarded);
        if guarded && self.session.directory_is_up() {
            if let Ok(content) = self.ask_overlay(name, hash, patience.min(SHARING)).await {
                return Ok(content);
            }
            let kept = self.segments.custody.fetch(&self.session, name, patience).await;
            if let Some(content) = kept.ok().flatten().filter(|content| blake3::hash(content) == *hash) {
                return Ok(content);
            }
        }
        self.ask_overlay(name, hash, patience).await
    }

    async fn ask_overlay(self: &Arc<Self>, name: &Name, hash: &Hash, patience: Duration) -> Result<Bytes> {
        let found =
            self.read_overlay(Lane::Bulk, name.clone(), ReadMode::Fast, false, Instant::now() + patience).await?;
        let gone = || {
            Error::Unavailable(format!("segment {name} is gone; the value may have been replaced since the read began"))
        };
        found
            .filter(|found| found.header().hash[..] == hash[..])
            .and_then(|found| found.content().cloned())
            .ok_or_else(gone)
    }
}
