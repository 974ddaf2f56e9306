//! Raft's messages between members. Each carries world time, so every member has the leader's.

use std::time::{Duration, Instant};

use amphora_net::{Caller, Endpoint, Lane, within};
use amphora_proto::wire::raft_client::RaftClient;
use amphora_proto::wire::raft_server;
use amphora_proto::{Contact, Error, Role, WorldTime, status, wire};
use openraft::error::{
    InstallSnapshotError, NetworkError, PayloadTooLarge, RPCError, RaftError, RemoteError, Unreachable,
};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse, VoteRequest,
    VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::raft::{Raft, Seat, Types};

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

pub(crate) struct Network {
    pub(crate) endpoint: Endpoint,
    /// Changes whenever the log has grown.
    pub(crate) grown: watch::Receiver<()>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, _: u64, seat: &Seat) -> Link {
        self.endpoint.learn(&seat.contact());
        Link {
            endpoint: self.endpoint.clone(),
            member: seat.contact(),
            working: Instant::now(),
            grown: self.grown.clone(),
            replicates: false,
        }
    }
}

pub(crate) struct Link {
    endpoint: Endpoint,
    member: Contact,
    /// The last reply, or the last fresh start.
    working: Instant,
    grown: watch::Receiver<()>,
    /// Whether it has carried entries. The links that confirm a leader for a read never do.
    replicates: bool,
}

type Sent<T, E = openraft::error::Infallible> = Result<T, RPCError<u64, Seat, RaftError<u64, E>>>;

impl Link {
    async fn send<T: DeserializeOwned, E: std::error::Error + DeserializeOwned>(
        &mut self,
        call: Call,
        option: RPCOption,
    ) -> Sent<T, E> {
        if self.working.elapsed() > STALLED {
            self.working = Instant::now();
            self.endpoint.disconnect(self.member.id).await;
        }
        let exchange = async {
            let mut client = RaftClient::new(self.endpoint.channel(self.member.id, Lane::Play).await?);
            let reply = within(option.hard_ttl(), client.deliver(pack(&self.endpoint, &call)?)).await?;
            unpack::<Result<T, RaftError<u64, E>>>(&self.endpoint, &reply)
        };
        let reply = exchange.await.map_err(|error| Unreachable::new(&error))?;
        self.working = Instant::now();
        Ok(reply.map_err(|error| RemoteError::new(self.member.id.short(), error))?)
    }
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Sent<AppendEntriesResponse<u64>> {
        let (entries, mut grown) = (request.entries.len() as u64, self.grown.clone());
        grown.mark_unchanged();
        self.replicates |= entries > 0;
        // openraft has one call out to a follower at a time, and follows each commit with an empty one.
        // New entries would wait a round trip behind that, and they tell the follower all that it does.
        let gives_way = self.replicates && entries == 0;
        // Left to its own deadline, openraft would offer a slow link the same batch for ever.
        let sent = tokio::select! {
            sent = tokio::time::timeout(option.hard_ttl().mul_f32(0.95), self.send(Call::Append(request), option)) => sent,
            Ok(()) = grown.changed(), if gives_way => {
                return Err(NetworkError::new(&Error::Unavailable("a heartbeat gave way to entries".into())).into());
            }
        };
        match sent {
            Ok(sent) => sent,
            Err(_) if entries > 1 => Err(PayloadTooLarge::new_entries_hint(entries / 2).into()),
            Err(late) => Err(Unreachable::new(&late).into()),
        }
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
