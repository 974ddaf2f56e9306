//! Raft's messages between members. Each carries world time, so every member has the leader's.

use std::time::Duration;

use amphora_net::{Caller, Endpoint, Lane, Latest, within};
use amphora_proto::wire::raft_client::RaftClient;
use amphora_proto::wire::raft_server;
use amphora_proto::{Error, NodeId, Refusals, Role, WorldTime, status, wire};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::raft::allegiance::would_vote;
use crate::raft::provenance::{Provenance, catches_up};
use crate::raft::snapshot::{Inbox, Piece};
use crate::raft::types::{LogId, Raft, Types};
use crate::state::tables::disk;

/// A message this long is part of a member's catching up. The entries that keep time are far shorter.
const SUBSTANTIAL: usize = 4096;

#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u64>),
    Snapshot(Piece),
    /// Asks whether a member would vote for the sender, whose log ends so, and whether it runs on a copy.
    Sound(Option<LogId>),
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

pub(crate) async fn deliver<T: DeserializeOwned>(
    endpoint: &Endpoint,
    member: NodeId,
    call: Call,
    ttl: Duration,
) -> Result<T, Error> {
    let mut client = RaftClient::new(endpoint.channel(member, Lane::Play).await?);
    unpack(endpoint, &within(ttl, client.deliver(pack(endpoint, &call)?)).await?)
}

/// Sends a large message at the pace that the game leaves. It fails only after `patience` without progress.
pub(crate) async fn haul<T: DeserializeOwned>(
    endpoint: &Endpoint,
    member: NodeId,
    call: Call,
    patience: Duration,
) -> Result<T, Error> {
    let channel = endpoint.channel(member, Lane::Bulk).await?;
    let (progress, mut client) = (channel.progress(), RaftClient::new(channel));
    let reply = progress.while_moving(patience, client.deliver(pack(endpoint, &call)?)).await;
    let reply = reply.ok_or_else(|| Error::OutcomeUnknown(format!("no progress for {patience:.1?}")))?;
    unpack(endpoint, reply.map_err(status::from_status)?.get_ref())
}

pub(crate) struct RaftService {
    pub(crate) raft: Raft,
    pub(crate) endpoint: Endpoint,
    pub(crate) inbox: Inbox,
    pub(crate) provenance: Provenance,
    /// Told whenever a good part of the log or of a snapshot has come.
    pub(crate) fed: watch::Sender<()>,
    /// Set when this member has been found to run on a copy from before the others joined.
    pub(crate) outdated: watch::Sender<bool>,
}

impl RaftService {
    /// Keeps a piece of a snapshot, and installs the whole with the last.
    async fn take(&self, piece: Piece) -> Result<SnapshotResponse<u64>, Error> {
        let vote = piece.vote;
        let Some(snapshot) = self.inbox.take(piece).await.map_err(disk)? else {
            return Ok(SnapshotResponse::new(self.raft.metrics().peek(|metrics| metrics.vote)));
        };
        let mut installed = std::pin::pin!(self.raft.install_full_snapshot(vote, snapshot));
        loop {
            match tokio::time::timeout(Duration::from_secs(1), &mut installed).await {
                Ok(installed) => return installed.map_err(|error| disk(error.into())),
                Err(_) => self.fed.send_replace(()),
            }
        }
    }

    /// A member that believes itself alone has elected itself. If another leads it all the same, their logs have parted.
    async fn refuse_if_alone(&self, term: u64) -> Result<(), Error> {
        let (own, members) = self.raft.metrics().peek(|metrics| (metrics.id, metrics.membership_config.clone()));
        let alone = members.nodes().map(|(id, _)| *id).eq([own]);
        // A leader that has just removed itself may still be heard, in the term in which it did so.
        let parted = alone && members.log_id().is_some_and(|changed| changed.leader_id.term < term);
        if !parted {
            return Ok(());
        }
        self.outdated.send_replace(true);
        let _ = self.raft.shutdown().await;
        Err(Error::Unavailable("this member's folder is from before the others joined".into()))
    }
}

#[tonic::async_trait]
impl raft_server::Raft for RaftService {
    async fn deliver(&self, request: Request<wire::RaftMessage>) -> Result<Response<wire::RaftMessage>, Status> {
        let serve = async {
            if Caller::of(&request)?.certificate()?.role != Role::Directory {
                return Err(Error::Forbidden("only a member of the directory takes part in Raft".into()));
            }
            self.fed.send_if_modified(|()| request.get_ref().body.len() >= SUBSTANTIAL);
            let call = unpack(&self.endpoint, request.get_ref())?;
            if let Call::Append(AppendEntriesRequest { vote, .. }) | Call::Snapshot(Piece { vote, .. }) = &call {
                self.refuse_if_alone(vote.leader_id.term).await?;
            }
            match call {
                Call::Append(request) => {
                    let (catches_up, reply) = (catches_up(&request), self.raft.append_entries(request).await);
                    if catches_up && matches!(reply, Ok(AppendEntriesResponse::Success)) {
                        self.provenance.vouch().await.map_err(disk)?;
                    }
                    pack(&self.endpoint, &reply)
                }
                Call::Vote(request) => pack(&self.endpoint, &self.raft.vote(request).await),
                Call::Snapshot(piece) => pack(&self.endpoint, &self.take(piece).await?),
                Call::Sound(last) => {
                    pack(&self.endpoint, &(would_vote(&self.raft, last).await, self.provenance.is_copy()))
                }
            }
        };
        serve.await.map(Response::new).map_err(status::to_status)
    }
}
