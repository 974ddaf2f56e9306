//! Counting holders' answers.

use std::fmt::Write;

use amphora_proto::{Error, NodeId, Shard, Space};
use tokio::time::Instant;

use crate::seats::Seats;

pub(crate) fn no_room() -> Error {
    Error::StoreFull("the holder has filled the space that it offers".into())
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
    /// Holders that have answered, but leave the shard to others: they have yet to catch up, or have no room.
    deferring: Vec<NodeId>,
    /// Keepers that have answered, but may have missed writes.
    doubtful: Vec<NodeId>,
}

impl Poll {
    pub(crate) fn new(shard: Shard) -> Self {
        Self { shard, seats: None, marks: Vec::new(), deferring: Vec::new(), doubtful: Vec::new() }
    }

    pub(crate) fn nodes(&self) -> &[NodeId] {
        self.seats.as_ref().map_or(&[], |seats| &seats.nodes)
    }

    pub(crate) fn mark(&self, node: NodeId) -> Option<&Mark> {
        self.marks.iter().find(|(marked, _)| *marked == node).map(|(_, mark)| mark)
    }

    /// Notes that a holder, which has just been marked, leaves the shard to others.
    pub(crate) fn defer(&mut self, node: NodeId) {
        self.deferring.push(node);
    }

    /// Notes that a holder, which has just been counted, speaks for no other.
    pub(crate) fn doubt(&mut self, node: NodeId) {
        self.doubtful.push(node);
    }

    pub(crate) fn set(&mut self, node: NodeId, mark: Mark) {
        // What it said holds while it is asked again.
        if !matches!(mark, Mark::Again(None, _)) {
            self.deferring.retain(|other| *other != node);
            self.doubtful.retain(|other| *other != node);
        }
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

    /// Whether a majority has been counted, or has answered with others to speak for those that defer.
    pub(crate) fn is_met(&self) -> bool {
        let Some(seats) = &self.seats else { return false };
        let (counted, deferring) = (self.counted(), self.deferring());
        let is_backed = || {
            let speaks =
                |node: &NodeId| matches!(self.mark(*node), Some(Mark::Counted)) && !self.doubtful.contains(node);
            // Everyone in reach is heard, since any of them may be alone in having a write that the keeper missed.
            seats.nodes.iter().take(seats.keepers).any(speaks)
                && self.is_settled()
                && 2 * counted > seats.nodes.len() - deferring
        };
        // What a group's holders have no room for is in the overlay.
        counted >= seats.need
            || (counted + deferring >= seats.need && (self.shard.space.group().is_some() || is_backed()))
    }

    pub(crate) fn deferring(&self) -> usize {
        self.deferring.iter().filter(|node| self.nodes().contains(node)).count()
    }

    /// The refusal of holders that have not looked, because this player reads too much, if that leaves no majority.
    pub(crate) fn throttled(&self) -> Option<&Error> {
        let is_short = || self.is_settled() && self.seats.as_ref().is_some_and(|seats| self.counted() < seats.need);
        self.refusals().find(|refusal| matches!(refusal, Error::RateLimited(_))).filter(|_| is_short())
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

    /// Whether a keeper and five players make a quorum. Each is `c`ounted, `d`efers, is `?` doubtful, has `f`ailed or is `a`sked.
    fn is_met(answers: &str) -> bool {
        let (mut poll, again) = (poll(6, 6), || Mark::Again(None, Error::Unavailable(String::new())));
        poll.seats.iter_mut().for_each(|seats| seats.keepers = 1);
        for (node, answer) in (0..).map(|id| NodeId([id; 32])).zip(answers.chars()) {
            poll.set(
                node,
                match answer {
                    'c' | '?' => Mark::Counted,
                    'a' => Mark::Asked,
                    _ => again(),
                },
            );
            match answer {
                'd' => poll.defer(node),
                '?' => poll.doubt(node),
                _ => {}
            }
        }
        poll.is_met()
    }

    #[test]
    fn a_sound_keeper_speaks_for_those_that_defer_once_all_have_been_heard_and_most_of_the_rest_agree() {
        assert!(["cddddd", "ccdddf", "dccccf"].into_iter().all(is_met));
        assert!(!["dcccdd", "fcdddd", "?ddddd", "cdddda", "cddddf", "ccdfff"].into_iter().any(is_met));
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
