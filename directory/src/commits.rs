//! Transactions on their way into the log. Those that wait together share an entry, a sync and
//! a signature.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::command::Action;
use amphora_proto::{Certificate, Error, NodeId, Record, Result, Signer, status, wire};
use prost::Message;
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::member::Member;
use crate::transactions;

pub(crate) const WAITING: usize = 4096;
const ENTRY_BYTES: usize = 256 << 10;
/// Entries under way at once. More would cost more syncs.
const IN_FLIGHT: usize = 2;
/// Where members are far apart, entries mostly wait for the network. Up to this many more then go, this far apart.
const FURTHER: usize = 30;
const PACE: Duration = Duration::from_millis(10);

pub(crate) type Waiting = (wire::Commit, oneshot::Sender<Result<wire::CommitReply>>);

impl Member {
    /// Commits a transaction. A refusal is in the reply; an error means that it may be repeated.
    pub(crate) async fn commit(
        &self,
        transaction: wire::Transaction,
        caller: &Certificate,
    ) -> Result<wire::CommitReply> {
        let (rate, (reply, answer)) = (self.world()?.settings.write_rate, oneshot::channel());
        let queued = transactions::check_size(&transaction).and_then(|()| {
            self.rates.lock().admit(&caller.player, transaction.writes.len(), rate, self.now())?;
            let caller = wire::Certificate {
                key: caller.key.to_bytes(),
                player: caller.player.clone(),
                role: caller.role.into(),
                ..Default::default()
            };
            let full = |_| Error::RateLimited(format!("the directory has {WAITING} transactions waiting"));
            self.commits
                .try_send((
                    wire::Commit {
                        transaction: Some(transaction),
                        caller: Some(caller),
                        deposited: true,
                        counted: true,
                    },
                    reply,
                ))
                .map_err(full)
        });
        match queued {
            Ok(()) => answer.await.map_err(|_| Error::OutcomeUnknown("the member has stopped".into()))?,
            Err(refusal) => Ok(wire::CommitReply { refusal: Some(status::to_refusal(&refusal)), ..Default::default() }),
        }
    }

    async fn commit_together(&self, commits: Vec<wire::Commit>) -> Result<Vec<wire::CommitReply>> {
        let writer =
            |commit: &wire::Commit| NodeId::from_slice(commit.caller.as_ref().map_or(&[][..], |caller| &caller.key));
        let writers = commits.iter().map(writer).collect::<Result<Vec<_>>>()?;
        let outcomes = self.propose_patiently(Action::Commits(wire::Commits { commits })).await?;
        let draft = |header: &bytes::Bytes| {
            transactions::draft(wire::Header::decode(header.clone()).map_err(|_| Error::malformed("a header"))?, None)
        };
        let drafts = outcomes.iter().flat_map(|outcome| &outcome.headers).map(draft).collect::<Result<_>>()?;
        let mut records = Signer::world(self.key.clone()).sign(drafts).into_iter();
        let mut spreading = self.spreading.lock();
        let reply = |(outcome, writer): (wire::Outcome, NodeId)| {
            let records: Vec<_> = records.by_ref().take(outcome.headers.len()).collect();
            records
                .iter()
                .filter(|_| !outcome.repeat)
                .for_each(|record| spreading.expect(record.version().time().0, writer));
            let records = records.iter().map(Record::to_wire).collect();
            wire::CommitReply { records, refusal: outcome.refusal, repeat: outcome.repeat }
        };
        Ok(outcomes.into_iter().zip(writers).map(reply).collect())
    }
}

pub(crate) async fn run(member: Arc<Member>, mut waiting: mpsc::Receiver<Waiting>) {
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
        let committer = member.clone();
        member.endpoint.tasks().spawn(async move {
            match committer.commit_together(commits).await {
                Ok(replies) => callers.into_iter().zip(replies).for_each(|(caller, reply)| _ = caller.send(Ok(reply))),
                Err(error) => callers.into_iter().for_each(|caller| _ = caller.send(Err(error.clone()))),
            }
            drop(permit);
        });
    }
}
