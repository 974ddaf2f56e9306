//! Transactions on their way into the log. Those that wait together share an entry, a sync and
//! a signature.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Tasks;
use amphora_proto::limits::INLINE_BYTES;
use amphora_proto::wire::command::Action;
use amphora_proto::{
    Certificate, Error, Keypair, NodeId, RateLimiter, Record, Refusals, Result, Signer, VersionParts, status, wire,
};
use futures::future;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::leader::broker;
use crate::leader::spreading::Spreading;
use crate::raft::consensus::Consensus;
use crate::state::transactions;

/// Transactions in one call.
const COMMITS: usize = 256;
const WAITING: usize = 4096;
const ENTRY_BYTES: usize = 256 << 10;
/// Entries under way at once. More would cost more syncs.
const IN_FLIGHT: usize = 2;
/// Where members are far apart, entries mostly wait for the network. Up to this many more then go, this far apart.
const FURTHER: usize = 30;
const PACE: Duration = Duration::from_millis(10);

type Waiting = (wire::Commit, oneshot::Sender<Result<wire::CommitReply>>);

pub(crate) struct Committer {
    key: Keypair,
    consensus: Arc<Consensus>,
    spreading: Arc<Mutex<Spreading>>,
    rates: Mutex<RateLimiter>,
    commits: mpsc::Sender<Waiting>,
}

impl Committer {
    pub(super) fn start(
        tasks: &Tasks,
        key: Keypair,
        consensus: Arc<Consensus>,
        spreading: Arc<Mutex<Spreading>>,
    ) -> Arc<Self> {
        let (commits, waiting) = mpsc::channel(WAITING);
        let committer = Arc::new(Self { key, consensus, spreading, rates: Mutex::default(), commits });
        tasks.spawn(committer.clone().run(tasks.clone(), waiting));
        committer
    }

    /// Commits the transactions of one call.
    pub(crate) async fn commit_all(
        &self,
        caller: &Certificate,
        request: wire::CommitRequests,
    ) -> Result<wire::CommitReplies> {
        if request.transactions.len() > COMMITS {
            return Err(Error::TooLarge(format!("a call is past the limit of {COMMITS} transactions")));
        }
        self.spreading.lock().confirm(&request.spread, caller.key);
        let replies = request.transactions.into_iter().map(|transaction| self.commit(transaction, caller));
        Ok(wire::CommitReplies { replies: future::try_join_all(replies).await? })
    }

    /// Commits a transaction. A refusal is in the reply; an error means that it may be repeated.
    async fn commit(&self, mut transaction: wire::Transaction, caller: &Certificate) -> Result<wire::CommitReply> {
        let (world, now, (reply, answer)) = (self.consensus.world()?, self.consensus.now(), oneshot::channel());
        let queued = transactions::check_size(&transaction).and_then(|()| {
            let admit = |writes| self.rates.lock().admit(&caller.player, writes, world.settings.write_rate, now);
            let sent = transaction.writes.len();
            admit(sent)?;
            let loan = broker::take_loan(&mut transaction, caller, (&self.key, &world), now)?;
            if transaction.writes.len() > sent {
                admit(transaction.writes.len() - sent)?;
            }
            let full = |_| Error::RateLimited(format!("the directory has {WAITING} transactions waiting"));
            let commit = wire::Commit {
                transaction: Some(transaction),
                caller: Some(broker::party(caller, loan.is_some())),
                loan,
                ..Default::default()
            };
            self.commits.try_send((commit, reply)).map_err(full)
        });
        match queued {
            Ok(()) => answer.await.map_err(|_| Error::OutcomeUnknown("the member has stopped".into()))?,
            Err(refusal) => Ok(wire::CommitReply { refusal: Some(status::to_refusal(&refusal)), ..Default::default() }),
        }
    }

    async fn run(self: Arc<Self>, tasks: Tasks, mut waiting: mpsc::Receiver<Waiting>) {
        let (usual, further) = (Arc::new(Semaphore::new(IN_FLIGHT)), Arc::new(Semaphore::new(FURTHER)));
        loop {
            let paced = async {
                tokio::time::sleep(PACE).await;
                further.clone().acquire_owned().await
            };
            let permit =
                tokio::select! { biased; permit = usual.clone().acquire_owned() => permit, permit = paced => permit };
            let Some(first) = waiting.recv().await else { return };
            // The rest of the call that brought the first get to join it.
            tokio::task::yield_now().await;
            let mut bytes = first.0.encoded_len();
            let mut batch = vec![first];
            while bytes < ENTRY_BYTES
                && let Ok(next) = waiting.try_recv()
            {
                bytes += next.0.encoded_len();
                batch.push(next);
            }
            let (commits, callers): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            let committer = self.clone();
            tasks.spawn(async move {
                match committer.commit_together(commits).await {
                    Ok(replies) => {
                        callers.into_iter().zip(replies).for_each(|(caller, reply)| _ = caller.send(Ok(reply)))
                    }
                    Err(error) => callers.into_iter().for_each(|caller| _ = caller.send(Err(error.clone()))),
                }
                drop(permit);
            });
        }
    }

    async fn commit_together(&self, commits: Vec<wire::Commit>) -> Result<Vec<wire::CommitReply>> {
        let writer =
            |commit: &wire::Commit| NodeId::from_slice(commit.caller.as_ref().map_or(&[][..], |caller| &caller.key));
        let writers = commits.iter().map(writer).collect::<Result<Vec<_>>>()?;
        let outcomes = self.consensus.propose_patiently(Action::Commits(wire::Commits { commits })).await?;
        let draft = |header: &bytes::Bytes| {
            transactions::draft(wire::Header::decode(header.clone()).map_err(|_| Error::malformed("a header"))?, None)
        };
        let drafts = outcomes.iter().flat_map(|outcome| &outcome.headers).map(draft).collect::<Result<_>>()?;
        let mut records = Signer::world(self.key.clone()).sign(drafts).into_iter();
        let mut spreading = self.spreading.lock();
        let reply = |(outcome, writer): (wire::Outcome, NodeId)| {
            let records: Vec<_> = records.by_ref().take(outcome.headers.len()).collect();
            for record in records.iter().filter(|_| !outcome.repeat) {
                let bytes = record.header().size.min(INLINE_BYTES as u64) as usize;
                spreading.expect(record.version().time().0, writer, bytes);
            }
            let records = records.iter().map(Record::to_wire).collect();
            wire::CommitReply { records, refusal: outcome.refusal, repeat: outcome.repeat }
        };
        Ok(outcomes.into_iter().zip(writers).map(reply).collect())
    }
}
