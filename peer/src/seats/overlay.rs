//! Which nodes hold each of the overlay's slots: those closest to it under Kademlia's XOR metric.

use amphora_net::Neighbour;
use amphora_proto::{NodeId, Zone};

/// The seats of each slot that go to keepers, where the world has them.
const KEEPER_SEATS: usize = 2;
const TOP: u16 = 1 << 15;

/// A slot's seats go to those with room among this many times as many of the closest players.
const CANDIDATES: usize = 3;

/// The overlay as one node knows it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Overlay {
    /// Both in order of key.
    players: Vec<Neighbour>,
    keepers: Vec<Neighbour>,
    keeper_seats: usize,
    player_seats: usize,
    /// Whether any player lacks room for some slots.
    strained: bool,
}

/// What is told of each node that is chosen.
trait Seated {
    fn of(node: &Neighbour) -> Self;
}

impl Seated for NodeId {
    fn of(node: &Neighbour) -> Self {
        node.id
    }
}

impl Seated for Neighbour {
    fn of(node: &Neighbour) -> Self {
        *node
    }
}

/// The slots that a node has room for.
fn cover(node: &Neighbour) -> Option<Zone> {
    Zone::around(node.key, node.depth)
}

fn covers(node: &Neighbour, slot: u16) -> bool {
    cover(node).is_some_and(|cover| cover.contains(slot))
}

/// The same as [`descend`], but a node gets a seat that it has no room for only if no other has.
fn prefer_room(
    nodes: &[Neighbour],
    wanted: usize,
    zone: Zone,
    chosen: &mut Vec<NodeId>,
    found: &mut dyn FnMut(Zone, &[NodeId]),
) {
    let border =
        nodes.iter().filter_map(|node| (zone.free & !cover(node)?.intersect(zone)?.free).checked_ilog2()).max();
    if let Some(border) = border {
        return [false, true]
            .into_iter()
            .for_each(|set| prefer_room(nodes, wanted, zone.half(1 << border, set), chosen, found));
    }
    let (roomy, full): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| covers(node, zone.value));
    descend(&roomy, wanted, TOP, zone, chosen, &mut |zone, first| {
        descend(&full, wanted.saturating_sub(roomy.len()), TOP, zone, &mut first.to_vec(), &mut |zone, all| {
            found(zone, all)
        });
    });
}

/// Calls `found` with each part of `zone` that has one set of `wanted` closest nodes.
///
/// `nodes` agree in every bit above `bit`, and `chosen` are closer than all of them.
fn descend<T: Seated>(
    nodes: &[Neighbour],
    wanted: usize,
    bit: u16,
    zone: Zone,
    chosen: &mut Vec<T>,
    found: &mut impl FnMut(Zone, &[T]),
) {
    let before = chosen.len();
    if wanted == 0 || nodes.len() <= wanted || bit == 0 {
        chosen.extend(nodes.iter().take(wanted).map(T::of));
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
            chosen.extend(near.iter().map(T::of));
            descend(far, wanted - near.len(), bit >> 1, zone, chosen, found);
            chosen.truncate(before);
        }
    }
}

impl Overlay {
    /// `nodes` are in order of key.
    pub(crate) fn new(nodes: &[Neighbour], is_keeper: impl Fn(NodeId) -> bool, replicas: usize) -> Self {
        let (keepers, players): (Vec<Neighbour>, Vec<Neighbour>) = nodes.iter().partition(|node| is_keeper(node.id));
        let keeper_seats = KEEPER_SEATS.max(replicas.saturating_sub(players.len())).min(keepers.len()).min(replicas);
        let strained = players.iter().any(|player| player.depth > 0);
        Self { players, keepers, keeper_seats, player_seats: replicas - keeper_seats, strained }
    }

    /// The overlay as it would be if a player had this depth.
    pub(crate) fn with_depth(&self, player: NodeId, depth: u8) -> Self {
        let mut overlay = Self { strained: true, ..self.clone() };
        overlay.players.iter_mut().filter(|node| node.id == player).for_each(|node| node.depth = depth);
        overlay
    }

    /// Whether a holder of a slot is there only for want of players with room. It takes writes, and leaves the rest to the keeper.
    pub(crate) fn stands_in(&self, holder: NodeId, slot: u16) -> bool {
        let lacks_room = || Neighbour::find(&self.players, holder).is_ok_and(|at| !covers(&self.players[at], slot));
        self.strained && self.keeper_seats > 0 && lacks_room()
    }

    pub(crate) fn is_keeper(&self, node: NodeId) -> bool {
        self.keepers.iter().any(|keeper| keeper.id == node)
    }

    pub(crate) fn keepers(&self) -> Vec<NodeId> {
        self.keepers.iter().map(|keeper| keeper.id).collect()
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
            if !self.strained {
                return descend(&self.players, self.player_seats, TOP, zone, &mut chosen, &mut found);
            }
            descend(
                &self.players,
                CANDIDATES * self.player_seats,
                TOP,
                zone,
                &mut Vec::new(),
                &mut |zone, near: &[Neighbour]| {
                    let mut near = near.to_vec();
                    near.sort_unstable();
                    prefer_room(&near, self.player_seats, zone, &mut chosen, &mut found);
                },
            );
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

    /// The players that may lately have held the slots near a key: when many join at once, those are not their present holders.
    pub(crate) fn near(&self, key: u16) -> Vec<NodeId> {
        let (mut closest, replicas) = (Vec::new(), self.keeper_seats + self.player_seats);
        let count = replicas * if self.strained { CANDIDATES } else { 2 };
        descend(&self.players, count, TOP, Zone::slot(key), &mut Vec::new(), &mut |_, found| closest = found.to_vec());
        closest
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeds::seeded())]

        #[test]
        fn holders_are_the_closest_keepers_and_players_with_room_and_zones_tile_the_slots(
            keys in prop::collection::vec((prop_oneof![any::<u16>(), 0..4u16], prop_oneof![Just(0), 0..19u8]), 0..60),
            strained in any::<bool>(),
            keepers in 0..5u8,
            replicas in 1..8usize,
            slot in any::<u16>(),
        ) {
            let mut nodes: Vec<_> = (0..).zip(keys).map(|(id, (key, depth))| Neighbour { key, id: NodeId([id; 32]), depth: depth * u8::from(strained) }).collect();
            nodes.sort();
            let overlay = Overlay::new(&nodes, |id| id.0[0] < keepers, replicas);
            nodes.sort_by_key(|node| node.key ^ slot);
            let closest = |keeping: bool, count| nodes.iter().filter(move |node| (node.id.0[0] < keepers) == keeping).take(count).map(|node| node.id);
            let mut players: Vec<_> = closest(false, CANDIDATES * overlay.player_seats).collect();
            players.sort_by_key(|id| nodes.iter().any(|node| node.id == *id && (node.key ^ slot).leading_zeros() < node.depth.into()));
            let mut expected: Vec<_> = closest(true, overlay.keeper_seats).chain(players.into_iter().take(overlay.player_seats)).collect();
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
