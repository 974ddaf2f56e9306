//! Entries that go to a follower before openraft asks for them.
//!
//! openraft has one call out to a follower at a time, so an entry would wait up to a round trip for the one
//! before it. Instead it is sent once it is in the leader's log, and openraft is answered from that reply.

use std::collections::VecDeque;

use openraft::Vote;
use openraft::raft::AppendEntriesResponse;

use crate::raft::tail::{Tail, size};
use crate::raft::types::{Entry, LogId};

/// Calls that are ahead at once, and the bytes of their entries. The rest wait for openraft.
pub(crate) const FLIGHTS: usize = 32;
const FLIGHT_BYTES: usize = 256 << 10;

/// An unbroken run of entries on their way to one follower. `R` is the wait for a reply.
pub(crate) struct Pipeline<R> {
    /// A follower that is further behind than these gets none ahead.
    recent: Tail,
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
    pub(crate) fn new() -> Self {
        Self { recent: Tail::default(), sent: None, held: None, flights: VecDeque::new() }
    }

    /// Starts a new run after `last`, which is in the leader's log.
    pub(crate) fn restart(&mut self, last: Option<LogId>) {
        (self.sent, self.held) = (last, None);
        self.flights.clear();
    }

    /// Notes entries that have been appended to this member's log.
    pub(crate) fn note(&mut self, entries: &[Entry]) {
        self.recent.extend(entries);
    }

    /// Drops the entries that openraft knows the follower to have.
    pub(crate) fn forget(&mut self, through: Option<LogId>) {
        self.recent.forget(through.map_or(0, |id| id.index + 1));
    }

    /// Sends the entries that continue the run and fit in `room`, with those that are ahead already. `send` is also given the entry before them.
    pub(crate) fn launch(&mut self, vote: &Vote<u64>, room: usize, send: impl FnOnce(LogId, Vec<Entry>) -> R) {
        let Some(previous) = self.sent.filter(|_| self.flights.len() < FLIGHTS) else { return };
        let mut ahead: usize = self.flights.iter().map(|flight| flight.bytes).sum();
        let entries: Vec<_> = (self.recent.starting_at(previous.index + 1))
            // A leader that has been deposed appends its successor's entries, which must not go out under its own vote.
            .take_while(|entry| entry.log_id.leader_id == vote.leader_id)
            .take_while(|entry| {
                ahead += size(entry);
                ahead <= room.min(FLIGHT_BYTES)
            })
            .cloned()
            .collect();
        if let Some(last) = entries.last().map(|entry| entry.log_id) {
            let bytes = entries.iter().map(size).sum();
            self.flights.push_back(Flight { last, bytes, reply: send(previous, entries) });
            self.sent = Some(last);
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
    use openraft::EntryPayload;
    use openraft::testing::log_id;

    use super::*;

    fn at(index: u64) -> Option<LogId> {
        Some(log_id(2, 1, index))
    }

    /// Offers leader 1 of term 2 an entry, and returns the index that it was sent after.
    fn offer(pipeline: &mut Pipeline<()>, log_id: Option<LogId>, bytes: usize) -> Option<u64> {
        let mut after = None;
        pipeline.note(&[Entry { log_id: log_id?, payload: EntryPayload::Normal(vec![0; bytes]) }]);
        pipeline.launch(&Vote::new_committed(2, 1), usize::MAX, |previous, _| after = Some(previous.index));
        after
    }

    fn after(last: Option<LogId>) -> Pipeline<()> {
        let mut pipeline = Pipeline::new();
        pipeline.restart(last);
        pipeline
    }

    #[test]
    fn openraft_is_told_only_of_what_the_follower_has_confirmed() {
        let mut pipeline = after(at(4));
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
        let mut pipeline = after(at(4));
        for other in [at(4), at(6), Some(log_id(3, 2, 5)), Some(log_id(2, 2, 5))] {
            assert_eq!(offer(&mut pipeline, other, 9), None);
        }
        assert_eq!(offer(&mut after(None), at(0), 9), None);
        assert_eq!(offer(&mut pipeline, at(5), 9), Some(4));
    }

    #[test]
    fn a_run_that_broke_goes_on_from_where_openraft_has_got() {
        let mut pipeline = after(at(4));
        assert_eq!(offer(&mut pipeline, at(5), FLIGHT_BYTES + 1), None);
        assert_eq!(offer(&mut pipeline, at(6), 9), None);
        pipeline.restart(at(5));
        assert_eq!(offer(&mut pipeline, at(7), 9), Some(5));
        pipeline.land();
        assert_eq!(pipeline.answer(at(5), at(7)), Some(Success));
    }

    #[test]
    fn what_is_ahead_is_bounded_in_calls_and_in_bytes() {
        for (bytes, fit) in [(1, FLIGHTS), (FLIGHT_BYTES / 3, 3)] {
            let mut pipeline = after(at(0));
            assert_eq!((1..999).filter_map(|index| offer(&mut pipeline, at(index), bytes)).count(), fit);
        }
    }
}
