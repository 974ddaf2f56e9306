//! When a shard has caught up, and when a stray one may be dropped. These only decide.

use amphora_proto::NodeId;

use crate::seats::Seats;

/// What a node knows of a shard that it is catching up on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Evidence {
    /// The shard's holders in reach, and how many make a majority.
    pub(super) holders: usize,
    pub(super) need: usize,
    /// The nodes that it has synced with and that had caught up, and those that it has yet to sync with.
    pub(super) ready: usize,
    pub(super) missing: usize,
    pub(super) in_group: bool,
}

impl Evidence {
    /// `may_be_empty` is whether a slot for which nobody vouches may be taken to have had nothing in it.
    pub(super) fn suffices(self, may_be_empty: impl FnOnce() -> bool) -> bool {
        let has_heard_all = self.missing == 0 && self.holders >= self.need;
        // A majority of ready holders has every finished safe write among them.
        self.ready >= self.need || (has_heard_all && (self.ready > 0 || self.in_group || may_be_empty()))
    }
}

/// What to do with a shard of which this node has entries but is no holder.
#[derive(Debug, PartialEq)]
pub(super) enum HandOver {
    /// Sync with these holders first.
    Send(Vec<NodeId>),
    /// Too few holders are in reach for theirs to be enough.
    Wait,
    Keep,
    Drop,
}

impl HandOver {
    /// `is_served` is whether a holder has caught up and been given all of the shard, or need not be.
    pub(super) fn decide(seats: &Seats, is_served: impl Fn(NodeId) -> bool, is_resting: bool) -> Self {
        let missing: Vec<_> = seats.nodes.iter().copied().filter(|node| !is_served(*node)).collect();
        match () {
            () if !missing.is_empty() => Self::Send(missing),
            // It will be back for its seats, and would have to fetch them again.
            () if is_resting => Self::Keep,
            () if seats.nodes.len() >= seats.need.max(1) => Self::Drop,
            () => Self::Wait,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn seats(in_reach: u8, size: usize) -> Seats {
        Seats::new((0..in_reach).map(|id| NodeId([id; 32])).collect(), 0, size, 6)
    }

    proptest! {
        #![proptest_config(crate::seeds::seeded())]

        /// Each of the other holders is perhaps synced with, and is perhaps one that had caught up.
        #[test]
        fn a_node_that_has_caught_up_has_met_a_holder_of_every_safe_write(
            others in prop::collection::vec((any::<bool>(), any::<bool>()), 1..6),
            written in Just((0..6usize).collect::<Vec<_>>()).prop_shuffle(),
            in_group: bool,
        ) {
            let need = seats(others.len() as u8, others.len()).need;
            let ready = others.iter().filter(|(synced, ready)| *synced && *ready).count();
            let missing = others.iter().filter(|(synced, _)| !synced).count();
            let evidence = Evidence { holders: others.len(), need, ready, missing, in_group };
            let mut majority = written.into_iter().filter_map(|holder| others.get(holder)).take(need);
            prop_assert!(!evidence.suffices(|| true) || majority.any(|(synced, _)| *synced));
            prop_assert!(evidence.suffices(|| true) || missing > 0);
            prop_assert!(!evidence.suffices(|| false) || ready > 0 || in_group);
            let island = Evidence { need: others.len() + 1, ..evidence };
            prop_assert!(!island.suffices(|| true));
        }

        #[test]
        fn a_stray_is_dropped_only_when_a_majority_is_in_reach_and_every_holder_has_it(
            served in prop::collection::vec(prop::bool::weighted(0.8), 0..7),
            size in 0..9usize,
            is_resting in prop::bool::weighted(0.2),
        ) {
            let seats = seats(served.len() as u8, size);
            let has_it = |node: NodeId| served[usize::from(node.0[0])];
            let is_safe = served.iter().all(|served| *served) && 2 * served.len() > size.min(6);
            match HandOver::decide(&seats, has_it, is_resting) {
                HandOver::Drop => prop_assert!(is_safe && !is_resting),
                HandOver::Send(nodes) => prop_assert!(seats.nodes.iter().all(|node| has_it(*node) != nodes.contains(node))),
                HandOver::Keep => prop_assert!(is_resting),
                HandOver::Wait => prop_assert!(!is_safe),
            }
        }
    }

    #[test]
    fn nothing_is_dropped_for_a_group_in_which_nobody_holds() {
        assert_eq!(HandOver::decide(&Seats::VACANT, |_| true, false), HandOver::Wait);
    }
}
