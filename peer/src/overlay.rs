//! Which nodes hold each of the overlay's slots: those closest to it under Kademlia's XOR metric.

use amphora_net::Neighbour;
use amphora_proto::{NodeId, Zone};

/// The seats of each slot that go to keepers, where the world has them.
const KEEPER_SEATS: usize = 2;
const TOP: u16 = 1 << 15;

/// The overlay as one node knows it.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Overlay {
    /// Both in order of key.
    players: Vec<Neighbour>,
    keepers: Vec<Neighbour>,
    keeper_seats: usize,
    player_seats: usize,
}

/// Calls `found` with each part of `zone` that has one set of `wanted` closest nodes.
///
/// `nodes` agree in every bit above `bit`, and `chosen` are closer than all of them.
fn descend(
    nodes: &[Neighbour],
    wanted: usize,
    bit: u16,
    zone: Zone,
    chosen: &mut Vec<NodeId>,
    found: &mut impl FnMut(Zone, &[NodeId]),
) {
    let before = chosen.len();
    if wanted == 0 || nodes.len() <= wanted || bit == 0 {
        chosen.extend(nodes.iter().take(wanted).map(|node| node.id));
        found(zone, chosen);
        return chosen.truncate(before);
    }
    let (zeros, ones) = nodes.split_at(nodes.partition_point(|node| node.key & bit == 0));
    if zeros.is_empty() || ones.is_empty() {
        return descend(nodes, wanted, bit >> 1, zone, chosen, found);
    }
    for (set, near, far) in [(false, zeros, ones), (true, ones, zeros)] {
        let Some(zone) = zone.intersect(Zone::ALL.half(bit, set)) else { continue };
        if near.len() >= wanted {
            descend(near, wanted, bit >> 1, zone, chosen, found);
        } else {
            chosen.extend(near.iter().map(|node| node.id));
            descend(far, wanted - near.len(), bit >> 1, zone, chosen, found);
            chosen.truncate(before);
        }
    }
}

impl Overlay {
    /// `nodes` are in order of key.
    pub(crate) fn new(nodes: &[Neighbour], is_keeper: impl Fn(NodeId) -> bool, replicas: usize) -> Self {
        let (keepers, players): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| is_keeper(node.id));
        let keeper_seats = KEEPER_SEATS.max(replicas.saturating_sub(players.len())).min(keepers.len()).min(replicas);
        Self { players, keepers, keeper_seats, player_seats: replicas - keeper_seats }
    }

    pub(crate) fn len(&self) -> usize {
        self.players.len() + self.keepers.len()
    }

    /// How many of a slot's holders are keepers. They come first.
    pub(crate) fn keeper_seats(&self) -> usize {
        self.keeper_seats
    }

    /// Calls `found` with each part of `zone` that has one set of holders.
    pub(crate) fn each_zone(&self, zone: Zone, mut found: impl FnMut(Zone, &[NodeId])) {
        descend(&self.keepers, self.keeper_seats, TOP, zone, &mut Vec::new(), &mut |zone, keepers| {
            let mut chosen = Vec::with_capacity(self.keeper_seats + self.player_seats);
            chosen.extend_from_slice(keepers);
            descend(&self.players, self.player_seats, TOP, zone, &mut chosen, &mut found);
        });
    }

    /// Every slot, in zones that have one set of holders.
    pub(crate) fn zones(&self) -> Vec<(Zone, Vec<NodeId>)> {
        let mut zones = Vec::new();
        self.each_zone(Zone::ALL, |zone, holders| zones.push((zone, holders.to_vec())));
        zones
    }

    pub(crate) fn holders(&self, slot: u16) -> Vec<NodeId> {
        let mut holders = Vec::new();
        self.each_zone(Zone::slot(slot), |_, found| holders = found.to_vec());
        holders
    }

    /// The `count` players closest to a key.
    pub(crate) fn closest_players(&self, key: u16, count: usize) -> Vec<NodeId> {
        let mut closest = Vec::new();
        descend(&self.players, count, TOP, Zone::slot(key), &mut Vec::new(), &mut |_, found| closest = found.to_vec());
        closest
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn holders_are_the_closest_keepers_and_players_and_zones_tile_the_slots(
            keys in prop::collection::vec(prop_oneof![any::<u16>(), 0..4u16], 0..60),
            keepers in 0..5u8,
            replicas in 1..8usize,
            slot in any::<u16>(),
        ) {
            let mut nodes: Vec<_> = (0..).zip(keys).map(|(id, key)| Neighbour { key, id: NodeId([id; 32]) }).collect();
            nodes.sort();
            let overlay = Overlay::new(&nodes, |id| id.0[0] < keepers, replicas);
            nodes.sort_by_key(|node| node.key ^ slot);
            let closest = |keeping: bool, count| nodes.iter().filter(move |node| (node.id.0[0] < keepers) == keeping).take(count).map(|node| node.id);
            let mut expected: Vec<_> = closest(true, overlay.keeper_seats).chain(closest(false, replicas - overlay.keeper_seats)).collect();
            let holders = overlay.holders(slot);
            prop_assert_eq!(holders.len(), replicas.min(nodes.len()));
            prop_assert!(overlay.keeper_seats >= closest(true, 2.min(replicas)).count());
            expected.sort_by_key(|id| holders.iter().position(|holder| holder == id));
            prop_assert_eq!(&holders, &expected);

            let zones = overlay.zones();
            prop_assert_eq!(zones.iter().map(|(zone, _)| 1u32 << zone.free.count_ones()).sum::<u32>(), 1 << 16);
            prop_assert_eq!(zones.iter().filter(|(zone, _)| zone.contains(slot)).map(|(_, holders)| holders).collect::<Vec<_>>(), [&holders]);
        }
    }
}
