//! The players who have been erased, by a hash of their names, and when each last was.

use std::collections::HashMap;
use std::sync::Arc;

use crate::{WorldTime, wire};

fn hash(player: &[u8]) -> u64 {
    blake3::derive_key("amphora 1 erased player", player).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl wire::Erasure {
    /// That of a player.
    pub fn of(player: &[u8], since: u64) -> Self {
        Self { player: hash(player), since }
    }
}

impl wire::World {
    /// Enters an erasure, in place of any earlier one of that name.
    pub fn erase(&mut self, erasure: wire::Erasure) {
        if self.erasures.iter().all(|known| known.player != erasure.player || known.since < erasure.since) {
            self.erasures.retain(|earlier| earlier.player != erasure.player);
            self.erasures.insert(self.erasures.partition_point(|earlier| earlier.since <= erasure.since), erasure);
        }
    }
}

/// A world's erasures.
#[derive(Clone, Debug)]
pub struct Erasures {
    times: Arc<HashMap<u64, WorldTime>>,
    /// The time of the latest; 0 if there has been none.
    pub last: u64,
}

impl Erasures {
    pub(crate) fn of(world: &wire::World) -> Self {
        let times = world.erasures.iter().map(|erasure| (erasure.player, WorldTime(erasure.since)));
        Self { times: Arc::new(times.collect()), last: world.erasures.last().map_or(0, |erasure| erasure.since) }
    }

    /// Enters one that is known only by hearsay.
    pub fn presume(&mut self, player: &str, since: WorldTime) {
        Arc::make_mut(&mut self.times).insert(hash(player.as_bytes()), since);
        self.last = since.0;
    }

    /// All of them, in no order.
    pub fn iter(&self) -> impl Iterator<Item = wire::Erasure> {
        self.times.iter().map(|(player, since)| wire::Erasure { player: *player, since: since.0 })
    }

    /// When a player was last erased.
    pub fn of_player(&self, player: &[u8]) -> Option<WorldTime> {
        (self.last != 0).then(|| self.times.get(&hash(player)).copied())?
    }
}
