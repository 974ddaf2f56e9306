//! What members and newcomers call.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::{Caller, Latest, TakeLatest};
use amphora_proto::wire::super_peer_server;
use amphora_proto::{Certificate, Contact, Error, GroupId, NodeId, Result, check_player_name, limits, status, wire};
use tonic::{Request, Response, Status};

use crate::SuperPeer;
use crate::office::Office;
use crate::roster::Beat;

/// A caller may learn that this node leads a moment before this node does.
const APPOINTMENT: Duration = Duration::from_millis(300);

pub(crate) struct Service(pub(crate) Arc<SuperPeer>);

impl SuperPeer {
    async fn office_of(&self, group: GroupId) -> Option<Arc<Office>> {
        let mut offices = self.office.subscribe();
        let leading = offices.wait_for(|office| office.as_ref().is_some_and(|office| office.group.id == group));
        tokio::time::timeout(APPOINTMENT, leading).await.ok()?.ok()?.clone()
    }

    /// Answers the beat of the node that has shown `certificate`.
    pub async fn beat(
        &self,
        certificate: &Certificate,
        contact: &Contact,
        request: wire::BeatRequest,
    ) -> Result<wire::BeatReply> {
        if !certificate.role.plays() {
            return Err(Error::Forbidden("only players join groups".into()));
        }
        let mut worlds = self.session.watch_world();
        let position = worlds.latest().settings.bounds.check(request.position.unwrap_or_default().into())?;
        let (mut reply, known) = (wire::BeatReply::default(), request.known.unwrap_or_default());
        if let Some(office) = self.office_of(request.group).await {
            let (mut ledgers, until) = (office.ledger.subscribe(), office.next_answer());
            let census = || (self.session.population(), self.session.holders());
            // The member may have a later sheet of some far place.
            let (counted, charted) = (census(), known.newest.min(self.session.near_revision()));
            let accuses = request
                .accuses
                .into_iter()
                .filter(|name| check_player_name(name).is_ok())
                .take(limits::ACCUSATIONS)
                .collect();
            let verified = |candidacy: wire::Candidacy| {
                let contact = candidacy.verify(self.session.endpoint.world_key(), &office.group).ok()?;
                (contact.id == certificate.key)
                    .then(|| wire::Candidacy { contact: Some((&contact).into()), ..candidacy })
            };
            let candidacy = request.candidacy.and_then(verified);
            let beat = Beat {
                candidacy: candidacy
                    .map(|candidacy| wire::Candidacy { certificate: certificate.encoded.clone(), ..candidacy }),
                traffic: (request.sent, request.received),
                player: certificate.player.clone(),
                position,
                space: request.space,
                holding: request.holding,
                sheltered: request.sheltered,
                metered: request.metered,
                rate: request.rate,
                latency: request.latency,
                accuses,
            };
            if office.roster(|roster| {
                roster.beat(contact, beat, &self.session.world(), Instant::now());
                reply.candidacy = roster.candidacy_of(certificate.key).map_or(0, wire::Candidacy::receipt);
                roster.waiting.is_some()
            }) {
                office.stir.notify_one();
            }
            loop {
                let (world, ledger) = (worlds.take_latest(), ledgers.take_latest());
                let still_leads = world.map.group(request.group).is_some_and(|group| group.epoch == office.group.epoch);
                let (admitted, go, sent_on) = office.roster(|roster| roster.verdict(certificate.key, position, &world));
                (reply.admitted, reply.go) = (admitted && still_leads, go);
                let is_behind = reply.admitted && ledger.revision != request.ledger;
                reply.ledger = if is_behind { ledger.encoded } else { Default::default() };
                let has_changed = world.revision > known.world || self.session.near_revision() > charted;
                let has_news = sent_on || is_behind || has_changed || counted != census();
                let room = !admitted && ledger.members < world.settings.group_size;
                if has_news || room || !still_leads {
                    break;
                }
                tokio::select! {
                    _ = ledgers.changed() => {}
                    _ = worlds.changed() => {}
                    () = tokio::time::sleep_until(until) => break,
                }
            }
        }
        Ok(wire::BeatReply {
            news: Some(self.session.news(&known)),
            directory: self.session.directory_is_up(),
            ..reply
        })
    }

    /// Takes a member's leave.
    pub async fn leave(&self, member: NodeId, group: GroupId) {
        if let Some(office) = self.office_of(group).await {
            office.roster(|roster| roster.remove(member));
        }
    }

    async fn describe(&self, request: wire::GroupRequest) -> Result<wire::Description> {
        let office = self
            .office_of(request.group)
            .await
            .ok_or_else(|| Error::Unavailable(format!("this node does not lead group {}", request.group)))?;
        Ok(office.roster(|roster| wire::Description {
            ledger: Some((&roster.ledger).into()),
            players: if request.players { roster.players() } else { Vec::new() },
        }))
    }
}

#[tonic::async_trait]
impl super_peer_server::SuperPeer for Service {
    async fn beat(&self, request: Request<wire::BeatRequest>) -> Result<Response<wire::BeatReply>, Status> {
        let caller = Caller::certified(&request)?;
        let beat = async { self.0.beat(&*caller.certificate()?, caller.contact(), request.into_inner()).await };
        beat.await.map(Response::new).map_err(status::to_status)
    }

    async fn leave(&self, request: Request<wire::GroupRequest>) -> Result<Response<wire::Empty>, Status> {
        self.0.leave(Caller::certified(&request)?.contact().id, request.get_ref().group).await;
        Ok(Response::new(wire::Empty {}))
    }

    async fn describe(&self, request: Request<wire::GroupRequest>) -> Result<Response<wire::Description>, Status> {
        Caller::certified(&request)?;
        self.0.describe(request.into_inner()).await.map(Response::new).map_err(status::to_status)
    }

    async fn probe(&self, request: Request<wire::Empty>) -> Result<Response<wire::Empty>, Status> {
        Caller::certified(&request).map(|_| Response::new(wire::Empty {}))
    }
}
