//! Versions and signatures for this node's writes. Writes that wait together are signed once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use amphora_net::Session;
use amphora_proto::{Draft, Error, Keypair, Record, Result, Signer, Version, VersionParts, WorldTime};
use tokio::sync::{mpsc, oneshot};

use crate::records::Checker;

/// Each doubling halves the cost of signatures, and adds 32 bytes to every record.
const BATCH: usize = 64;

type Waiting = (Draft, oneshot::Sender<Record>);

/// Stamps and signs this node's writes.
pub struct Signing {
    session: Arc<Session>,
    /// The time of the last version.
    stamped: AtomicU64,
    queue: mpsc::Sender<Waiting>,
}

impl Signing {
    pub(super) fn start(session: Arc<Session>, checker: Arc<Checker>, key: Keypair) -> Self {
        let (queue, waiting) = mpsc::channel(4 * BATCH);
        session.tasks().spawn(sign_batches(session.clone(), checker, key, waiting));
        Self { session, stamped: AtomicU64::new(0), queue }
    }

    /// A version above every one that this node has made, and above `above`.
    pub fn stamp(&self, above: Option<Version>) -> Version {
        let least = above.map_or(0, |version| version.time().0.saturating_add(1)).max(self.session.now().0);
        let next = |last: u64| least.max(last.saturating_add(1));
        let last = self.stamped.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| Some(next(last)));
        Version::new(WorldTime(next(last.unwrap_or(0))), self.session.id().short())
    }

    /// Whether a version is this node's own, and no later than the last that it made.
    pub(super) fn has_stamped(&self, version: Version) -> bool {
        version.writer() == self.session.id().short() && version.time().0 <= self.stamped.load(Ordering::Relaxed)
    }

    /// Signs a draft as it stands, with no check of the rules.
    pub async fn sign(&self, draft: Draft) -> Result<Record> {
        let ((reply, signed), stopped) = (oneshot::channel(), || Error::Unavailable("this node has stopped".into()));
        self.queue.send((draft, reply)).await.map_err(|_| stopped())?;
        signed.await.map_err(|_| stopped())
    }
}

async fn sign_batches(
    session: Arc<Session>,
    checker: Arc<Checker>,
    key: Keypair,
    mut waiting: mpsc::Receiver<Waiting>,
) {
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
        let records = Signer::node(session.endpoint.world_key(), key.clone(), session.certificate()).sign(drafts);
        records.iter().take(1).for_each(|record| checker.vouch(record));
        writers.into_iter().zip(records).for_each(|(writer, record)| _ = writer.send(record));
    }
}
