//! Who a request to enrol says that its node is, and on what grounds. This only decides.

use amphora_proto::wire::Tenure;
use amphora_proto::{
    Admission, Certificate, Error, Keypair, NodeId, Purpose, Refusals, Result, Role, Settings, WorldTime,
    check_player_name, guest_name, warrant_text, wire,
};

use crate::leader::ticket::{LEEWAY, Ticket};

/// The names of the roles, which nobody takes with an invite.
pub(crate) const RESERVED: [&str; 4] = ["operator", "keeper", "directory", "studio"];

/// Why a node may be the player that it asks to be.
pub(crate) enum Grounds {
    /// It has the operator's token.
    Warrant,
    /// With when the ticket was made, if it says.
    Ticket(Option<WorldTime>),
    Renewal(Certificate),
    /// Its invite, and its claim to the name, are yet to be checked.
    Invite,
}

pub(crate) struct Applicant {
    pub(crate) player: String,
    pub(crate) role: Role,
    pub(crate) grounds: Grounds,
}

impl Applicant {
    /// A ticket must hold at one of the `times`, or between them.
    pub(crate) fn of(
        request: &wire::EnrolRequest,
        node: NodeId,
        settings: &Settings,
        key: &Keypair,
        times: [WorldTime; 2],
    ) -> Result<Self> {
        let refuse = |why: String| Err(Error::Unauthenticated(why));
        let (player, role, grounds) = if !request.certificate.is_empty() {
            let old = Certificate::verify(key.id(), &request.certificate)?;
            if old.key != node {
                return refuse("the certificate to renew is another node's".into());
            }
            (old.player.clone(), old.role, Grounds::Renewal(old))
        } else if request.role() != Role::Player {
            if !key.id().signed(Purpose::Warrant, &warrant_text(node, request.role()), &request.warrant) {
                return refuse("that role needs this world's operator token".into());
            }
            let unnamed = request.role().as_str_name()["ROLE_".len()..].to_lowercase();
            (if request.player.is_empty() { unnamed } else { request.player.clone() }, request.role(), Grounds::Warrant)
        } else if !request.ticket.is_empty() {
            let ticket = Ticket::verify(&request.ticket, key, times)?;
            if !request.player.is_empty() && request.player != ticket.player {
                return refuse(format!("the ticket is for player {:?}, not for the player asked for", ticket.player));
            }
            let is_stale =
                |(issued, after): (WorldTime, std::time::Duration)| issued + after + LEEWAY < times[0].min(times[1]);
            if ticket.issued.zip(settings.reauthenticate_after).is_some_and(is_stale) {
                return refuse("bad ticket: it is older than the world's reauthenticate_after; log in again".into());
            }
            (ticket.player, ticket.role, Grounds::Ticket(ticket.issued))
        } else {
            let reserved_for = request.pass.as_ref().map_or("", |pass| &pass.player);
            let player = match if request.player.is_empty() { reserved_for } else { &request.player } {
                _ if settings.admission == Admission::Ticket => {
                    return refuse("this world admits only players with a ticket from its login service".into());
                }
                "" => guest_name(node),
                name if name == reserved_for => name.into(),
                name if name.starts_with("guest-") => {
                    return refuse("player names that start with \"guest-\" are kept for guests".into());
                }
                name if RESERVED.contains(&name) => return refuse(format!("the name {name:?} is kept for that role")),
                name => name.into(),
            };
            (player, Role::Player, Grounds::Invite)
        };
        check_player_name(&player)?;
        request.position.map(|at| settings.bounds.check(at.into())).transpose()?;
        Ok(Self { player, role, grounds })
    }

    /// How it would hold its name.
    pub(crate) fn tenure(&self) -> Tenure {
        match &self.grounds {
            Grounds::Invite | Grounds::Renewal(Certificate { login: None, .. }) => Tenure::Key,
            Grounds::Warrant | Grounds::Ticket(_) | Grounds::Renewal(_) => Tenure::Tickets,
        }
    }

    /// Refuses a player that is banned or whose name was released since, and takes back a role that was taken away since.
    pub(crate) fn apply(&mut self, sanctions: &wire::Sanctions) -> Result<()> {
        let is_demoted = match &self.grounds {
            Grounds::Renewal(old) if old.from.0 < sanctions.erased => return Err(Error::erased(&self.player)),
            _ if sanctions.banned => return Err(Error::banned(&self.player)),
            Grounds::Renewal(old) if old.from.0 < sanctions.released => return Err(Error::released(&self.player)),
            Grounds::Renewal(old) => old.from.0 < sanctions.demoted,
            Grounds::Ticket(issued) => issued.unwrap_or_default().0 < sanctions.demoted_wall,
            Grounds::Warrant | Grounds::Invite => false,
        };
        if is_demoted {
            self.role = Role::Player;
        }
        Ok(())
    }

    /// Its certificate, which ends when a fresh ticket is due if that is sooner than the usual term.
    pub(crate) fn certify(
        &self,
        key: &Keypair,
        node: NodeId,
        settings: &Settings,
        now: WorldTime,
    ) -> Result<Certificate> {
        let login = match &self.grounds {
            Grounds::Ticket(_) => Some(now),
            Grounds::Renewal(old) => old.login,
            Grounds::Warrant | Grounds::Invite => None,
        };
        match login.zip(settings.reauthenticate_after).map_or(WorldTime::NEVER, |(login, after)| login + after) {
            due if due <= now => Err(Error::ticket_due()),
            _ if self.role == Role::Directory => Ok(Certificate::issue(key, node, &self.player, self.role, now)),
            due => Ok(Certificate::issue_for(
                key,
                node,
                &self.player,
                self.role,
                now..=due.min(now + Certificate::TERM),
                login,
            )),
        }
    }
}
