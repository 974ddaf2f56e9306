use amphora_net::Latest;
use amphora_peer::Part;
use amphora_proto::{Dismissal, Position, Refusals};

use crate::Node;

/// The part that a node plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A member of a group.
    Peer,
    /// The member that leads its group.
    SuperPeer,
    /// An always-on holder with no position.
    Keeper,
    /// An operator's node, which holds nothing.
    Observer,
}

impl Role {
    /// The word for it in the HTTP API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Peer => "peer",
            Self::SuperPeer => "super-peer",
            Self::Keeper => "keeper",
            Self::Observer => "observer",
        }
    }
}

/// A node at one moment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// The node's id.
    pub node: String,
    /// The player that it acts as.
    pub player: String,
    /// The part that it plays.
    pub role: Role,
    /// Its group, if it is in one.
    pub group: Option<u64>,
    /// The members of that group, itself included.
    pub members: usize,
    /// Where the player is.
    pub position: Option<Position>,
    /// False while it is cut off or shut out from its world or has yet to reach it, and once it has left.
    pub connected: bool,
    /// Why the world has shut it out, if it has.
    pub dismissed: Option<Dismissal>,
    /// Whether it, or its super-peer, has lately heard from the directory.
    pub directory_up: bool,
    /// The nodes in the world, by the directory's last count.
    pub population: usize,
    /// Whether it is behind NAT, and so is reached through a relay or a punched hole.
    pub behind_nat: bool,
    /// Whether its machine denies it UDP, as Wine 8 does. It then connects more slowly, and behind NAT only through a relay.
    pub tcp_only: bool,
    /// Where others dial it.
    pub addresses: Vec<String>,
    /// The most that it sends in a second, if there is a limit. [`Node::stats`] has what it does send.
    pub upload_budget: Option<u64>,
    /// The most that it downloads in an hour for others' sake, if there is a limit. [`Node::stats`] has what it has.
    pub download_limit: Option<u64>,
    /// Whether it holds nothing for others.
    pub metered: bool,
    /// Why it cannot keep its copies, as when its disk is full or failing. None again once it can.
    pub store_fault: Option<String>,
    /// For a member's own node: why the last automatic backup failed. None again once one is written.
    pub backup_fault: Option<String>,
    /// Whether it keeps its address from other players, by its own choice or its world's.
    pub address_hidden: bool,
    /// Whether it must soon [show a fresh ticket](Node::reauthenticate), or is late with one.
    pub needs_ticket: bool,
    /// The entries in its [queue](Node::queue).
    pub queued: usize,
    /// Those of them that wait for the game to retry or discard them.
    pub stuck: usize,
}

impl Node {
    /// The node as it is now. This asks no other node.
    pub fn status(&self) -> Status {
        let (queued, stuck) = self.offline().map(|offline| offline.counts().latest()).unwrap_or_default();
        Status {
            queued,
            stuck,
            backup_fault: self.backup_fault().lock().clone(),
            ..status_of(self.peer(), self.has_left())
        }
    }
}

pub(crate) fn status_of(peer: &amphora_peer::Peer, left: bool) -> Status {
    let (session, ledger) = (&peer.session, peer.placement.ledgers.own());
    // Contact is lost when the node has acted on that, and regained with the first word from anyone.
    let was_cut_off = peer.placement.standing.was_cut_off();
    let role = match peer.placement.part {
        Part::Keeper => Role::Keeper,
        Part::Observer => Role::Observer,
        Part::Player(_)
            if peer.placement.ledgers.group().is_some_and(|group| group.super_peer.id == peer.session.id()) =>
        {
            Role::SuperPeer
        }
        Part::Player(_) => Role::Peer,
    };
    let player = session.certificate().player.clone();
    let dismissed = session.check_dismissal().err().map(|refusal| refusal.dismissal(&player));
    Status {
        node: peer.session.id().to_string(),
        player,
        role,
        dismissed,
        backup_fault: None,
        group: ledger.as_ref().map(|ledger| ledger.group),
        members: ledger.map_or(0, |ledger| ledger.members.len()),
        position: peer.placement.whereabouts.position(),
        connected: peer.joined.latest()
            && !(left || dismissed.is_some() || (was_cut_off && peer.asking.lookout.is_cut_off())),
        directory_up: session.directory_is_up(),
        population: session.population(),
        behind_nat: session.endpoint.is_sheltered(),
        tcp_only: session.endpoint.is_tcp_only(),
        addresses: session.endpoint.contact(peer.session.id()).addresses,
        upload_budget: session.endpoint.uplink().budget(),
        download_limit: peer.storage.download_limit(),
        metered: session.endpoint.uplink().is_metered(),
        store_fault: peer.storage.fault(),
        address_hidden: session.endpoint.is_hidden(),
        needs_ticket: session.needs_ticket(),
        queued: 0,
        stuck: 0,
    }
}
