//! Entries that go to a follower before openraft asks for them.
//!
//! openraft has one call out to a follower at a time, so an entry would wait up to a round trip for the one
//! before it. Instead it is sent once it is in the leader's log, and openraft is answered from that reply.

use std::collections::VecDeque;

use openraft::raft::AppendEntriesResponse;
use openraft::{EntryPayload, Vote};

use crate::raft::{Entry, LogId};

/// Calls that are ahead at once, and the bytes of their entries. The rest wait for openraft.
pub(crate) const FLIGHTS: usize = 32;
const FLIGHT_BYTES: usize = 256 << 10;

/// An unbroken run of entries on their way to one follower. `R` is the wait for a reply.
pub(crate) struct Pipeline<R> {
    /// The end of the run, and how much of it the follower is known to have.
    sent: Option<LogId>,
    held: Option<LogId>,
    flights: VecDeque<Flight<R>>,
}

struct Flight<R> {
    last: LogId,
    bytes: usize,
    reply: R,
}

impl<R> Pipeline<R> {
    /// A run that goes on from `last`, which is in the leader's log.
    pub(crate) fn after(last: Option<LogId>) -> Self {
        Self { sent: last, held: None, flights: VecDeque::new() }
    }

    /// Sends entries that have been appended, if they continue the run. `send` is given the entry before them.
    pub(crate) fn offer(&mut self, entries: &[Entry], vote: &Vote<u64>, send: impl FnOnce(LogId) -> R) {
        let (Some(previous), Some(first), Some(last)) = (self.sent, entries.first(), entries.last()) else { return };
        let size = |entry: &Entry| if let EntryPayload::Normal(command) = &entry.payload { command.len() } else { 0 };
        let bytes = entries.iter().map(size).sum();
        // A leader that has been deposed appends its successor's entries, which must not go out under its own vote.
        let own = entries.iter().all(|entry| entry.log_id.leader_id == vote.leader_id);
        let room = self.flights.len() < FLIGHTS
            && self.flights.iter().map(|flight| flight.bytes).sum::<usize>() + bytes <= FLIGHT_BYTES;
        if own && room && first.log_id.index == previous.index + 1 {
            self.flights.push_back(Flight { last: last.log_id, bytes, reply: send(previous) });
            self.sent = Some(last.log_id);
        }
    }

    /// Whether entries past `previous` have gone ahead.
    pub(crate) fn is_past(&self, previous: Option<LogId>) -> bool {
        self.flights.back().map(|flight| flight.last).max(self.held) > previous
    }

    /// The reply that is due next.
    pub(crate) fn due(&mut self) -> Option<&mut R> {
        self.flights.front_mut().map(|flight| &mut flight.reply)
    }

    /// Notes that the reply that was due is a success.
    pub(crate) fn land(&mut self) {
        self.held = self.flights.pop_front().map(|flight| flight.last).max(self.held);
    }

    /// The answer to a call for the entries after `previous` up to `last`, once the follower has got past `previous`.
    pub(crate) fn answer(&self, previous: Option<LogId>, last: Option<LogId>) -> Option<AppendEntriesResponse<u64>> {
        (self.held > previous).then_some(match self.held >= last {
            true => AppendEntriesResponse::Success,
            false => AppendEntriesResponse::PartialSuccess(self.held),
        })
    }
}

#[cfg(test)]
mod tests {
    use AppendEntriesResponse::{PartialSuccess, Success};
    use openraft::testing::log_id;

    use super::*;

    fn at(index: u64) -> Option<LogId> {
        Some(log_id(2, 1, index))
    }

    /// Offers leader 1 of term 2 an entry, and returns the index that it was sent after.
    fn offer(pipeline: &mut Pipeline<()>, log_id: Option<LogId>, bytes: usize) -> Option<u64> {
        let (entry, mut after) = (Entry { log_id: log_id?, payload: EntryPayload::Normal(vec![0; bytes]) }, None);
        pipeline.offer(&[entry], &Vote::new_committed(2, 1), |previous| after = Some(previous.index));
        after
    }

    #[test]
    fn openraft_is_told_only_of_what_the_follower_has_confirmed() {
        let mut pipeline = Pipeline::after(at(4));
        assert!(!pipeline.is_past(at(3)), "openraft's own call is not the pipeline's to answer");
        assert_eq!([5, 6, 7].map(|index| offer(&mut pipeline, at(index), 9)), [4, 5, 6].map(Some));
        assert!(pipeline.is_past(at(6)) && !pipeline.is_past(at(7)));
        assert_eq!(pipeline.answer(at(4), at(6)), None);
        pipeline.land();
        assert_eq!(pipeline.answer(at(4), at(6)), Some(PartialSuccess(at(5))));
        assert_eq!(pipeline.answer(at(5), at(5)), None, "a heartbeat needs a reply that is news");
        pipeline.land();
        pipeline.land();
        assert_eq!(pipeline.answer(at(5), at(6)), Some(Success));
        assert!(pipeline.is_past(at(6)) && pipeline.due().is_none());
    }

    #[test]
    fn only_the_leader_s_own_next_entry_goes_ahead() {
        let mut pipeline = Pipeline::after(at(4));
        for other in [at(4), at(6), Some(log_id(3, 2, 5)), Some(log_id(2, 2, 5))] {
            assert_eq!(offer(&mut pipeline, other, 9), None);
        }
        assert_eq!(offer(&mut Pipeline::after(None), at(0), 9), None);
        assert_eq!(offer(&mut pipeline, at(5), 9), Some(4));
    }

    #[test]
    fn what_is_ahead_is_bounded_in_calls_and_in_bytes() {
        for (bytes, fit) in [(1, FLIGHTS), (FLIGHT_BYTES / 3, 3)] {
            let mut pipeline = Pipeline::after(at(0));
            assert_eq!((1..99).filter_map(|index| offer(&mut pipeline, at(index), bytes)).count(), fit);
        }
    }
}
