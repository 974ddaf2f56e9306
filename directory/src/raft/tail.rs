//! The newest entries of the log. openraft reads each back to apply it, and once more for each follower.

use std::collections::VecDeque;

use openraft::EntryPayload;

use crate::raft::types::Entry;

const ENTRIES: usize = 256;
const BYTES: usize = 1 << 20;

/// An unbroken run of entries.
#[derive(Default)]
pub(crate) struct Tail(VecDeque<Entry>);

pub(crate) fn size(entry: &Entry) -> usize {
    if let EntryPayload::Normal(command) = &entry.payload { command.len() } else { 0 }
}

impl Tail {
    /// Notes entries that have been appended to the log.
    pub(crate) fn extend(&mut self, entries: &[Entry]) {
        for entry in entries {
            if self.0.back().is_some_and(|last| last.log_id.index + 1 != entry.log_id.index) {
                self.0.clear();
            }
            self.0.push_back(entry.clone());
        }
        let mut bytes: usize = self.0.iter().map(size).sum();
        while self.0.len() > ENTRIES || bytes > BYTES {
            bytes -= self.0.pop_front().as_ref().map_or(0, size);
        }
    }

    /// Drops the entries before `index`.
    pub(crate) fn forget(&mut self, index: u64) {
        self.0.retain(|entry| entry.log_id.index >= index);
    }

    /// The entries from `index` on. None, if it is not among them.
    pub(crate) fn starting_at(&self, index: u64) -> impl Iterator<Item = &Entry> {
        self.0.iter().skip_while(move |entry| entry.log_id.index != index)
    }

    /// The entries from `start` up to `end`, if all are here, and no more once they have `most_bytes`.
    pub(crate) fn between(&self, start: u64, end: u64, most_bytes: usize) -> Option<Vec<Entry>> {
        let (first, last, mut bytes) = (self.0.front()?.log_id.index, self.0.back()?.log_id.index, 0);
        let wanted = |entry: &&Entry| {
            let fits = bytes < most_bytes;
            bytes += size(entry);
            fits && entry.log_id.index < end
        };
        (first <= start && end <= last + 1).then(|| self.starting_at(start).take_while(wanted).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(index: u64, bytes: usize) -> Entry {
        Entry { log_id: openraft::testing::log_id(1, 1, index), payload: EntryPayload::Normal(vec![0; bytes]) }
    }

    #[test]
    fn a_range_is_given_only_if_all_of_it_is_here() {
        let mut tail = Tail::default();
        tail.extend(&[1, 2, 3, 4, 2, 3].map(|index| entry(index, 10)));
        let count = |start, end, bytes| tail.between(start, end, bytes).map(|entries| entries.len());
        assert_eq!([count(2, 4, 99), count(2, 3, 99), count(2, 4, 1)], [2, 1, 1].map(Some));
        assert_eq!([count(1, 3, 99), count(3, 5, 99)], [None; 2]);
    }

    #[test]
    fn it_is_bounded_in_entries_and_in_bytes() {
        for (bytes, kept) in [(1, ENTRIES), (BYTES / 3, 3)] {
            let mut tail = Tail::default();
            (0..999).for_each(|index| tail.extend(&[entry(index, bytes)]));
            assert_eq!(tail.0.len(), kept);
        }
    }
}
