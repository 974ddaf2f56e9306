//! Seeing that every guarded record reaches its holders, even if its writer dies first. Each is followed by
//! itself, so one that holders refuse holds up no other.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use amphora_proto::{Draft, NodeId, Result, WorldTime, wire};
use parking_lot::Mutex;
use rusqlite::Connection;

use crate::state::tables::{Table, Tables, disk, leading_number};
use crate::state::transactions::{COLLECTED_AT_ONCE, draft};
use crate::storage::database::Database;

/// The time that a writer has to say that it spread a record. Each node that is handed it has twice as long as the last, up to a limit.
const TURN: Duration = Duration::from_millis(1200);
const DOUBLINGS: u32 = 7;
/// Records that one report takes away, and the bytes past which it takes no more: its reply does not yield to the game.
const HANDED: usize = 64;
const HANDED_BYTES: usize = 12 << 10;
const REMEMBERED: usize = 1 << 18;
/// The most rows of the backlog that are read at once.
const PAGE: u32 = 20_000;
/// A tick reads each object that it confirms, and writes wait meanwhile.
const CONFIRMED_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Owed {
    /// Only these may say that it has been spread.
    writer: Option<NodeId>,
    agent: Option<NodeId>,
    bytes: usize,
    attempts: u32,
    until: WorldTime,
}

/// The leader's notes on the versions that the state has as unspread, by their time. Losing them only repeats work.
#[derive(Default)]
pub(crate) struct Spreading {
    owed: BTreeMap<u64, Owed>,
    /// With the bytes of each one's content.
    spread: BTreeMap<u64, usize>,
    overdue: VecDeque<(u64, Draft)>,
    /// Where the next look at the state starts.
    cursor: u64,
}

impl Spreading {
    /// Notes a version that has just been committed.
    pub(crate) fn expect(&mut self, time: u64, writer: NodeId, bytes: usize) {
        if self.owed.len() < REMEMBERED && !self.spread.contains_key(&time) {
            let owed = self.owed.entry(time).or_default();
            (owed.writer, owed.bytes) = (Some(writer), bytes);
        }
    }

    /// Takes a node's word for the versions that were left to it, and ignores the rest.
    pub(crate) fn confirm(&mut self, times: &[u64], node: NodeId) {
        for time in times {
            if self.owed.get(time).is_some_and(|owed| [owed.writer, owed.agent].contains(&Some(node))) {
                self.settle(*time);
            }
        }
    }

    fn settle(&mut self, time: u64) {
        self.spread.insert(time, self.owed.remove(&time).map_or(0, |owed| owed.bytes));
    }

    /// Those for the next tick to record, and whether there are more.
    pub(crate) fn confirmed(&self) -> (Vec<u64>, bool) {
        let mut bytes = 0;
        let fitting = self.spread.iter().take(COLLECTED_AT_ONCE as usize).take_while(|(_, more)| {
            bytes += **more;
            bytes <= CONFIRMED_BYTES
        });
        let times: Vec<_> = fitting.map(|(time, _)| *time).collect();
        let has_more = times.len() < self.spread.len();
        (times, has_more)
    }

    pub(crate) fn forget(&mut self, recorded: &[u64]) {
        recorded.iter().for_each(|time| _ = self.spread.remove(time));
    }

    /// Of a page of the state's rows, those whose turn has lapsed, the least tried first.
    fn choose<T>(&mut self, mut rows: Vec<(u64, T)>, now: WorldTime) -> Vec<(u64, T)> {
        self.cursor = rows.last().filter(|_| rows.len() >= PAGE as usize).map_or(0, |(time, _)| time + 1);
        rows.retain(|(time, _)| {
            !self.spread.contains_key(time) && self.owed.get(time).is_none_or(|owed| owed.until <= now)
        });
        rows.sort_by_key(|(time, _)| self.owed.get(time).map_or(0, |owed| owed.attempts));
        rows.truncate(16 * HANDED);
        rows
    }

    /// Records for a super-peer or keeper to spread.
    pub(crate) fn hand_out(&mut self, agent: NodeId, now: WorldTime) -> Vec<Draft> {
        let (mut drafts, mut bytes) = (Vec::new(), 0);
        while let Some((time, draft)) = self.overdue.pop_front_if(|_| drafts.len() < HANDED && bytes < HANDED_BYTES) {
            if !self.spread.contains_key(&time) {
                let owed = self.owed.entry(time).or_default();
                (owed.agent, owed.attempts) = (Some(agent), (owed.attempts + 1).min(DOUBLINGS));
                owed.until = now + TURN * (1 << owed.attempts);
                owed.bytes = draft.content.as_ref().map_or(0, |content| content.len());
                bytes += owed.bytes;
                drafts.push(draft);
            }
        }
        drafts
    }
}

/// Queues the records whose turn has lapsed.
pub(crate) async fn find_overdue(spreading: &Mutex<Spreading>, database: &Database, now: WorldTime) -> Result<()> {
    let [start, end] =
        [spreading.lock().cursor, (now - TURN).0].map(|time| Table::Unspread.key(&[&time.to_be_bytes()]));
    let rows = database.read(move |tables| tables.range(&start, &end, PAGE)).await.map_err(disk)?;
    let overdue =
        spreading.lock().choose(rows.into_iter().map(|(key, name)| (leading_number(&key[1..]), name)).collect(), now);
    let load = move |tables: &Connection| {
        let load =
            |(time, name): (u64, Vec<u8>)| Ok((time, tables.message::<wire::Guarded>(&Table::Guarded.key(&[&name]))?));
        overdue.into_iter().map(load).collect()
    };
    let loaded: Vec<_> = database.read(load).await.map_err(disk)?;
    let mut spreading = spreading.lock();
    spreading.overdue.clear();
    for (time, object) in loaded {
        match object
            .and_then(|object| Some((object.header?, object.content)))
            .filter(|(header, _)| header.version.is_some_and(|version| version.time == time))
        {
            Some((header, content)) => spreading.overdue.push_back((time, draft(header, Some(content))?)),
            // A later version has replaced it, and has a row of its own.
            None => spreading.settle(time),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADA: NodeId = NodeId([1; 32]);
    const BOB: NodeId = NodeId([2; 32]);

    #[test]
    fn no_report_confirms_another_s_record_or_crowds_out_a_true_one() {
        let mut spreading = Spreading::default();
        [5, 6].into_iter().for_each(|time| spreading.expect(time, ADA, 0));
        spreading.confirm(&(0..2 * REMEMBERED as u64).collect::<Vec<_>>(), BOB);
        spreading.confirm(&[6, 7], ADA);
        assert_eq!((spreading.confirmed(), spreading.owed.len()), ((vec![6], false), 1));
    }

    #[test]
    fn a_tick_confirms_only_so_many_bytes() {
        let mut spreading = Spreading::default();
        (0..3).for_each(|time| spreading.expect(time, ADA, CONFIRMED_BYTES / 2));
        spreading.confirm(&[0, 1, 2], ADA);
        assert_eq!(spreading.confirmed(), (vec![0, 1], true));
    }

    #[test]
    fn records_that_are_never_confirmed_give_way_to_later_ones() {
        let (mut spreading, stuck) = (Spreading::default(), 2 * u64::from(PAGE));
        spreading.owed.extend((0..stuck).map(|time| (time, Owed { attempts: 1, ..Default::default() })));
        let mut first_of_a_page = || {
            let page = (spreading.cursor..stuck + 1).take(PAGE as usize).map(|time| (time, ())).collect();
            spreading.choose(page, WorldTime(1))[0].0
        };
        assert_eq!([(); 4].map(|()| first_of_a_page()), [0, stuck / 2, stuck, 0]);
    }
}
