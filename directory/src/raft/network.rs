//! The way from a leader or a candidate to each other member, as openraft sees it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use amphora_net::Endpoint;
use amphora_proto::{Error, NodeId};
use futures::future::join;
use openraft::error::{Fatal, RPCError, RaftError, RemoteError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse};
use openraft::{RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use prost::Message;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, oneshot};

use crate::raft::compaction::Laggards;
use crate::raft::freight::{Appended, Freight};
use crate::raft::log::INSTALL;
use crate::raft::messages::{Call, deliver, haul};
use crate::raft::pipeline::Pipeline;
use crate::raft::snapshot::Piece;
use crate::raft::tail::size;
use crate::raft::types::{Entry, HEARTBEAT, LogId, Seat, Types};
use crate::state::tables::disk;

/// Entries go at once, ahead of the game's packets, if the link is known to carry them in this time. Others go as freight.
const AT_ONCE: Duration = Duration::from_millis(80);
/// What any link carries in time.
const SMALL: usize = 4096;
/// A connection that has carried no reply for this long is made afresh.
const STALLED: Duration = Duration::from_secs(4);

/// A piece of a snapshot fails after this long without progress.
const PIECE: Duration = Duration::from_secs(60);

type Sent<T> = Result<T, RPCError<u64, Seat, RaftError<u64>>>;

pub(crate) struct Network {
    pub(crate) endpoint: Endpoint,
    /// Entries, once they are in this member's log.
    pub(crate) appended: broadcast::Sender<Arc<[Entry]>>,
    pub(crate) laggards: Laggards,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, _: u64, seat: &Seat) -> Link {
        self.endpoint.learn(&seat.contact());
        Link {
            endpoint: self.endpoint.clone(),
            member: seat.contact().id,
            working: Instant::now(),
            appended: self.appended.subscribe(),
            pipeline: Pipeline::new(),
            laggards: self.laggards.clone(),
            replicates: false,
            freight: None,
            overran: false,
        }
    }
}

/// The way to one member. openraft makes a new one for each term.
pub(crate) struct Link {
    endpoint: Endpoint,
    member: NodeId,
    /// The last reply, or the last fresh start.
    working: Instant,
    appended: broadcast::Receiver<Arc<[Entry]>>,
    /// Each reply is whether the follower took the entries.
    pipeline: Pipeline<oneshot::Receiver<bool>>,
    /// Whether it has carried entries. The links that confirm a leader for a read never do.
    replicates: bool,
    freight: Option<Freight>,
    laggards: Laggards,
    /// Whether the last call ran out of time, so that the link may be slower than it was known to be.
    overran: bool,
}

/// What the entries that go ahead of one of openraft's calls share with it.
#[derive(Clone, Copy)]
struct Terms {
    vote: Vote<u64>,
    leader_commit: Option<LogId>,
    ttl: Duration,
}

impl Link {
    async fn replace_if_stalled(&mut self) {
        if self.working.elapsed() > STALLED && !self.laggards.is_installing(self.member.short()) {
            self.working = Instant::now();
            self.endpoint.disconnect(self.member).await;
        }
    }

    #[expect(clippy::result_large_err, reason = "the error is openraft's")]
    fn take<T>(&mut self, reply: Result<Result<T, RaftError<u64>>, Error>) -> Sent<T> {
        let reply = reply.map_err(|error| Unreachable::new(&error))?;
        self.working = Instant::now();
        Ok(reply.map_err(|error| RemoteError::new(self.member.short(), error))?)
    }

    fn take_appended(&mut self) {
        while let Ok(entries) = self.appended.try_recv() {
            self.pipeline.note(&entries);
        }
    }

    fn send_ahead(&mut self, Terms { vote, leader_commit, ttl }: Terms) {
        self.take_appended();
        self.pipeline.launch(&vote, self.endpoint.carries(self.member, AT_ONCE), |previous, entries| {
            let request = AppendEntriesRequest { vote, prev_log_id: Some(previous), leader_commit, entries };
            let (endpoint, member, (taken, reply)) = (self.endpoint.clone(), self.member, oneshot::channel());
            self.endpoint.tasks().spawn(async move {
                let reply: Appended = deliver(&endpoint, member, Call::Append(request), ttl).await;
                let _ = taken.send(matches!(reply, Ok(Ok(AppendEntriesResponse::Success))));
            });
            reply
        });
    }

    async fn await_freight(
        &mut self,
        request: AppendEntriesRequest<Types>,
        ttl: Duration,
    ) -> Sent<AppendEntriesResponse<u64>> {
        let Some(freight) = &mut self.freight else {
            return Ok(AppendEntriesResponse::PartialSuccess(request.prev_log_id));
        };
        let (reply, ended) = freight.answer(&self.endpoint, self.member, request, ttl).await;
        self.freight.take_if(|_| ended);
        self.take_appended();
        self.take(reply)
    }

    /// Sends the log's first entry alone. openraft asserts that a partial success has brought at least that.
    async fn begin(
        &mut self,
        mut request: AppendEntriesRequest<Types>,
        ttl: Duration,
    ) -> Sent<AppendEntriesResponse<u64>> {
        request.entries.truncate(1);
        let first = request.entries.first().map(|entry| entry.log_id);
        let reply = deliver(&self.endpoint, self.member, Call::Append(request), ttl).await;
        self.take(reply).map(|reply| match reply {
            AppendEntriesResponse::Success => AppendEntriesResponse::PartialSuccess(first),
            other => other,
        })
    }

    /// openraft sends no heartbeat beside a snapshot. The follower would call an election, and the snapshot begin again.
    async fn send_snapshot(
        &mut self,
        vote: Vote<u64>,
        snapshot: Snapshot<Types>,
    ) -> Result<SnapshotResponse<u64>, Error> {
        let (endpoint, member, installing) = (self.endpoint.clone(), self.member, AtomicBool::new(false));
        // Nothing is read for a member that is not there.
        self.replace_if_stalled().await;
        let _ = beat(&endpoint, member, vote).await?;
        self.working = Instant::now();
        let index = snapshot.meta.last_log_id.map_or(0, |id| id.index);
        let mut sent = pin!(send_pieces(&endpoint, member, vote, snapshot, &installing));
        loop {
            self.laggards.note_snapshot(member.short(), index, installing.load(Ordering::Relaxed));
            let beaten = tokio::select! {
                biased;
                reply = &mut sent => {
                    self.laggards.note_snapshot(member.short(), index, false);
                    return reply;
                }
                (beaten, ()) = join(beat(&endpoint, member, vote), tokio::time::sleep(HEARTBEAT)) => beaten,
            };
            // If the follower has gone, this ends the connection, and with it the piece.
            if self.take(beaten).is_err() {
                self.replace_if_stalled().await;
            }
        }
    }

    /// Answers from what has gone ahead. If any of that failed, the request itself goes and finds out why.
    async fn replicate(
        &mut self,
        request: AppendEntriesRequest<Types>,
        ttl: Duration,
    ) -> Sent<AppendEntriesResponse<u64>> {
        // A heartbeat between two calls leaves the freight alone.
        self.freight.take_if(|freight| !request.entries.is_empty() && !freight.serves(&request));
        if self.freight.is_some() && !request.entries.is_empty() {
            self.replace_if_stalled().await;
            return self.await_freight(request, ttl).await;
        }
        let terms = Terms { vote: request.vote, leader_commit: request.leader_commit, ttl };
        let (previous, last) = (request.prev_log_id, request.entries.last().map(|entry| entry.log_id));
        self.pipeline.forget(previous);
        while self.pipeline.is_past(previous) {
            self.send_ahead(terms);
            if let Some(answer) = self.pipeline.answer(previous, last) {
                self.working = Instant::now();
                return Ok(answer);
            }
            let Some(due) = self.pipeline.due() else { break };
            tokio::select! {
                biased;
                taken = due => if taken == Ok(true) { self.pipeline.land() } else { break },
                entries = next(&mut self.appended) => self.pipeline.note(&entries),
            }
        }
        self.replace_if_stalled().await;
        let room = if self.overran { SMALL } else { self.endpoint.carries(self.member, AT_ONCE) };
        if request.entries.iter().map(size).sum::<usize>() > room {
            self.pipeline.restart(None);
            if previous.is_none() {
                return self.begin(request, ttl).await;
            }
            self.freight = Some(Freight::send(&self.endpoint, self.member, request.clone()));
            return self.await_freight(request, ttl).await;
        }
        self.pipeline.restart(last.or(previous));
        let endpoint = self.endpoint.clone();
        let mut reply = pin!(deliver(&endpoint, self.member, Call::Append(request), ttl));
        // Entries sent in the same instant as the request's own could overtake them, so those wait for the next append.
        match last {
            None if self.replicates => self.send_ahead(terms),
            _ => self.take_appended(),
        }
        loop {
            tokio::select! {
                biased;
                reply = &mut reply => return self.take(reply),
                entries = next(&mut self.appended), if self.replicates => {
                    self.pipeline.note(&entries);
                    self.send_ahead(terms);
                }
            }
        }
    }
}

async fn send_pieces(
    endpoint: &Endpoint,
    member: NodeId,
    vote: Vote<u64>,
    snapshot: Snapshot<Types>,
    installing: &AtomicBool,
) -> Result<SnapshotResponse<u64>, Error> {
    let (meta, mut pages, mut number) = (snapshot.meta, snapshot.snapshot, 0);
    loop {
        let page;
        (page, pages) = endpoint.tasks().blocking(move || (pages.next(), pages)).await?;
        let page = page.map_err(disk)?.encode_to_vec();
        let is_last = page.is_empty();
        installing.store(is_last, Ordering::Relaxed);
        let call = Call::Snapshot(Piece { vote, meta: meta.clone(), number, page });
        let reply: SnapshotResponse<u64> = haul(endpoint, member, call, if is_last { INSTALL } else { PIECE }).await?;
        if is_last || reply.vote > vote {
            return Ok(reply);
        }
        number += 1;
    }
}

async fn beat(endpoint: &Endpoint, member: NodeId, vote: Vote<u64>) -> Appended {
    let heartbeat = AppendEntriesRequest { vote, prev_log_id: None, leader_commit: None, entries: Vec::new() };
    deliver(endpoint, member, Call::Append(heartbeat), HEARTBEAT).await
}

/// The next entries to be appended. Any that are missed are left to openraft.
async fn next(appended: &mut broadcast::Receiver<Arc<[Entry]>>) -> Arc<[Entry]> {
    loop {
        match appended.recv().await {
            Ok(entries) => return entries,
            Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Sent<AppendEntriesResponse<u64>> {
        let ttl = option.hard_ttl();
        let laden = !request.entries.is_empty();
        self.replicates |= laden;
        // Just inside openraft's own deadline, at which it would drop this call with the pipeline as it stands.
        let sent = tokio::time::timeout(ttl.mul_f32(0.95), self.replicate(request, ttl)).await;
        self.overran = sent.is_err() || (self.overran && !laden);
        let sent = match sent {
            Ok(sent) => sent,
            Err(late) => Err(Unreachable::new(&late).into()),
        };
        if !matches!(sent, Ok(AppendEntriesResponse::Success | AppendEntriesResponse::PartialSuccess(_))) {
            self.pipeline.restart(None);
        }
        sent
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<u64>,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        self.freight = None;
        tokio::select! {
            sent = self.send_snapshot(vote, snapshot) => Ok(sent.map_err(|error| Unreachable::new(&error))?),
            closed = cancel => Err(closed.into()),
        }
    }

    async fn vote(&mut self, request: VoteRequest<u64>, option: RPCOption) -> Sent<VoteResponse<u64>> {
        self.replace_if_stalled().await;
        let reply = deliver(&self.endpoint, self.member, Call::Vote(request), option.hard_ttl()).await;
        self.take(reply)
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(Duration::from_millis(200)))
    }
}
