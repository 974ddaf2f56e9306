//! Which keepers have the latest writes. One that returns while those are away must not speak for what it has missed.

use std::cmp::Reverse;

use amphora_proto::{NodeId, wire};

/// More than a world has, and a bound on what another node can make this one remember.
const KEEPERS: usize = 64;

/// What running holders have seen of the keepers. Times are in milliseconds.
#[derive(Clone, Default)]
pub(super) struct Succession {
    current: Vec<NodeId>,
    /// When this account began, and when it last held.
    since: u64,
    pub(super) at: u64,
}

impl Succession {
    pub(super) fn from_wire(wire::Succession { current, since, at }: wire::Succession) -> Self {
        Self { current: current.iter().take(KEEPERS).flat_map(|id| NodeId::from_slice(id)).collect(), since, at }
    }

    pub(super) fn to_wire(&self) -> wire::Succession {
        wire::Succession {
            current: self.current.iter().map(|id| id.to_bytes()).collect(),
            since: self.since,
            at: self.at,
        }
    }

    /// Notes the keepers that are in reach. They take over only from one that is among them, or if one `has_caught_up`.
    pub(super) fn note(&mut self, in_reach: &[NodeId], has_caught_up: bool, now: u64) {
        let is_first = self.current.is_empty();
        if !in_reach.is_empty() && (is_first || has_caught_up || self.has_any_of(in_reach)) {
            *self = Self { current: in_reach.into(), since: if is_first { now } else { self.since }, at: now };
        }
    }

    /// The account that goes back further wins, since a newcomer takes whichever keeper it finds for the current one.
    pub(super) fn hear(&mut self, other: &Self, now: u64) {
        let weight = |account: &Self| (!account.current.is_empty(), Reverse(account.since), account.at);
        if weight(other) > weight(self) && other.at <= now {
            self.clone_from(other);
        }
    }

    /// Whether keepers that are not in reach went on after the moment when one `left`.
    pub(super) fn went_on_elsewhere(&self, in_reach: &[NodeId], left: u64) -> bool {
        left < self.at && !self.has_any_of(in_reach)
    }

    fn has_any_of(&self, keepers: &[NodeId]) -> bool {
        keepers.iter().any(|keeper| self.current.contains(keeper))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keeper_that_left_first_waits_for_the_other_until_that_returns_or_a_new_one_has_taken_over() {
        let [first, second, new] = [1, 2, 3].map(|id| NodeId([id; 32]));
        let mut player = Succession::default();
        for (time, in_reach) in (1..).zip([&[first, second][..], &[second], &[], &[first]]) {
            player.note(in_reach, false, time);
        }
        assert!(player.went_on_elsewhere(&[first], 1) && !player.went_on_elsewhere(&[first, second], 1));

        let mut returned = Succession::default();
        returned.note(&[first], false, 4);
        player.hear(&returned, 4);
        returned.hear(&player, 4);
        assert!(returned.went_on_elsewhere(&[first], 1));

        let mut successor = player.clone();
        successor.note(&[first, new], true, 5);
        player.hear(&successor, 6);
        assert!(!player.went_on_elsewhere(&[first], 1));
    }
}
