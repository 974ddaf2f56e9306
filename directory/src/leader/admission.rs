//! Who is given a certificate.

use std::sync::Arc;

use amphora_net::Caller;
use amphora_proto::wire::command::Action;
use amphora_proto::{
    Admission, Certificate, Error, Keypair, NodeId, Purpose, ReadKey, Result, Role, World, WorldTime,
    check_player_name, guest_name, warrant_text, wire,
};
use derive_new::new;
use parking_lot::Mutex;
use rusqlite::Connection;

use crate::leader::herald::Herald;
use crate::leader::ticket::Ticket;
use crate::leader::timekeeper::Timekeeper;
use crate::leader::timekeeping::Clocks;
use crate::leader::twins::Twins;
use crate::raft::consensus::Consensus;
use crate::state::applying::name_taken;
use crate::state::tables::{Table, Tables, disk};
use crate::storage::database::Database;

/// Why a node may be the player that it asks to be.
#[derive(PartialEq)]
enum Grounds {
    /// The operator, the login service or an earlier certificate says so.
    Vouched,
    /// Its key was the first to take the name, which is yet to be checked.
    FirstCome,
    Guest,
}

fn judge(
    request: &wire::EnrolRequest,
    node: NodeId,
    world: &World,
    key: &Keypair,
    clocks: Clocks,
) -> Result<(String, Role, Grounds)> {
    let refuse = |why: String| Err(Error::Unauthenticated(why));
    if !request.certificate.is_empty() {
        let old = Certificate::verify(key.id(), &request.certificate)?;
        if old.key != node {
            return refuse("the certificate to renew is another node's".into());
        }
        return world.check_standing(&old, WorldTime::NEVER).map(|()| (old.player, old.role, Grounds::Vouched));
    }
    if request.role() != Role::Player {
        if !key.id().signed(Purpose::Warrant, &warrant_text(node, request.role()), &request.warrant) {
            return refuse("that role needs this world's operator token".into());
        }
        let player = if request.player.is_empty() {
            request.role().as_str_name()["ROLE_".len()..].to_lowercase()
        } else {
            request.player.clone()
        };
        return Ok((player, request.role(), Grounds::Vouched));
    }
    if !request.ticket.is_empty() {
        // The login service goes by the true time, and either of these may have been thrown off it.
        let ticket = Ticket::verify(&request.ticket, key, clocks.candidates())?;
        if !request.player.is_empty() && request.player != ticket.player {
            return refuse(format!("the ticket is for player {:?}, not for the player asked for", ticket.player));
        }
        return Ok((ticket.player, ticket.role, Grounds::Vouched));
    }
    match &request.player[..] {
        _ if world.settings.admission == Admission::Ticket => {
            refuse("this world admits only players with a ticket from its login service".into())
        }
        "" => Ok((guest_name(node), Role::Player, Grounds::Guest)),
        name if name.starts_with("guest-") => {
            refuse("player names that start with \"guest-\" are kept for guests".into())
        }
        name @ ("operator" | "keeper" | "directory" | "studio") => {
            refuse(format!("the name {name:?} is kept for that role"))
        }
        name => Ok((name.into(), Role::Player, Grounds::FirstCome)),
    }
}

/// Enrols nodes.
#[derive(new)]
pub(crate) struct Registrar {
    key: Keypair,
    database: Database,
    consensus: Arc<Consensus>,
    timekeeper: Arc<Timekeeper>,
    herald: Arc<Herald>,
    twins: Arc<Mutex<Twins>>,
}

impl Registrar {
    pub(crate) async fn enrol(&self, request: wire::EnrolRequest, caller: Caller) -> Result<wire::EnrolReply> {
        let (world, node) = (self.consensus.world()?, caller.contact().id);
        let (player, role, grounds) = judge(&request, node, &world, &self.key, self.timekeeper.clocks())?;
        check_player_name(&player)?;
        request.position.map(|at| world.settings.bounds.check(at.into())).transpose()?;
        let plays = matches!(role, Role::Player | Role::Studio);
        if plays {
            self.take_name(&world, &player, node, grounds).await?;
        }
        self.twins.lock().hear(node, caller.incarnation());
        // A player on this machine has this machine's clock.
        if plays && caller.is_remote() {
            self.timekeeper.hear_wall_clock(&player, WorldTime(request.wall)).await?;
        }
        let studio = ReadKey::studio(&self.key);
        let read_key = if role.is_studio() { studio } else { studio.for_player(player.as_bytes()) };
        let certificate = Certificate::issue(&self.key, node, &player, role, self.consensus.now());
        Ok(wire::EnrolReply {
            certificate: certificate.encoded,
            news: Some(self.herald.news(0)?),
            read_key: read_key.0.to_vec().into(),
        })
    }

    /// Gives a node its player's name, unless that is another's or either is banned.
    async fn take_name(&self, world: &World, player: &str, node: NodeId, grounds: Grounds) -> Result<()> {
        let keys = (Table::Players.key(&[player.as_bytes()]), Table::Keys.key(&[&node.0]));
        let read = move |tables: &Connection| Ok((tables.get(&keys.0)?, tables.get(&keys.1)?));
        let (owner, former) = self.database.read(read).await.map_err(disk)?;
        let former = former.map(|name| String::from_utf8_lossy(&name).into_owned());
        let mut names = [Some(player.to_owned()), former, Some(guest_name(node))].into_iter().flatten();
        if let Some(banned) = names.find(|name| world.is_banned(name)) {
            return Err(Error::Forbidden(format!("player {banned:?} is banned from this world")));
        }
        // A name that was vouched for is taken too, so that nobody with just the invite gets it.
        let taken = match owner {
            None if grounds == Grounds::Guest => Ok(()),
            None => {
                self.consensus
                    .propose_one(Action::Enrol(wire::Enrolment { player: player.into(), key: node.to_bytes() }))
                    .await
            }
            Some(owner) if owner == node.0 => Ok(()),
            Some(_) => Err(name_taken(player)),
        };
        match taken {
            Err(Error::Unauthenticated(_)) if grounds == Grounds::Vouched => Ok(()),
            taken => taken,
        }
    }
}
