//! The directory's gRPC service: who may call what.

use std::sync::Arc;
use std::time::Instant;

use amphora_net::{Caller, LEADER_HINT};
use amphora_proto::wire::admin_request::Action as Admin;
use amphora_proto::wire::command::Action;
use amphora_proto::wire::directory_server::Directory;
use amphora_proto::wire::report_request::Proof;
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{
    Certificate, Contact, Error, Name, NodeId, Record, Result, Role, Signer, World, WorldTime, status, wire,
};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, future};
use prost::Message;
use rusqlite::Connection;
use tonic::{Request, Response, Status};

use crate::member::{self, Member};
use crate::tables::{Table, Tables, disk};
use crate::{backup, deposits, transactions, upkeep};

/// Transactions in one call.
const COMMITS: usize = 256;
/// Changes to the map that one node may make in a second.
const RESHAPES: u32 = 10;
const RESHAPE_BYTES: usize = 8 << 10;

pub(crate) struct Service(pub(crate) Arc<Member>);

type Reply<T> = Result<Response<T>, Status>;

impl Service {
    /// Serves a call if this member leads, and otherwise says who does.
    async fn serve<Q, T, F: Future<Output = Result<T>>>(
        &self,
        request: Request<Q>,
        work: impl FnOnce(Caller, Q) -> F,
    ) -> Reply<T> {
        if !self.0.leads() || self.0.world().is_err() {
            return Err(self.redirect());
        }
        match work(Caller::of(&request).map_err(status::to_status)?, request.into_inner()).await {
            Ok(reply) => Ok(Response::new(reply)),
            Err(Error::Unavailable(_)) => Err(self.redirect()),
            Err(error) => Err(status::to_status(error)),
        }
    }

    fn redirect(&self) -> Status {
        let leader = self.0.list_members().into_iter().filter(|member| member.leader).find_map(|member| member.contact);
        let address = leader
            .filter(|leader| leader.id[..] != self.0.endpoint.id().0)
            .and_then(|leader| leader.addresses.first()?.parse().ok());
        let mut status =
            status::to_status(Error::Unavailable("it has no leader with a majority of its members".into()));
        status.metadata_mut().insert(LEADER_HINT, address.unwrap_or(tonic::metadata::MetadataValue::from_static("")));
        status
    }
}

impl Member {
    /// The caller's certificate, checked against the very latest bans.
    fn admit(&self, caller: &Caller) -> Result<Arc<Certificate>> {
        let certificate = caller.certificate()?;
        self.world()?.check_standing(&certificate, WorldTime::NEVER).map(|()| certificate)
    }

    async fn report(&self, caller: Caller, report: wire::ReportRequest) -> Result<wire::ReportReply> {
        let (certificate, world, now) = (self.admit(&caller)?, self.world()?, Instant::now());
        if let Some(proof) = report.proof {
            self.consider_proof(proof).await?;
        }
        self.witnesses.lock().hear(&certificate, WorldTime(report.time), self.now());
        let leads = world
            .map
            .group(report.group)
            .is_some_and(|group| group.epoch == report.epoch && group.super_peer.id == certificate.key);
        if leads {
            self.liveness.lock().hear_group(
                report.group,
                report.members.clamp(1, world.settings.group_size as u32),
                report.metered,
                now,
            );
        }
        let keeps = certificate.role == Role::Keeper && report.keeping == Some(true);
        if let Some(keeping) = report.keeping.filter(|_| certificate.role == Role::Keeper) {
            match keeping {
                true => self.liveness.lock().hear_keeper(caller.contact().clone(), now),
                false => self.liveness.lock().dismiss(certificate.key),
            }
            upkeep::publish_keepers(self).await?;
        }
        self.spreading.lock().confirm(&report.spread, certificate.key);
        let sizes = if leads { self.liveness.lock().sizes(&world) } else { Default::default() };
        let handed =
            if leads || keeps { self.spreading.lock().hand_out(certificate.key, self.now()) } else { Vec::new() };
        Ok(wire::ReportReply {
            unspread: Signer::world(self.key.clone()).sign(handed).iter().map(Record::to_wire).collect(),
            disowned: self.world()?.disowns(report.world),
            twinned: self.twins.lock().hear(certificate.key, caller.incarnation()),
            sizes,
            news: Some(self.news(report.world)?),
        })
    }

    /// Treats this run as an import if a node shows what was signed in a run that the state never had.
    async fn consider_proof(&self, proof: Proof) -> Result<()> {
        let revision = match proof {
            Proof::LostWorld(world) => World::verify(self.key.id(), &world)?.revision,
            Proof::LostRecord(record) => {
                let record = Some(self.verifier.authenticate(record)?).filter(|record| record.signer().is_none());
                record.ok_or_else(|| Error::malformed("a proof that the directory did not sign"))?.header().reign
            }
        };
        let world = self.world()?;
        if !world.disowns(revision) {
            return Ok(());
        }
        self.resume(revision).await?;
        if self.world()?.lineage.restores() > world.lineage.restores() {
            tracing::warn!(
                "players have seen a later state than this directory's, so its folder is an older copy; as after an import, guarded writes and bans since the copy are undone"
            );
        }
        Ok(())
    }

    async fn deposit(&self, caller: &Certificate, record: wire::Record) -> Result<()> {
        let world = self.world()?;
        let record = self.verifier.verify(record, &world, WorldTime::NEVER)?;
        let guarded = record.name().upload_parts().is_some_and(|(object, ..)| world.rules().policy(&object).guarded);
        guarded.then_some(()).ok_or_else(|| Error::malformed("a deposit of what is no guarded segment"))?;
        let Some(content) = record.content() else {
            let key = Table::Hashes.key(&[record.name().as_key()]);
            let hash = self.machine.database.read(move |tables| tables.get(&key)).await.map_err(disk)?;
            let absent = || Error::BadRequest("the directory does not have that segment".into());
            return hash.filter(|hash| *hash == record.header().hash).map(drop).ok_or_else(absent);
        };
        let deposit =
            wire::Deposit { name: record.name().key(), content: content.clone(), player: record.writer().into() };
        member::refusal_in(self.deposits.run(caller, self.propose_patiently(Action::Deposit(deposit))).await?)
    }

    async fn reshape(&self, caller: Caller, request: wire::ReshapeRequest) -> Result<wire::News> {
        let (certificate, world, now) = (self.admit(&caller)?, self.world()?, Instant::now());
        // It goes into the log as it is, and followers refuse an entry past gRPC's limit.
        if request.encoded_len() > RESHAPE_BYTES {
            return Err(Error::TooLarge(format!("a change to the map is past the limit of {RESHAPE_BYTES} bytes")));
        }
        let group = world.map.group(request.group).filter(|group| group.epoch == request.epoch);
        let leads = group.is_some_and(|group| group.super_peer.id == certificate.key);
        let due = match request.change {
            Some(Change::Found(_)) => world.map.groups.is_empty(),
            Some(Change::Claim(rank)) => {
                leads || (group.is_some() && self.liveness.lock().may_claim(request.group, rank, now))
            }
            _ if group.is_some() && !leads => {
                return Err(Error::Forbidden(format!("only its super-peer may change group {}", request.group)));
            }
            _ => leads,
        };
        if due {
            self.rates.lock().admit(&format!("\0{}", certificate.key), 1, RESHAPES, self.now())?;
            // A refusal means that another change came first, and the news will show which.
            self.propose_patiently(Action::Reshape(wire::Reshaping {
                request: Some(request),
                caller: Some(caller.contact().into()),
            }))
            .await?;
            let (changed, mut liveness) = (self.world()?, self.liveness.lock());
            for group in
                changed.map.groups.iter().filter(|new| world.map.group(new.id).is_none_or(|old| old.epoch != new.epoch))
            {
                liveness.appoint(group.id, Instant::now());
            }
        }
        self.news(0)
    }

    async fn read(&self, request: wire::ReadRequest) -> Result<wire::ReadReply> {
        self.raft.ensure_linearizable().await.map_err(|error| Error::Unavailable(error.to_string()))?;
        let read = move |tables: &Connection| {
            Ok((
                tables.message::<wire::Guarded>(&Table::Guarded.key(&[&request.name]))?,
                tables.number(&Table::Latest.key(&[]))?,
            ))
        };
        let (object, time) = self.machine.database.read(read).await.map_err(disk)?;
        let live = object.filter(|object| transactions::is_live(object, self.now().max(WorldTime(time))));
        let draft = live
            .map(|object| transactions::draft(object.header.unwrap_or_default(), Some(object.content)))
            .transpose()?;
        let record = Signer::world(self.key.clone()).sign(draft.into_iter().collect()).pop();
        let reign = self.world()?.lineage.reign_at(time).unwrap_or(0);
        Ok(wire::ReadReply { record: record.map(|record| record.to_wire()), time, reign })
    }

    async fn administer(&self, caller: Caller, request: wire::AdminRequest) -> Result<wire::AdminReply> {
        match (&request.action, self.admit(&caller)?.role) {
            (Some(Admin::ListMembers(_)), _) => {}
            (Some(Admin::AddMember(contact)), Role::Directory) => self.add_member(Contact::try_from(contact)?).await?,
            (Some(Admin::RemoveMember(id)), Role::Operator) => self.remove_member(NodeId::from_slice(id)?).await?,
            (Some(Admin::Replicas(_)), Role::Studio) | (_, Role::Operator) => {
                self.propose_one(Action::Administer(request)).await?
            }
            (Some(Admin::Replicas(_)), _) => {
                return Err(Error::Forbidden("changing replicas needs the studio role".into()));
            }
            _ => return Err(Error::Forbidden("that needs the world's operator token".into())),
        }
        Ok(wire::AdminReply { news: Some(self.news(0)?), members: self.list_members() })
    }

    /// A keeper has the world's key too.
    async fn export(&self, caller: Caller) -> Result<impl Stream<Item = Result<wire::Rows>> + use<>> {
        if !matches!(self.admit(&caller)?.role, Role::Operator | Role::Keeper) {
            return Err(Error::Forbidden("that needs the world's operator token".into()));
        }
        self.raft.ensure_linearizable().await.map_err(|error| Error::Unavailable(error.to_string()))?;
        Ok(backup::pages(self.machine.database.clone(), self.endpoint.tasks()))
    }
}

#[tonic::async_trait]
impl Directory for Service {
    type ExportStream = BoxStream<'static, Result<wire::Rows, Status>>;

    async fn enrol(&self, request: Request<wire::EnrolRequest>) -> Reply<wire::EnrolReply> {
        self.serve(request, |caller, request| self.0.enrol(request, caller)).await
    }

    async fn report(&self, request: Request<wire::ReportRequest>) -> Reply<wire::ReportReply> {
        self.serve(request, |caller, request| self.0.report(caller, request)).await
    }

    async fn reshape(&self, request: Request<wire::ReshapeRequest>) -> Reply<wire::News> {
        self.serve(request, |caller, request| self.0.reshape(caller, request)).await
    }

    async fn commit(&self, request: Request<wire::CommitRequests>) -> Reply<wire::CommitReplies> {
        self.serve(request, |caller, request| async move {
            let certificate = self.0.admit(&caller)?;
            if request.transactions.len() > COMMITS {
                return Err(Error::TooLarge(format!("a call is past the limit of {COMMITS} transactions")));
            }
            self.0.spreading.lock().confirm(&request.spread, certificate.key);
            let replies = request.transactions.into_iter().map(|transaction| self.0.commit(transaction, &certificate));
            Ok(wire::CommitReplies { replies: future::try_join_all(replies).await? })
        })
        .await
    }

    async fn read(&self, request: Request<wire::ReadRequest>) -> Reply<wire::ReadReply> {
        self.serve(request, |caller, request| async move {
            self.0.admit(&caller)?;
            self.0.read(request).await
        })
        .await
    }

    async fn deposit(&self, request: Request<wire::Record>) -> Reply<wire::Empty> {
        self.serve(request, |caller, record| async move {
            self.0.deposit(&*self.0.admit(&caller)?, record).await.map(|()| wire::Empty {})
        })
        .await
    }

    async fn fetch(&self, request: Request<wire::FetchRequest>) -> Reply<wire::FetchReply> {
        self.serve(request, |caller, request| async move {
            self.0.admit(&caller)?;
            let name = Name::from_key(request.name)?;
            let content =
                self.0.machine.database.read(move |tables| deposits::fetch(tables, &name)).await.map_err(disk)?;
            Ok(wire::FetchReply { content: content.map(Into::into) })
        })
        .await
    }

    async fn administer(&self, request: Request<wire::AdminRequest>) -> Reply<wire::AdminReply> {
        self.serve(request, |caller, request| self.0.administer(caller, request)).await
    }

    async fn export(&self, request: Request<wire::Empty>) -> Reply<Self::ExportStream> {
        self.serve(
            request,
            |caller, _| async move { Ok(self.0.export(caller).await?.map_err(status::to_status).boxed()) },
        )
        .await
    }
}
