//! Finding one segment: in the content store, at the member that fetches it for the group, or with those who store it.
use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::{Error, Name, NameKey, NodeId, Refusals, Result, status, wire};
use bytes::Bytes;
use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::{Instant, timeout};

use super::cache::Hash;
use super::content_store::ContentStore;
use super::custody::Custody;
use super::signs::{after_signs, while_moving};
use crate::calls::{ReadMode, Reader};
use crate::records::Checker;
use crate::seats::{Ledgers, Seating, Standing};
use crate::shelf::Room;

/// A member of the group is passed over if it makes no progress for this long, or only says that it does for the longer time.
const SHARING: Duration = Duration::from_secs(3);
const FETCHING: Duration = Duration::from_secs(30);
/// Requests from other members that are served at once.
const SHARES: usize = 64;

/// Whether a fetch asks the group first. The two kinds are never joined, or two members that
/// each expected a segment of the other would wait for ever.
type Fetch = (Hash, bool);

/// A node's way to segments, and its fetches that are under way.
#[derive(new)]
pub(crate) struct Segments {
    session: Arc<Session>,
    checker: Arc<Checker>,
    room: Arc<Room>,
    ledgers: Arc<Ledgers>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    reader: Arc<Reader>,
    custody: Arc<Custody>,
    store: Arc<ContentStore>,
    #[new(default)]
    fetching: Mutex<HashMap<Fetch, Weak<OnceCell<Bytes>>>>,
    #[new(value = "Semaphore::new(SHARES)")]
    shares: Semaphore,
}

impl Segments {
    /// A segment for another member of the group.
    pub(crate) async fn share(&self, name: &Name, hash: &[u8]) -> Result<Bytes> {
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
        let _permit = timeout(SHARING, self.shares.acquire())
            .await
            .map_err(|_| Error::RateLimited("this node shares enough already".into()))?;
        if let Some(content) = self.store.get(hash).await? {
            return Ok(content);
        }
        self.get(name, hash, false, SHARING).await.inspect(|content| self.room.note_download(content.len()))
    }

    /// A segment's bytes as stored: from the content store, the group or the overlay.
    pub(super) async fn get(&self, name: &Name, hash: Hash, ask_group: bool, patience: Duration) -> Result<Bytes> {
        let shard = self.session.world().overlay_shard(name);
        let holders = self.seating.overlay().holders(shard.zone.value);
        let own = self.standing.serves(shard);
        let sharer = self.sharer(&hash, &holders).filter(|sharer| ask_group && !own && *sharer != self.session.id());
        let fetch = {
            let mut fetching = self.fetching.lock();
            fetching.retain(|_, fetch| fetch.strong_count() > 0);
            let known = fetching.entry((hash, sharer.is_some())).or_default();
            known.upgrade().unwrap_or_else(|| {
                Some(Arc::default()).inspect(|fetch| *known = Arc::downgrade(fetch)).unwrap_or_default()
            })
        };
        let get = || async {
            if let Some(content) = self.store.get(hash).await? {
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
                self.store.put(hash, content.clone()).await?;
            }
            Ok(content)
        };
        fetch.get_or_try_init(get).await.cloned()
    }

    /// The member that fetches a segment for its group. It is none of the segment's holders, whom it is there to spare.
    fn sharer(&self, hash: &Hash, holders: &[NodeId]) -> Option<NodeId> {
        let draw = |member: &NodeId| *blake3::keyed_hash(hash, &member.0).as_bytes();
        let ledger = self.ledgers.own()?;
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
            self.checker.note_forgery(sharer, &"a segment does not match its hash");
            return Err(Error::malformed("a shared segment"));
        }
        Ok(content)
    }

    /// Holders come first, to spare the directory, and last, in case it lacks the value.
    async fn ask_storers(&self, name: &Name, hash: &Hash, patience: Duration) -> Result<Bytes> {
        let guarded =
            name.upload_parts().is_some_and(|(object, ..)| self.session.world().rules().policy(&object).guarded);
        if guarded && self.session.directory_is_up() {
            if let Ok(content) = self.ask_overlay(name, hash, patience.min(SHARING)).await {
                return Ok(content);
            }
            let kept = self.custody.fetch(name, patience).await;
            if let Some(content) = kept.ok().flatten().filter(|content| blake3::hash(content) == *hash) {
                return Ok(content);
            }
        }
        self.ask_overlay(name, hash, patience).await
    }

    async fn ask_overlay(&self, name: &Name, hash: &Hash, patience: Duration) -> Result<Bytes> {
        let found = self
            .reader
            .read_overlay(Lane::Bulk, name.clone(), ReadMode::Fast, false, Instant::now() + patience)
            .await?;
        let gone = || {
            Error::Unavailable(format!("segment {name} is gone; the value may have been replaced since the read began"))
        };
        found
            .filter(|found| found.header().hash[..] == hash[..])
            .and_then(|found| found.content().cloned())
            .ok_or_else(gone)
    }
}
