//! Versions and signatures for this node's writes. Writes that wait together are signed once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use amphora_proto::{Draft, Error, Keypair, Record, Result, Signer, Version, WorldTime};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::Peer;

/// Each doubling halves the cost of signatures, and adds 32 bytes to every record.
const BATCH: usize = 64;

type Waiting = (Draft, oneshot::Sender<Record>);

pub(super) struct Signing {
    key: Keypair,
    /// The time of the last version.
    stamped: AtomicU64,
    queue: mpsc::Sender<Waiting>,
    waiting: Mutex<Option<mpsc::Receiver<Waiting>>>,
}

impl Signing {
    pub(super) fn new(key: Keypair) -> Self {
        let (queue, waiting) = mpsc::channel(4 * BATCH);
        Self { key, stamped: AtomicU64::new(0), queue, waiting: Mutex::new(Some(waiting)) }
    }
}

impl Peer {
    /// A version above every one that this node has made, and above `above`.
    pub fn stamp(&self, above: Option<Version>) -> Version {
        let least = above.map_or(0, |version| version.time().0.saturating_add(1)).max(self.session.now().0);
        let next = |last: u64| least.max(last.saturating_add(1));
        let last =
            self.calls.signing.stamped.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| Some(next(last)));
        Version::new(WorldTime(next(last.unwrap_or(0))), self.id().short())
    }

    /// Whether a version is this node's own, and no later than the last that it made.
    pub(super) fn has_stamped(&self, version: Version) -> bool {
        version.writer() == self.id().short() && version.time().0 <= self.calls.signing.stamped.load(Ordering::Relaxed)
    }

    /// Signs a draft as it stands, with no check of the rules.
    pub async fn sign(&self, draft: Draft) -> Result<Record> {
        let ((reply, signed), stopped) = (oneshot::channel(), || Error::Unavailable("this node has stopped".into()));
        self.calls.signing.queue.send((draft, reply)).await.map_err(|_| stopped())?;
        signed.await.map_err(|_| stopped())
    }

    pub(super) async fn sign_batches(self: Arc<Self>) {
        let Some(mut waiting) = self.calls.signing.waiting.lock().take() else { return };
        let mut batch = Vec::new();
        while waiting.recv_many(&mut batch, BATCH).await > 0 {
            // The tasks that were woken along with the first writer get to add theirs.
            tokio::task::yield_now().await;
            while batch.len() < BATCH
                && let Ok(next) = waiting.try_recv()
            {
                batch.push(next);
            }
            let (drafts, writers): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            let records = Signer::node(
                self.session.endpoint.world_key(),
                self.calls.signing.key.clone(),
                self.session.certificate(),
            )
            .sign(drafts);
            records.iter().take(1).for_each(|record| self.verifier.vouch(record));
            writers.into_iter().zip(records).for_each(|(writer, record)| _ = writer.send(record));
        }
    }
}
