//! Counting holders' answers.

use std::fmt::Write;

use amphora_proto::{Error, NodeId, Shard, Space};
use tokio::time::Instant;

/// The holders of a shard, and how many of them make a majority.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Seats {
    /// Keepers come first.
    pub(crate) nodes: Vec<NodeId>,
    pub(crate) keepers: usize,
    pub(crate) need: usize,
}

impl Seats {
    /// `size` is the tier's last count. It may exceed the holders in reach, which is what keeps a
    /// node that is cut off from making a quorum of itself.
    pub(crate) fn new(nodes: Vec<NodeId>, keepers: usize, size: usize, replicas: usize) -> Self {
        Self { need: size.max(nodes.len()).min(replicas) / 2 + 1, nodes, keepers }
    }

    /// Those of a group whose members are all metered. The overlay then carries its objects alone.
    pub(crate) const VACANT: Self = Self { nodes: Vec::new(), keepers: 0, need: 0 };
}

/// Lets two nodes see in four bytes whether they know the same holders.
pub(crate) fn digest(nodes: &[NodeId]) -> u32 {
    nodes.iter().fold(0, |digest, node| digest ^ node.short() as u32)
}

/// Where one holder stands in a poll.
#[derive(Clone, Debug)]
pub(crate) enum Mark {
    Asked,
    Counted,
    /// It did not answer, or not as a holder. It is asked again at this time; none while that is under way.
    Again(Option<Instant>, Error),
    /// It answered with a refusal that asking again would not change.
    Declined(Error),
}

/// One question to the holders of one shard. They may change while it is open.
pub(crate) struct Poll {
    pub(crate) shard: Shard,
    /// None while a group's ledger is unknown.
    pub(crate) seats: Option<Seats>,
    marks: Vec<(NodeId, Mark)>,
}

impl Poll {
    pub(crate) fn new(shard: Shard) -> Self {
        Self { shard, seats: None, marks: Vec::new() }
    }

    pub(crate) fn nodes(&self) -> &[NodeId] {
        self.seats.as_ref().map_or(&[], |seats| &seats.nodes)
    }

    pub(crate) fn mark(&self, node: NodeId) -> Option<&Mark> {
        self.marks.iter().find(|(marked, _)| *marked == node).map(|(_, mark)| mark)
    }

    pub(crate) fn set(&mut self, node: NodeId, mark: Mark) {
        match self.marks.iter_mut().find(|(marked, _)| *marked == node) {
            Some((_, old)) => *old = mark,
            None => self.marks.push((node, mark)),
        }
    }

    /// Notes that a holder is being asked, if it is due to be.
    pub(crate) fn ask(&mut self, node: NodeId, now: Instant) -> bool {
        let mark = match self.mark(node) {
            None => Mark::Asked,
            Some(Mark::Again(Some(at), why)) if *at <= now => Mark::Again(None, why.clone()),
            Some(_) => return false,
        };
        self.set(node, mark);
        true
    }

    fn marks(&self) -> impl Iterator<Item = Option<&Mark>> {
        self.nodes().iter().map(|node| self.mark(*node))
    }

    /// Holders that have been asked.
    pub(crate) fn asked(&self) -> usize {
        self.marks().flatten().count()
    }

    /// Only those that are holders now count, each once.
    pub(crate) fn counted(&self) -> usize {
        self.marks().filter(|mark| matches!(mark, Some(Mark::Counted))).count()
    }

    pub(crate) fn refusals(&self) -> impl Iterator<Item = &Error> {
        self.marks().filter_map(|mark| if let Some(Mark::Declined(why)) = mark { Some(why) } else { None })
    }

    /// Whether a majority has been counted.
    pub(crate) fn is_met(&self) -> bool {
        self.seats.as_ref().is_some_and(|seats| self.counted() >= seats.need)
    }

    /// Whether a majority has been heard, refusals included.
    pub(crate) fn is_heard(&self) -> bool {
        self.seats.as_ref().is_some_and(|seats| self.counted() + self.refusals().count() >= seats.need)
    }

    /// Whether every holder has answered or failed at least once.
    pub(crate) fn is_settled(&self) -> bool {
        self.seats.is_some() && self.marks().all(|mark| !matches!(mark, None | Some(Mark::Asked)))
    }

    /// Whether nobody is left to ask.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_heard() && self.marks().all(|mark| matches!(mark, Some(Mark::Counted | Mark::Declined(_))))
    }

    /// Whether a keeper has been counted, and whether one may yet be.
    pub(crate) fn keepers(&self) -> (bool, bool) {
        let keepers = || self.marks().take(self.seats.as_ref().map_or(0, |seats| seats.keepers));
        (
            keepers().any(|mark| matches!(mark, Some(Mark::Counted))),
            keepers().any(|mark| matches!(mark, None | Some(Mark::Asked))),
        )
    }

    /// How many answers were needed, how many came, and why each of the others did not.
    pub(crate) fn explain(&self) -> String {
        let tier = match self.shard.space {
            Space::Group(group) => format!("group {group}"),
            _ => "the overlay".into(),
        };
        let Some(seats) = &self.seats else { return format!("the super-peer of {tier} does not answer") };
        if seats.nodes.is_empty() {
            return format!("{tier} has no holder in reach; a metered node holds nothing");
        }
        let mut text = format!(
            "needed {} holders in {tier}, got {} of the {} in reach",
            seats.need,
            self.counted(),
            seats.nodes.len()
        );
        for (node, mark) in seats.nodes.iter().zip(self.marks()) {
            let _ = match mark {
                Some(Mark::Asked) => write!(text, "; {node}: no answer yet"),
                Some(Mark::Again(_, why) | Mark::Declined(why)) => write!(text, "; {node}: {why}"),
                None | Some(Mark::Counted) => Ok(()),
            };
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn poll(in_reach: u8, size: usize) -> Poll {
        let nodes = (0..in_reach).map(|id| NodeId([id; 32])).collect();
        Poll { seats: Some(Seats::new(nodes, 0, size, 6)), ..Poll::new(Shard::slot(Space::Names, 0)) }
    }

    #[test]
    fn a_majority_is_of_the_replicas_or_of_a_smaller_world() {
        for (size, need) in [(1, 1), (2, 2), (3, 2), (5, 3), (7, 4), (50, 4)] {
            let mut poll = poll(size.min(6) as u8, size);
            for id in 0..need {
                assert!(!poll.is_met(), "{id} of {size}");
                // A second answer from one node counts for nothing.
                (0..2).for_each(|_| poll.set(NodeId([id; 32]), Mark::Counted));
            }
            assert!(poll.is_met(), "{need} of {size}");
        }
    }

    #[test]
    fn a_node_that_is_cut_off_is_no_quorum_and_a_stranger_s_answer_is_none() {
        let mut poll = poll(1, 2);
        poll.set(NodeId([0; 32]), Mark::Counted);
        poll.set(NodeId([9; 32]), Mark::Counted);
        assert!(poll.is_settled() && !poll.is_met());
        assert_eq!(poll.explain(), "needed 2 holders in the overlay, got 1 of the 1 in reach");
    }
}
