//! Transactions on their way to the directory. Those that wait together share a call.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::{Error, Result, status, wire};
use prost::Message;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::spreader::Spreader;

/// Transactions, and their bytes, in one call to the directory.
const BATCH: usize = 128;
const BATCH_BYTES: usize = 512 << 10;
const CALLS: usize = 8;
/// More than this would fill a home's uplink for long enough to spoil the ping.
const HEAVY: usize = 20 << 10;

struct Waiting {
    transaction: wire::Transaction,
    deadline: Instant,
    reply: oneshot::Sender<Result<wire::CommitReply>>,
}

pub(super) struct Commits {
    session: Arc<Session>,
    spreader: Arc<Spreader>,
    queue: mpsc::Sender<Waiting>,
}

impl Commits {
    pub(super) fn start(session: Arc<Session>, spreader: Arc<Spreader>) -> Arc<Self> {
        let (queue, waiting) = mpsc::channel(4 * BATCH);
        let commits = Arc::new(Self { session, spreader, queue });
        commits.session.tasks().spawn(commits.clone().send_commits(waiting));
        commits
    }

    /// Repeats a transaction, which its id makes safe, until it has a verdict.
    pub(super) async fn submit(&self, transaction: &wire::Transaction, deadline: Instant) -> Result<wire::CommitReply> {
        let (mut uncertain, stopped) = (false, || Error::OutcomeUnknown("this node has stopped".into()));
        loop {
            let (reply, answer) = oneshot::channel();
            let queued =
                timeout_at(deadline, self.queue.send(Waiting { transaction: transaction.clone(), deadline, reply }))
                    .await;
            let failure = match queued {
                Err(_) => {
                    Error::Unavailable("the directory is too slow for the transactions that are already waiting".into())
                }
                Ok(_) => match answer.await.unwrap_or_else(|_| Err(stopped())) {
                    Ok(reply) => return Ok(reply),
                    Err(failure) => failure,
                },
            };
            uncertain |= failure.may_have_changed();
            let passing = matches!(failure, Error::Unavailable(_) | Error::OutcomeUnknown(_))
                || (uncertain && matches!(failure, Error::RateLimited(_)));
            if !passing || Instant::now() >= deadline || self.session.tasks().is_cancelled() {
                return Err(if uncertain { Error::OutcomeUnknown(failure.to_string()) } else { failure });
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    async fn send_commits(self: Arc<Self>, mut waiting: mpsc::Receiver<Waiting>) {
        let calls = Arc::new(Semaphore::new(CALLS));
        while let Ok(permit) = calls.clone().acquire_owned().await
            && let Some(first) = waiting.recv().await
        {
            tokio::task::yield_now().await;
            let (mut bytes, mut batch) = (first.transaction.encoded_len(), vec![first]);
            while batch.len() < BATCH
                && bytes < BATCH_BYTES
                && let Ok(next) = waiting.try_recv()
            {
                bytes += next.transaction.encoded_len();
                batch.push(next);
            }
            let commits = self.clone();
            self.session.tasks().spawn(async move {
                commits.send_batch(batch).await;
                drop(permit);
            });
        }
    }

    async fn send_batch(&self, batch: Vec<Waiting>) {
        let patience = batch
            .iter()
            .map(|waiting| waiting.deadline)
            .min()
            .map(|deadline| deadline - Instant::now())
            .unwrap_or_default();
        let (transactions, callers): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|waiting| (waiting.transaction, waiting.reply)).unzip();
        let request = wire::CommitRequests { transactions, spread: self.spreader.take_spread() };
        let lane = if request.encoded_len() > HEAVY { Lane::Bulk } else { Lane::Play };
        let attempts = AtomicUsize::new(0);
        let call = |mut client: DirectoryClient<_>| {
            attempts.fetch_add(1, Ordering::Relaxed);
            let request = request.clone();
            async move { client.commit(request).await }
        };
        let replies = match self.session.directory.change(lane, patience, call).await {
            Ok(replies) => replies.replies.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); callers.len()],
        };
        for (caller, reply) in callers.into_iter().zip(replies) {
            // A limit turns a transaction away before the directory looks for an earlier attempt's receipt.
            let limited = reply
                .as_ref()
                .ok()
                .and_then(|reply| reply.refusal.clone())
                .map(status::from_refusal)
                .filter(|error| matches!(error, Error::RateLimited(_)));
            let _ = caller.send(match limited {
                Some(error) if attempts.load(Ordering::Relaxed) > 1 => Err(Error::OutcomeUnknown(error.to_string())),
                Some(error) => Err(error),
                None => reply,
            });
        }
    }
}
