use std::collections::BTreeMap;

use amphora_proto::{NodeId, Shard, Space, Zone};

use crate::Peer;

/// Senders of forgeries that are told apart.
const FORGERS: usize = 1024;

/// What a node holds, and counts of what it has done since it started.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Copies held for the overlay, markers included.
    pub overlay_copies: u64,
    /// Copies held for groups, markers included.
    pub group_copies: u64,
    /// Segments of large values held.
    pub segments: u64,
    /// Bytes held, as they count against the space offered.
    pub stored_bytes: u64,
    /// The game's calls.
    pub calls: BTreeMap<crate::CallKind, crate::Latencies>,
    /// Times that the node changed group.
    pub migrations: u64,
    /// Copies that repair or a hand-over brought to this node.
    pub repaired: u64,
    /// Bytes that it has downloaded for others' sake in the last hour, as they count against its download limit.
    pub downloaded_for_others: u64,
    /// Bytes of segments that it sent to readers as their overlay holder.
    #[doc(hidden)]
    pub segment_bytes_served: u64,
    /// Segments found in its content store.
    pub cache_hits: u64,
    /// Forged records passed over, by the player whose node sent them.
    pub forged: BTreeMap<String, u64>,
    /// Nodes in its routing table, itself included.
    pub neighbours: usize,
    /// Nodes that it is connected to.
    pub connections: usize,
    /// Those of them that it reaches only through the directory's relay.
    pub relayed: usize,
    /// Bytes sent in its streams.
    pub bytes_sent: u64,
    /// Bytes received in its streams.
    pub bytes_received: u64,
    /// What has crossed its connection, by purpose. For a member's keeper, that includes the member's.
    pub traffic: BTreeMap<amphora_net::Purpose, amphora_net::Flow>,
}

impl Peer {
    /// The counts as they stand.
    pub fn stats(&self) -> Stats {
        let count = |space| self.shelf.summary(Shard { space, zone: Zone::ALL }).count;
        let (traffic, counted) = (self.session.endpoint.traffic(), self.stats.lock().clone());
        Stats {
            overlay_copies: count(Space::Names),
            group_copies: self.shelf.groups().into_iter().map(count).sum(),
            segments: count(Space::Segments),
            stored_bytes: self.shelf.bytes(),
            downloaded_for_others: self.room.downloaded(),
            neighbours: self.overlay().len(),
            connections: self.session.endpoint.connected().len(),
            bytes_sent: traffic.sent,
            bytes_received: traffic.received,
            traffic: self.session.endpoint.uplink().flows(),
            calls: self.meter.lock().calls.clone(),
            relayed: self.session.endpoint.relayed(),
            ..counted
        }
    }

    /// Times that the node changed group.
    pub fn migrations(&self) -> u64 {
        self.stats.lock().migrations
    }

    /// The players who have sent this node the most forgeries.
    pub(crate) fn worst_forgers(&self) -> Vec<String> {
        let mut forgers: Vec<_> =
            self.stats.lock().forged.iter().map(|(player, count)| (*count, player.clone())).collect();
        forgers.sort_unstable();
        forgers.into_iter().rev().take(amphora_proto::limits::ACCUSATIONS).map(|(_, player)| player).collect()
    }

    pub(crate) fn note_forgery(&self, sender: NodeId, what: &dyn std::fmt::Display) {
        let sender = self.session.endpoint.player_of(sender).unwrap_or_else(|| sender.to_string());
        let forged = &mut self.stats.lock().forged;
        let key = Some(sender.clone()).filter(|key| forged.len() < FORGERS || forged.contains_key(key));
        let count = forged.entry(key.unwrap_or_else(|| "others".into())).or_default();
        *count += 1;
        if count.is_power_of_two() {
            tracing::warn!("player {sender:?} has sent {count} forged records; the last: {what}");
        }
    }
}
