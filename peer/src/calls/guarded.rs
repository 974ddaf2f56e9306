//! Transactions and safe reads, which go to the directory, and spreading what it countersigns.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::wire::write::Action;
use amphora_proto::{Error, Name, Record, Result, Version, WorldTime, status, wire};
use futures::future::join_all;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::delivery::{Terms, deliver};
use super::floors::Floor;
use crate::{Peer, WriteMode};

/// Transactions, and their bytes, in one call to the directory.
const BATCH: usize = 128;
const BATCH_BYTES: usize = 512 << 10;
const CALLS: usize = 8;
const SPREADING: Duration = Duration::from_secs(5);
/// How long word of a finished spread waits for a commit to travel with.
const CONFIRMATION: Duration = Duration::from_millis(250);
const UNCONFIRMED: usize = 16_384;
/// More than this, to the directory or to each holder, would fill a home's uplink for long enough to spoil the ping.
const HEAVY_COMMIT: usize = 20 << 10;
const HEAVY_SPREAD: usize = 4 << 10;

fn lane_for(bytes: usize, heavy: usize) -> Lane {
    if bytes > heavy { Lane::Bulk } else { Lane::Play }
}

struct Waiting {
    transaction: wire::Transaction,
    deadline: Instant,
    reply: oneshot::Sender<Result<wire::CommitReply>>,
}

pub(super) struct Commits {
    queue: mpsc::Sender<Waiting>,
    waiting: Mutex<Option<mpsc::Receiver<Waiting>>>,
    /// The times of versions that have been spread, which the directory has yet to hear.
    spread: Mutex<Vec<u64>>,
    has_spread: Notify,
}

impl Commits {
    pub(super) fn new() -> Self {
        let (queue, waiting) = mpsc::channel(4 * BATCH);
        Self { queue, waiting: Mutex::new(Some(waiting)), spread: Mutex::default(), has_spread: Notify::new() }
    }
}

impl Peer {
    /// Commits a transaction. Returns the header of each object that it changed.
    pub async fn commit(
        self: &Arc<Self>,
        mut transaction: wire::Transaction,
        deadline: Instant,
    ) -> Result<Vec<Record>> {
        self.be_in_touch(deadline).await?;
        self.pace(transaction.writes.len())?;
        transaction.home = self.group().map(|group| group.home());
        let reply = self.submit(&transaction, deadline).await?;
        if let Some(refusal) = reply.refusal {
            return Err(status::from_refusal(refusal));
        }
        let lane = lane_for(transaction.encoded_len(), HEAVY_SPREAD);
        let contents: HashMap<_, _> = transaction
            .writes
            .into_iter()
            .filter_map(|write| {
                if let Some(Action::Put(value)) = write.action { Some((write.name, value.content)) } else { None }
            })
            .collect();
        let mut records = Vec::with_capacity(reply.records.len());
        for header in reply.records {
            let record = self
                .verify_countersigned(header)
                .map_err(|error| Error::OutcomeUnknown(format!("the directory's receipt is bad: {error}")))?;
            self.calls.floors.lock().note(&record);
            // A repeat may have encrypted or segmented its values afresh; a super-peer spreads those.
            let whole = wire::Record { content: contents.get(record.name().as_key()).cloned(), ..record.to_wire() };
            if let Ok(whole) = self.verify_countersigned(whole)
                && self.calls.deliveries.available_permits() > 0
            {
                // The first poll sends it, so that this node's next call finds it at the holders.
                let mut spreading = Box::pin(self.clone().spread(whole, lane));
                if futures::poll!(&mut spreading).is_pending() {
                    self.tasks().spawn(spreading);
                }
            }
            records.push(record);
        }
        Ok(records)
    }

    /// The directory's clock is the world's, so none of its versions is from the future.
    fn verify_countersigned(&self, record: wire::Record) -> Result<Record> {
        let verified = self.verifier.verify(record, &self.session.world(), WorldTime::NEVER);
        Ok(verified.inspect(|record| self.session.note_reign(record))?)
    }

    /// Repeats a transaction, which its id makes safe, until it has a verdict.
    async fn submit(&self, transaction: &wire::Transaction, deadline: Instant) -> Result<wire::CommitReply> {
        let (mut uncertain, stopped) = (false, || Error::OutcomeUnknown("this node has stopped".into()));
        loop {
            let (reply, answer) = oneshot::channel();
            let queued = timeout_at(
                deadline,
                self.calls.commits.queue.send(Waiting { transaction: transaction.clone(), deadline, reply }),
            )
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
            if !passing || Instant::now() >= deadline || self.tasks().is_cancelled() {
                return Err(if uncertain { Error::OutcomeUnknown(failure.to_string()) } else { failure });
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    pub(super) async fn send_commits(self: Arc<Self>) {
        let Some(mut waiting) = self.calls.commits.waiting.lock().take() else { return };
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
            self.spawn(|peer| async move {
                peer.send_batch(batch).await;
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
        let (request, attempts) = (
            wire::CommitRequests { transactions, spread: std::mem::take(&mut self.calls.commits.spread.lock()) },
            AtomicUsize::new(0),
        );
        let call = |mut client: DirectoryClient<_>| {
            attempts.fetch_add(1, Ordering::Relaxed);
            let request = request.clone();
            async move { client.commit(request).await }
        };
        let replies =
            match self.session.directory.change(lane_for(request.encoded_len(), HEAVY_COMMIT), patience, call).await {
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

    /// A linearizable read.
    pub(crate) async fn read_guarded(&self, name: &Name, deadline: Instant) -> Result<Option<Record>> {
        self.be_in_touch(deadline).await?;
        let call =
            |mut client: DirectoryClient<_>| async move { client.read(wire::ReadRequest { name: name.key() }).await };
        let reply = self.session.directory.ask(deadline - Instant::now(), call).await?;
        let record = reply.record.map(|record| self.verify_countersigned(record)).transpose()?;
        let mut floors = self.calls.floors.lock();
        match &record {
            Some(record) => floors.note(record),
            None => {
                let version = Version::new(WorldTime(reply.time), u64::MAX);
                floors.raise(name, Floor { version, ends: WorldTime(0), reign: Some(reply.reign) })
            }
        }
        Ok(record)
    }

    async fn spread(self: Arc<Self>, record: Record, lane: Lane) {
        let time = record.version().time().0;
        if deliver(&self, record, Terms { lane, ..WriteMode::Safe.into() }, Instant::now() + SPREADING).await.is_ok() {
            let mut spread = self.calls.commits.spread.lock();
            if spread.len() < UNCONFIRMED {
                spread.push(time);
            }
            self.calls.commits.has_spread.notify_one();
        }
    }

    pub(super) async fn confirm_spreads(self: Arc<Self>) {
        loop {
            self.calls.commits.has_spread.notified().await;
            sleep(CONFIRMATION).await;
            let spread = std::mem::take(&mut *self.calls.commits.spread.lock());
            if !spread.is_empty() {
                // If this is lost, a super-peer spreads them again.
                let _ = self.session.report(wire::ReportRequest { spread, ..Default::default() }).await;
            }
        }
    }

    /// Spreads the records of writers that died before they could.
    pub(super) async fn spread_for_others(self: Arc<Self>, mut unspread: mpsc::Receiver<Vec<wire::Record>>) {
        while let Some(records) = unspread.recv().await {
            let lane = lane_for(records.iter().map(Message::encoded_len).sum(), HEAVY_SPREAD);
            join_all(
                records
                    .into_iter()
                    .filter_map(|record| self.verify_countersigned(record).ok())
                    .map(|record| self.clone().spread(record, lane)),
            )
            .await;
        }
    }
}
