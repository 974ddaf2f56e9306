use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_proto::{Draft, Error, Name, ReadKey, Result, wire};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::{FAN_OUT, HASH, WINDOW, check_length, check_size};
use crate::{Peer, WriteMode};

/// A value that is ready to be published: encrypted if need be, and its segments stored.
pub struct Prepared {
    pub(crate) content: Bytes,
    pub(crate) size: u64,
    pub(crate) key_id: u64,
    /// Keeps the segments from being collected.
    pub(crate) lease: Option<Lease>,
}

/// Tells the holders, for as long as it exists, that an upload is still running.
///
/// Young segments are kept anyway, so a short upload never writes its lease.
pub(crate) struct Lease {
    /// Until when the holders keep the segments. Dropping it ends the renewals.
    until: watch::Receiver<Instant>,
}

impl Lease {
    /// Refuses to publish segments that may have been collected.
    pub(crate) fn check(&self) -> Result<()> {
        let lapsed = || {
            Error::Unavailable(
                "the upload lost contact for longer than the world's upload_timeout; start it again".into(),
            )
        };
        (Instant::now() < *self.until.borrow()).then_some(()).ok_or_else(lapsed)
    }
}

#[derive(Clone)]
struct Upload {
    peer: Arc<Peer>,
    object: Name,
    id: u64,
    nonce: Bytes,
    patience: Duration,
}

impl Upload {
    /// Stores a segment or the lease safely, and returns its hash.
    async fn store(&self, name: Name, content: Bytes, ttl: Option<Duration>) -> Result<Bytes> {
        let draft = Draft::new(
            name,
            wire::Header { metadata: self.nonce.clone(), size: content.len() as u64, ..Default::default() },
            Some(content),
        );
        let hash = draft.header.hash.clone();
        match self.peer.write(draft, ttl, WriteMode::Safe, Instant::now() + self.patience).await {
            Ok(_) => Ok(hash),
            // Nobody sees a segment until the object's record is published.
            Err(Error::OutcomeUnknown(why)) => Err(Error::Unavailable(why)),
            Err(refusal) => Err(refusal),
        }
    }

    async fn renew(self, until: watch::Sender<Instant>, term: Duration) {
        let renewals = async {
            loop {
                sleep(term / 4).await;
                let asked = Instant::now();
                // Once it has lapsed, segments may be gone, and no renewal brings them back.
                if self.store(self.object.upload(self.id), Bytes::new(), Some(term)).await.is_ok()
                    && Instant::now() < *until.borrow()
                {
                    until.send_replace(asked + term);
                }
            }
        };
        tokio::select! { () = renewals => {}, () = until.closed() => {} }
    }
}

impl Peer {
    /// Rises while an upload makes progress.
    pub fn segments_stored(&self) -> u64 {
        self.segments.stored.load(Relaxed)
    }

    /// Stores a value's segments, and returns its manifest. Every piece but the last is a whole segment.
    pub(crate) async fn upload(
        self: &Arc<Self>,
        name: &Name,
        key: Option<ReadKey>,
        promised: Option<u64>,
        pieces: impl Stream<Item = Result<Bytes>> + Send,
        patience: Duration,
    ) -> Result<Prepared> {
        check_size(promised.unwrap_or(0))?;
        let nonce = Bytes::copy_from_slice(&rand::random::<[u8; 16]>());
        let upload =
            &Upload { peer: self.clone(), object: name.clone(), id: self.id().upload_id(&nonce), nonce, patience };
        let term = self.session.world().settings.upload_timeout;
        let (renewed, until) = watch::channel(Instant::now() + term);
        self.tasks().spawn(upload.clone().renew(renewed, term));

        let (mut size, key) = (0, &key);
        let segments = pieces.enumerate().map(|(index, piece)| {
            let (segment, piece) = (name.segment(upload.id, index as u64), piece?);
            size += piece.len() as u64;
            check_size(size)?;
            Ok(async move {
                let content = key.as_ref().map_or(Ok(piece.clone()), |key| key.encrypt(&segment, &piece))?;
                upload.store(segment, content, None).await.inspect(|_| _ = self.segments.stored.fetch_add(1, Relaxed))
            })
        });
        let mut hashes = segments.try_buffered(WINDOW).try_collect::<Vec<_>>().await?.concat();
        check_length(size, promised)?;
        let count = (hashes.len() / HASH) as u64;
        if count > FAN_OUT {
            let indexes: Vec<_> = (count..)
                .zip(hashes.chunks(FAN_OUT as usize * HASH))
                .map(|(index, hashes)| {
                    upload.store(name.segment(upload.id, index), Bytes::copy_from_slice(hashes), None)
                })
                .collect();
            hashes = stream::iter(indexes).buffered(WINDOW).try_collect::<Vec<_>>().await?.concat();
        }
        let content = wire::Manifest { upload: upload.id, hashes: hashes.into() }.encode_to_vec().into();
        Ok(Prepared { content, size, key_id: key.as_ref().map_or(0, ReadKey::id), lease: Some(Lease { until }) })
    }
}
