//! The world's players, for whoever must decide whom to ban.

use std::collections::BTreeMap;

use amphora_net::Lane;
use amphora_proto::wire::admin_request::Action;
use amphora_proto::wire::request::Op;
use amphora_proto::{NodeId, Result, check_player_name, limits, wire};
use futures::{StreamExt, stream};

use crate::Node;
use crate::map::{AT_ONCE, DIRECTORY};

/// One player, over all its nodes.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PlayerReport {
    /// The player's name.
    pub player: String,
    /// Its nodes that are in a group now; 0 if it is offline.
    pub nodes: usize,
    /// The bytes a second that those say they have lately sent.
    pub sent_per_second: u64,
    /// The same, received.
    pub received_per_second: u64,
    /// The most that any one keeper stores for it, which is what `stored_bytes` limits. With no keeper, any one super-peer.
    pub stored_bytes: u64,
    /// The players who say that they have had forged records from it.
    pub accused_by: Vec<String>,
    /// Whether it is banned.
    pub banned: bool,
}

impl Node {
    /// The players who are online, the thousand who store the most, and those who are banned, in order of name. It asks
    /// every super-peer and keeper and the directory, and leaves out what one that does not answer would have said.
    pub async fn players(&self) -> Result<Vec<PlayerReport>> {
        let bans = self.administer(Action::ListBans(wire::Empty {}), DIRECTORY);
        let (map, usage, bans) = tokio::join!(self.map(), self.usage(), bans);
        let mut players = BTreeMap::<String, PlayerReport>::new();
        for node in map?.groups.into_iter().flat_map(|group| group.players) {
            let report = players.entry(node.player.clone()).or_default();
            report.nodes += 1;
            report.sent_per_second += node.sent_per_second;
            report.received_per_second += node.received_per_second;
            node.accuses
                .into_iter()
                .for_each(|accused| players.entry(accused).or_default().accused_by.push(node.player.clone()));
        }
        for (player, bytes) in usage {
            let stored = &mut players.entry(player).or_default().stored_bytes;
            *stored = bytes.max(*stored);
        }
        bans.into_iter()
            .flat_map(|reply| reply.banned)
            .for_each(|player| players.entry(player).or_default().banned = true);
        let finish = |(player, mut report): (String, PlayerReport)| {
            report.accused_by.retain(|accuser| check_player_name(accuser).is_ok());
            report.accused_by.sort_unstable();
            report.accused_by.dedup();
            check_player_name(&player).ok().map(|()| PlayerReport { player, ..report })
        };
        Ok(players.into_iter().filter_map(finish).collect())
    }

    /// What each of the holders that know best stores for each player.
    async fn usage(&self) -> Vec<(String, u64)> {
        let world = self.peer().session.world();
        let super_peers = world.map.groups.iter().map(|group| &group.super_peer).filter(|_| world.keepers.is_empty());
        let holders: Vec<_> = world.keepers.iter().chain(super_peers).map(|holder| holder.id).take(AT_ONCE).collect();
        let ask = async |holder: NodeId| {
            let request = wire::Request { shards: Vec::new(), op: Some(Op::Usage(wire::Farewell {})) };
            let reply =
                tokio::time::timeout(self.timeout(), self.peer().asking.links.ask(holder, Lane::Snapshot, request))
                    .await;
            reply.ok().and_then(Result::ok).unwrap_or_default().usage.into_iter().take(limits::PAGE).collect::<Vec<_>>()
        };
        stream::iter(holders).map(ask).buffer_unordered(AT_ONCE).concat().await
    }
}
