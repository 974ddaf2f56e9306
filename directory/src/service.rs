//! The directory's gRPC service: who may call what.

use std::sync::Arc;

use amphora_net::{Caller, LEADER_HINT};
use amphora_proto::wire::directory_server::{Directory, DirectoryServer};
use amphora_proto::wire::raft_server::RaftServer;
use amphora_proto::{Certificate, Error, NodeId, Result, Role, WorldTime, status, wire};
use derive_new::new;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::leader::Office;
use crate::raft::consensus::Consensus;
use crate::raft::membership::Members;
use crate::raft::messages::RaftService;

/// The largest request of a node without a certificate, of a player, and of the operator's own machines.
const REQUEST_BYTES: [usize; 3] = [8 << 10, 1536 << 10, 4 << 20];

/// A member's services, which decode no more than a caller in each role has reason to send.
pub(crate) fn routes(for_nodes: Service, for_members: RaftService) -> impl Fn(Option<Role>) -> Routes + use<> {
    let (for_nodes, for_members) = (Arc::new(for_nodes), Arc::new(for_members));
    let [stranger, player, trusted] = REQUEST_BYTES.map(|bytes| {
        let directory = DirectoryServer::from_arc(for_nodes.clone()).max_decoding_message_size(bytes);
        Routes::new(directory)
            .add_service(RaftServer::from_arc(for_members.clone()).max_decoding_message_size(bytes))
            .prepare()
    });
    move |role| role.map_or(&stranger, |role| if role.plays() { &player } else { &trusted }).clone()
}

/// Sends each call to its part of the office, or its caller to the leader.
#[derive(new)]
pub(crate) struct Service {
    own: NodeId,
    consensus: Arc<Consensus>,
    members: Arc<Members>,
    office: Office,
}

type Reply<T> = Result<Response<T>, Status>;

impl Service {
    /// Serves a call if this member leads, and otherwise says who does.
    async fn serve<Q, T, F: Future<Output = Result<T>>>(
        &self,
        request: Request<Q>,
        work: impl FnOnce(Caller, Q) -> F,
    ) -> Reply<T> {
        if !self.consensus.leads() || self.consensus.world().is_err() {
            return Err(self.redirect());
        }
        match work(Caller::of(&request).map_err(status::to_status)?, request.into_inner()).await {
            Ok(reply) => Ok(Response::new(reply)),
            Err(Error::Unavailable(_)) => Err(self.redirect()),
            Err(error) => Err(status::to_status(error)),
        }
    }

    /// The caller's certificate, checked against the very latest bans.
    fn admit(&self, caller: &Caller) -> Result<Arc<Certificate>> {
        let certificate = caller.certificate()?;
        self.consensus.world()?.check_standing(&certificate, WorldTime::NEVER).map(|()| certificate)
    }

    fn redirect(&self) -> Status {
        let leader = self.members.list().into_iter().filter(|member| member.leader).find_map(|member| member.contact);
        let address = leader
            .filter(|leader| leader.id[..] != self.own.0)
            .and_then(|leader| leader.addresses.first()?.parse().ok());
        let mut status =
            status::to_status(Error::Unavailable("it has no leader with a majority of its members".into()));
        status.metadata_mut().insert(LEADER_HINT, address.unwrap_or(tonic::metadata::MetadataValue::from_static("")));
        status
    }
}

#[tonic::async_trait]
impl Directory for Service {
    type ExportStream = BoxStream<'static, Result<wire::Rows, Status>>;

    async fn enrol(&self, request: Request<wire::EnrolRequest>) -> Reply<wire::EnrolReply> {
        self.serve(request, |caller, request| self.office.registrar.enrol(request, caller)).await
    }

    async fn report(&self, request: Request<wire::ReportRequest>) -> Reply<wire::ReportReply> {
        if !self.consensus.leads()
            && let Ok(certificate) = Caller::of(&request).and_then(|caller| self.admit(&caller))
        {
            self.office.reports.overhear(&certificate, request.get_ref());
        }
        self.serve(request, |caller, request| async move {
            self.office.reports.hear(&caller, &*self.admit(&caller)?, request).await
        })
        .await
    }

    async fn reshape(&self, request: Request<wire::ReshapeCall>) -> Reply<wire::News> {
        self.serve(request, |caller, request| async move {
            self.office.reshaper.reshape(&caller, &*self.admit(&caller)?, request).await
        })
        .await
    }

    async fn commit(&self, request: Request<wire::CommitRequests>) -> Reply<wire::CommitReplies> {
        self.serve(request, |caller, request| async move {
            self.office.committer.commit_all(&*self.admit(&caller)?, request).await
        })
        .await
    }

    async fn read(&self, request: Request<wire::ReadRequest>) -> Reply<wire::ReadReply> {
        self.serve(
            request,
            |caller, request| async move { self.office.vault.read(&*self.admit(&caller)?, request).await },
        )
        .await
    }

    async fn deposit(&self, request: Request<wire::Record>) -> Reply<wire::Empty> {
        self.serve(request, |caller, request| async move {
            self.office.vault.deposit(&*self.admit(&caller)?, request).await.map(|()| wire::Empty {})
        })
        .await
    }

    async fn fetch(&self, request: Request<wire::FetchRequest>) -> Reply<wire::FetchReply> {
        self.serve(
            request,
            |caller, request| async move { self.office.vault.fetch(&*self.admit(&caller)?, request).await },
        )
        .await
    }

    async fn history(&self, request: Request<wire::HistoryRequest>) -> Reply<wire::HistoryReply> {
        self.serve(
            request,
            |caller, request| async move { self.office.vault.recall(&*self.admit(&caller)?, request).await },
        )
        .await
    }

    async fn administer(&self, request: Request<wire::AdminRequest>) -> Reply<wire::AdminReply> {
        self.serve(request, |caller, request| async move {
            self.office.administration.administer(self.admit(&caller)?.role, request).await
        })
        .await
    }

    async fn export(&self, request: Request<wire::Empty>) -> Reply<Self::ExportStream> {
        self.serve(request, |caller, _| async move {
            let pages = self.office.administration.export(self.admit(&caller)?.role).await?;
            Ok(pages.map_err(status::to_status).boxed())
        })
        .await
    }
}
