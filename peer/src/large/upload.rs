//! Storing a large value's segments, under a lease.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Latest, Session, Tasks};
use amphora_proto::limits::FAN_OUT;
use amphora_proto::{Draft, Error, Name, NameKey, ReadKey, Result, WorldTime, wire};
use bytes::Bytes;
use derive_new::new;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::custody::Custody;
use super::layout::{HASH, check_length, check_size};
use super::passing::{Backlogs, Passer};
use super::uploads::{Running, Uploads};
use crate::asking::Lookout;
use crate::calls::{Courier, Lease, Prepared, Signing, WriteMode, Writer};

/// Segments that one upload has under way. Each takes several hops.
const UPLOAD_WINDOW: usize = 12;

/// Runs uploads.
#[derive(new)]
pub(super) struct Uploader {
    session: Arc<Session>,
    lookout: Arc<Lookout>,
    signing: Arc<Signing>,
    courier: Arc<Courier>,
    writer: Arc<Writer>,
    custody: Arc<Custody>,
    passer: Arc<Passer>,
    uploads: Arc<Uploads>,
}

impl Uploader {
    /// Stores a value's segments, and returns its manifest. Every piece but the last is a whole segment.
    pub(super) async fn upload(
        self: &Arc<Self>,
        name: &Name,
        key: Option<ReadKey>,
        promised: Option<u64>,
        pieces: impl Stream<Item = Result<Bytes>> + Send,
        patience: Duration,
    ) -> Result<Prepared> {
        check_size(promised.unwrap_or(0))?;
        let nonce = Bytes::copy_from_slice(&rand::random::<[u8; 16]>());
        let (id, tasks) = (self.session.id().upload_id(&nonce), self.session.tasks().child());
        // If the upload fails or is dropped, nothing more of it is passed on.
        let (failure, running) = (tasks.guard(), &self.uploads.begin(name.clone(), promised));
        let guarded = self.session.world().rules().policy(name).guarded;
        let upload = &Sending {
            uploader: self.clone(),
            object: name.clone(),
            guarded,
            id,
            nonce,
            patience,
            backlogs: Arc::default(),
            tasks,
        };
        let term = self.session.world().settings.upload_timeout;
        let (renewed, until) = watch::channel(self.session.now() + term);
        self.session.tasks().spawn(upload.clone().renew(renewed, term));

        let (mut size, key) = (0, &key);
        let segments = pieces.enumerate().map(|(index, piece)| {
            let (segment, piece) = (name.segment(upload.id, index as u64), piece?);
            size += piece.len() as u64;
            check_size(size)?;
            Ok(async move {
                let content = key.as_ref().map_or(Ok(piece.clone()), |key| key.encrypt(&segment, &piece))?;
                let hash = upload.store(index as u64, content, running).await?;
                running.note_arrival(piece.len());
                Ok::<_, Error>((index, hash))
            })
        });
        // Out of order, so that one slow holder does not hold up the segments that others have.
        let mut stored: Vec<_> = segments.try_buffer_unordered(UPLOAD_WINDOW).try_collect().await?;
        stored.sort_unstable();
        let mut hashes: Vec<_> = stored.into_iter().flat_map(|(_, hash)| hash).collect();
        check_length(size, promised)?;
        let count = (hashes.len() / HASH) as u64;
        if count > FAN_OUT {
            let indexes: Vec<_> = (count..)
                .zip(hashes.chunks(FAN_OUT as usize * HASH))
                .map(|(index, hashes)| upload.store(index, Bytes::copy_from_slice(hashes), running))
                .collect();
            hashes = stream::iter(indexes).buffered(UPLOAD_WINDOW).try_collect::<Vec<_>>().await?.concat();
        }
        let content = wire::Manifest { upload: upload.id, hashes: hashes.into() }.encode_to_vec().into();
        let lease = Some(Lease::new(until, self.session.clone(), running.clone()));
        failure.disarm();
        Ok(Prepared { content, size, key_id: key.as_ref().map_or(0, ReadKey::id), lease })
    }
}

/// One upload.
#[derive(Clone)]
struct Sending {
    uploader: Arc<Uploader>,
    object: Name,
    /// Whether the directory must have its segments too.
    guarded: bool,
    id: u64,
    nonce: Bytes,
    patience: Duration,
    backlogs: Arc<Backlogs>,
    /// Those that pass segments to the holders that were not waited for.
    tasks: Tasks,
}

impl Sending {
    fn draft(&self, name: Name, content: Bytes) -> Draft {
        let header = wire::Header { metadata: self.nonce.clone(), size: content.len() as u64, ..Default::default() };
        Draft::new(name, header, Some(content))
    }

    /// Stores a segment safely, and returns its hash. Nobody sees it until the object's record is published, so a failure has changed nothing.
    async fn store(&self, index: u64, content: Bytes, running: &Arc<Running>) -> Result<Bytes> {
        self.uploader.lookout.be_in_touch(Instant::now() + self.patience).await?;
        let mut draft = self.draft(self.object.segment(self.id, index), content);
        draft.header.version = Some(self.uploader.signing.stamp(None).into());
        let record = self.uploader.signing.sign(draft).await?;
        let hash = record.header().hash.clone();
        let mut passing = self.uploader.passer.pass(self.backlogs.clone(), Arc::downgrade(running), record.clone());
        passing.make_safe(self.patience).await?;
        let bearer = passing.bearer();
        // With too many writes under way, the rest is left to repair.
        if !passing.is_complete()
            && let Some(permit) = self.uploader.courier.try_permit()
        {
            self.tasks.spawn(passing.follow_through().map(|()| drop(permit)));
        }
        if self.guarded {
            self.uploader.custody.secure(&record, bearer, self.patience).await?;
            running.note_progress(Instant::now());
        }
        Ok(hash)
    }

    async fn lease(&self, term: Duration) -> Result<()> {
        let mut lease = self.draft(self.object.upload(self.id), Bytes::new());
        let written = self
            .uploader
            .writer
            .write(lease.clone(), Some(term), WriteMode::Safe, Instant::now() + self.patience)
            .await?;
        if self.guarded {
            lease.header.version = Some(written.version.into());
            self.uploader.custody.deposit(&self.uploader.signing.sign(lease).await?, self.patience).await?;
        }
        Ok(())
    }

    async fn renew(self, until: watch::Sender<WorldTime>, term: Duration) {
        let renewals = async {
            loop {
                sleep(term / 4).await;
                let asked = self.uploader.session.now();
                // Once it has lapsed, segments may be gone, and no renewal brings them back.
                if self.lease(term).await.is_ok() && self.uploader.session.now() < until.latest() {
                    until.send_replace(asked + term);
                }
            }
        };
        tokio::select! { () = renewals => {}, () = until.closed() => {} }
    }
}
