//! How the index of every player's position would fall on the players, if the light ones held copies.

use std::collections::HashMap;

use amphora::testing::net::Neighbour;
use amphora::testing::proto::{NodeId, Tiling};
use amphora::{Name, Position};
use anyhow::Result;

/// The most positions that any one player has, of those who are among the `seats` closest to their slots.
pub(super) fn largest(tiling: &Tiling, players: &HashMap<NodeId, Position>, seats: usize) -> Result<usize> {
    let mut slots = HashMap::<u16, usize>::new();
    for (id, at) in players {
        let name: Name = format!("/players/{id}").parse()?;
        *slots.entry(tiling.slot(&name, *at, tiling.grain(Some(*at))).zone.value).or_default() += 1;
    }
    let mut shares: Vec<_> = players.keys().map(|id| (Neighbour::from(*id), 0)).collect();
    for (slot, count) in slots {
        let last = seats.min(shares.len()) - 1;
        shares.select_nth_unstable_by_key(last, |(node, _)| (node.key ^ slot, node.id));
        shares[..=last].iter_mut().for_each(|(_, share)| *share += count);
    }
    Ok(shares.into_iter().map(|(_, share)| share).max().unwrap_or(0))
}
