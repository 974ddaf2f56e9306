//! What a node enrols with, and what it is given.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{
    Certificate, Keypair, NodeId, Position, Purpose, ReadKey, Result, Role, World, WorldTime, warrant_text, wire,
};

/// A certificate is renewed at this age, and at each start.
const RENEWAL: Duration = Duration::from_secs(24 * 3600);

/// What a node enrols with.
#[derive(Clone, Default)]
pub struct Credentials {
    /// None for a guest, or if the ticket names the player.
    pub player: Option<String>,
    /// A token from the studio's login service.
    pub ticket: Option<String>,
    /// The world's key, and the role that it grants this node.
    pub operator: Option<(Keypair, Role)>,
    /// The invite's secret.
    pub pass: Option<wire::Pass>,
    /// Whether it hides its address even if its world does not ask that.
    pub hides: bool,
}

impl Credentials {
    /// The first request of node `id`.
    pub(crate) fn request(self, id: NodeId, position: Option<Position>, wall: WorldTime) -> wire::EnrolRequest {
        let warrant = |(world, role): (Keypair, Role)| (role, world.sign(Purpose::Warrant, &warrant_text(id, role)));
        let (role, warrant) = self.operator.map_or((Role::Player, Default::default()), warrant);
        wire::EnrolRequest {
            player: self.player.unwrap_or_default(),
            ticket: self.ticket.unwrap_or_default(),
            role: role.into(),
            warrant,
            position: position.map(Into::into),
            wall: wall.0,
            pass: self.pass,
            ..Default::default()
        }
    }
}

/// A node's certificate, and what goes with it.
pub(crate) struct Papers {
    pub(crate) certificate: Arc<Certificate>,
    pub(crate) read_key: ReadKey,
    /// The oldest certificate that a connection may have been shown.
    shown: Arc<Certificate>,
    /// A node that has the operator's token shows that each time.
    warranted: Option<wire::EnrolRequest>,
}

fn read(world: NodeId, reply: &wire::EnrolReply) -> Result<(Arc<Certificate>, ReadKey)> {
    Ok((Arc::new(Certificate::verify(world, &reply.certificate)?), ReadKey(NodeId::from_slice(&reply.read_key)?.0)))
}

impl Papers {
    pub(crate) fn new(world: NodeId, request: wire::EnrolRequest, reply: &wire::EnrolReply) -> Result<Self> {
        let (certificate, read_key) = read(world, reply)?;
        let warranted =
            (!request.warrant.is_empty()).then_some(wire::EnrolRequest { position: None, wall: 0, ..request });
        Ok(Self { shown: certificate.clone(), certificate, read_key, warranted })
    }

    pub(crate) fn is_old(&self, now: WorldTime) -> bool {
        now.since(self.certificate.from) > RENEWAL
    }

    pub(crate) fn renewal(&self) -> wire::EnrolRequest {
        let by_certificate =
            || wire::EnrolRequest { certificate: self.certificate.encoded.clone(), ..Default::default() };
        self.warranted.clone().unwrap_or_else(by_certificate)
    }

    /// Takes a later certificate. Returns whether every connection must be made again to show it.
    pub(crate) fn replace(
        &mut self,
        key: NodeId,
        reply: &wire::EnrolReply,
        world: &World,
        now: WorldTime,
    ) -> Result<bool> {
        (self.certificate, self.read_key) = read(key, reply)?;
        let (new, shown) = (&self.certificate, &self.shown);
        let ends_soon = shown.until < now + Certificate::TERM / 2 && shown.until != new.until;
        let has_logged_in = world.settings.reauthenticate_after.is_some() && shown.login != new.login;
        let must_show = ends_soon
            || has_logged_in
            || shown.role != new.role
            || world.check_standing(shown, WorldTime::NEVER).is_err();
        if must_show {
            self.shown = new.clone();
        }
        Ok(must_show)
    }

    /// Whether three quarters of the time until it must have shown a fresh ticket have passed.
    pub(crate) fn needs_ticket(&self, world: &World, now: WorldTime) -> bool {
        let Some(login) = self.certificate.login else { return false };
        world.settings.reauthenticate_after.is_some_and(|after| now >= login + after / 4 * 3)
    }
}
