//! The whole world at a glance, for dashboards and tools.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::admin_request::Action;
use amphora_proto::{BUCKETS, Contact, Group, Ledger, NodeId, Position, Result, wire};
use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use crate::Node;

pub(crate) const AT_ONCE: usize = 32;
pub(crate) const DIRECTORY: Duration = Duration::from_secs(1);

/// The groups, the directory's members and the keepers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WorldMap {
    /// In order of id.
    pub groups: Vec<GroupInfo>,
    /// The directory's members.
    pub directory: Vec<MemberInfo>,
    /// The ids of the keepers in service.
    pub keepers: Vec<String>,
}

/// One group.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GroupInfo {
    /// The group's id.
    pub id: u64,
    /// Its site.
    pub site: Position,
    /// The outline of its cell. Empty under sequential grouping, and on an older group's site.
    pub cell: Vec<Position>,
    /// Rises with each new super-peer.
    pub epoch: u64,
    /// The id of its super-peer.
    pub super_peer: String,
    /// Its members; none if the super-peer did not answer.
    pub players: Vec<PlayerInfo>,
    /// The fewest holders that any of its buckets has caught up.
    pub copies: usize,
}

/// A member of a group.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlayerInfo {
    /// Its node's id.
    pub node: String,
    /// The player's name.
    pub player: String,
    /// Where the player last said it was.
    pub position: Position,
    /// The players from whom it says that it has had the most forged records.
    pub accuses: Vec<String>,
    /// Whether it is behind NAT, and so is reached through a relay or a punched hole.
    pub behind_nat: bool,
    /// Whether it holds nothing for others.
    pub metered: bool,
    /// Its game's calls a second, lately.
    pub rate: f32,
    /// Their mean time.
    pub latency: Duration,
    /// The bytes that it says its node has lately sent in a second.
    pub sent_per_second: u64,
    /// The same, received.
    pub received_per_second: u64,
}

/// A member of the directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemberInfo {
    /// Its id.
    pub id: String,
    /// Where it is dialled.
    pub addresses: Vec<String>,
    /// Whether it leads.
    pub leader: bool,
    /// False while it is still catching up as a new member.
    pub voter: bool,
    /// Whether the leader hears from it and it is up to date. False for all if no leader answered.
    pub reachable: bool,
}

impl MemberInfo {
    pub(crate) fn of(member: &wire::Member) -> Option<Self> {
        let Contact { id, addresses } = Contact::try_from(member.contact.as_ref()?).ok()?;
        Some(Self {
            id: id.to_string(),
            addresses,
            leader: member.leader,
            voter: member.voter,
            reachable: member.reachable,
        })
    }
}

fn describe(group: &Group, cell: Vec<Position>, description: wire::Description) -> GroupInfo {
    let ready = |bucket: usize, holder: &NodeId| {
        description.players.iter().any(|player| player.id[..] == holder.0 && player.holding >> bucket & 1 == 1)
    };
    let ledger = description.ledger.clone().and_then(|ledger| Ledger::try_from(ledger).ok());
    let copies = ledger.as_ref().and_then(|ledger| {
        (0..BUCKETS).map(|bucket| ledger.buckets[bucket].iter().filter(|holder| ready(bucket, holder)).count()).min()
    });
    let player = |player: wire::Player| {
        let id = NodeId::from_slice(&player.id).ok()?;
        Some(PlayerInfo {
            node: id.to_string(),
            metered: ledger.as_ref().is_some_and(|ledger| ledger.metered.contains(&id)),
            player: player.name,
            position: player.position?.into(),
            accuses: player.accuses,
            behind_nat: player.sheltered,
            sent_per_second: player.sent.into(),
            received_per_second: player.received.into(),
            rate: if player.rate.is_finite() { player.rate.max(0.0) } else { 0.0 },
            latency: Duration::try_from_secs_f32(player.latency / 1000.0).unwrap_or_default(),
        })
    };
    let players = description.players.into_iter().filter_map(player).collect();
    GroupInfo {
        id: group.id,
        site: group.site,
        cell,
        epoch: group.epoch,
        super_peer: group.super_peer.id.to_string(),
        players,
        copies: copies.unwrap_or(0),
    }
}

impl Node {
    /// The map, with what each super-peer and the directory say of themselves. It asks them all,
    /// and leaves out the details of any that does not answer. In a large world whose directory is down, a player gives the groups near it.
    pub async fn map(&self) -> Result<WorldMap> {
        self.check_present()?;
        let (world, deadline) = (self.peer().session.world(), Instant::now() + self.timeout());
        let whole = timeout_at(deadline, self.peer().session.whole_map()).await;
        let map = whole.ok().and_then(Result::ok).unwrap_or_else(|| world.map.clone());
        let ask = async |group: Arc<Group>| {
            let told = timeout_at(deadline, self.peer().placement.ledgers.describe(&group, true)).await;
            describe(&group, map.cell(&group), told.ok().and_then(Result::ok).unwrap_or_default())
        };
        let groups = stream::iter(map.groups.clone()).map(ask).buffered(AT_ONCE).collect();
        let (groups, members) = tokio::join!(groups, self.administer(Action::ListMembers(wire::Empty {}), DIRECTORY));
        let unheard = |_| -> Vec<_> {
            world
                .members
                .iter()
                .map(|member| wire::Member { contact: Some(member.into()), voter: true, ..Default::default() })
                .collect()
        };
        let directory = members.map_or_else(unheard, |reply| reply.members).iter().filter_map(MemberInfo::of).collect();
        Ok(WorldMap { groups, directory, keepers: world.keepers.iter().map(|keeper| keeper.id.to_string()).collect() })
    }
}
