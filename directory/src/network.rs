//! Raft's messages between members. Each carries world time, so every member has the leader's.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::{Caller, Endpoint, Lane, within};
use amphora_proto::wire::raft_client::RaftClient;
use amphora_proto::wire::raft_server;
use amphora_proto::{Error, NodeId, Role, WorldTime, status, wire};
use openraft::error::{InstallSnapshotError, PayloadTooLarge, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse, VoteRequest,
    VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory, Vote};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, oneshot};
use tonic::{Request, Response, Status};

use crate::pipeline::Pipeline;
use crate::raft::{Entry, LogId, Raft, Seat, Types};

/// A connection that has carried no reply for this long is made afresh.
const STALLED: Duration = Duration::from_secs(4);

#[derive(Serialize, Deserialize)]
enum Call {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    Snapshot(InstallSnapshotRequest<Types>),
}

fn pack(endpoint: &Endpoint, body: &impl Serialize) -> Result<wire::RaftMessage, Error> {
    let body = postcard::to_stdvec(body).map_err(|error| Error::Local(error.to_string()))?;
    let clock = endpoint.clock();
    Ok(wire::RaftMessage { body: body.into(), time: if clock.is_set() { clock.now().0 } else { 0 } })
}

fn unpack<T: DeserializeOwned>(endpoint: &Endpoint, message: &wire::RaftMessage) -> Result<T, Error> {
    if message.time != 0 {
        endpoint.clock().advance(WorldTime(message.time));
    }
    postcard::from_bytes(&message.body).map_err(|_| Error::malformed("a Raft message"))
}

type Sent<T, E = openraft::error::Infallible> = Result<T, RPCError<u64, Seat, RaftError<u64, E>>>;

async fn deliver<T: DeserializeOwned>(
    endpoint: &Endpoint,
    member: NodeId,
    call: Call,
    ttl: Duration,
) -> Result<T, Error> {
    let mut client = RaftClient::new(endpoint.channel(member, Lane::Play).await?);
    unpack(endpoint, &within(ttl, client.deliver(pack(endpoint, &call)?)).await?)
}

pub(crate) struct Network {
    pub(crate) endpoint: Endpoint,
    /// Entries, once they are in this member's log.
    pub(crate) appended: broadcast::Sender<Arc<[Entry]>>,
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
            replicates: false,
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
        if self.working.elapsed() > STALLED {
            self.working = Instant::now();
            self.endpoint.disconnect(self.member).await;
        }
    }

    #[expect(clippy::result_large_err, reason = "the error is openraft's")]
    fn take<T, E: std::error::Error>(&mut self, reply: Result<Result<T, RaftError<u64, E>>, Error>) -> Sent<T, E> {
        let reply = reply.map_err(|error| Unreachable::new(&error))?;
        self.working = Instant::now();
        Ok(reply.map_err(|error| RemoteError::new(self.member.short(), error))?)
    }

    async fn send<T: DeserializeOwned, E: std::error::Error + DeserializeOwned>(
        &mut self,
        call: Call,
        option: RPCOption,
    ) -> Sent<T, E> {
        self.replace_if_stalled().await;
        let reply = deliver(&self.endpoint, self.member, call, option.hard_ttl()).await;
        self.take(reply)
    }

    fn take_appended(&mut self) {
        while let Ok(entries) = self.appended.try_recv() {
            self.pipeline.note(&entries);
        }
    }

    fn send_ahead(&mut self, Terms { vote, leader_commit, ttl }: Terms) {
        self.take_appended();
        self.pipeline.launch(&vote, |previous, entries| {
            let request = AppendEntriesRequest { vote, prev_log_id: Some(previous), leader_commit, entries };
            let (endpoint, member, (taken, reply)) = (self.endpoint.clone(), self.member, oneshot::channel());
            self.endpoint.tasks().spawn(async move {
                let reply: Result<Result<AppendEntriesResponse<u64>, RaftError<u64>>, _> =
                    deliver(&endpoint, member, Call::Append(request), ttl).await;
                let _ = taken.send(matches!(reply, Ok(Ok(AppendEntriesResponse::Success))));
            });
            reply
        });
    }

    /// Answers from what has gone ahead. If any of that failed, the request itself goes and finds out why.
    async fn replicate(
        &mut self,
        request: AppendEntriesRequest<Types>,
        ttl: Duration,
    ) -> Sent<AppendEntriesResponse<u64>> {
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
        self.pipeline.restart(last.or(previous));
        self.replace_if_stalled().await;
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
        let (entries, ttl) = (request.entries.len() as u64, option.hard_ttl());
        self.replicates |= entries > 0;
        // Left to its own deadline, openraft would offer a slow link the same batch for ever.
        let sent = match tokio::time::timeout(ttl.mul_f32(0.95), self.replicate(request, ttl)).await {
            Ok(sent) => sent,
            Err(_) if entries > 1 => Err(PayloadTooLarge::new_entries_hint(entries / 2).into()),
            Err(late) => Err(Unreachable::new(&late).into()),
        };
        if !matches!(sent, Ok(AppendEntriesResponse::Success | AppendEntriesResponse::PartialSuccess(_))) {
            self.pipeline.restart(None);
        }
        sent
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        option: RPCOption,
    ) -> Sent<InstallSnapshotResponse<u64>, InstallSnapshotError> {
        self.send(Call::Snapshot(request), option).await
    }

    async fn vote(&mut self, request: VoteRequest<u64>, option: RPCOption) -> Sent<VoteResponse<u64>> {
        self.send(Call::Vote(request), option).await
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(Duration::from_millis(200)))
    }
}

pub(crate) struct RaftService {
    pub(crate) raft: Raft,
    pub(crate) endpoint: Endpoint,
}

#[tonic::async_trait]
impl raft_server::Raft for RaftService {
    async fn deliver(&self, request: Request<wire::RaftMessage>) -> Result<Response<wire::RaftMessage>, Status> {
        let serve = async {
            if Caller::of(&request)?.certificate()?.role != Role::Directory {
                return Err(Error::Forbidden("only a member of the directory takes part in Raft".into()));
            }
            match unpack(&self.endpoint, request.get_ref())? {
                Call::Append(request) => pack(&self.endpoint, &self.raft.append_entries(request).await),
                Call::Vote(request) => pack(&self.endpoint, &self.raft.vote(request).await),
                Call::Snapshot(request) => pack(&self.endpoint, &self.raft.install_snapshot(request).await),
            }
        };
        serve.await.map(Response::new).map_err(status::to_status)
    }
}
