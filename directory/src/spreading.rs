//! Seeing that every guarded record reaches its holders, even if its writer dies first.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use amphora_proto::{Draft, Result, Signer, WorldTime, wire};
use rusqlite::Connection;

use crate::member::Member;
use crate::tables::{Table, Tables, disk, leading_number};
use crate::transactions::{COLLECTED, draft};

/// The time that a writer, or a super-peer after it, has to say that it spread a record.
const TURN: Duration = Duration::from_millis(1200);
/// Records that one report takes away, and the bytes past which it takes no more: its reply does not yield to the game.
const HANDED: usize = 64;
const HANDED_BYTES: usize = 12 << 10;
const REMEMBERED: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Spread,
    HandedOut(WorldTime),
}

/// The leader's notes on recent versions, by their time. Losing them only repeats work.
#[derive(Default)]
pub(crate) struct Spreading {
    progress: BTreeMap<u64, Progress>,
    overdue: VecDeque<(u64, Draft)>,
}

impl Spreading {
    pub(crate) fn confirm(&mut self, times: &[u64], now: WorldTime) {
        let room = REMEMBERED.saturating_sub(self.progress.len());
        self.progress.extend(
            times.iter().filter(|time| **time <= (now + TURN).0).take(room).map(|time| (*time, Progress::Spread)),
        );
    }

    pub(crate) fn forget(&mut self, through: u64) {
        self.progress = self.progress.split_off(&through.saturating_add(1));
    }
}

impl Member {
    /// Queues the records whose turn has lapsed. Returns the time up to which all are spread.
    pub(crate) async fn find_unspread(&self) -> Result<u64> {
        let (now, database) = (self.now(), &self.machine.database);
        let due = (now - TURN).0;
        let rows = database.read(move |tables| tables.due(Table::Unspread, due, COLLECTED)).await.map_err(disk)?;
        // An entry that commits late may add a row after these, so no later time is claimed.
        let mut spread = rows.last().map_or(0, |(key, _)| leading_number(&key[1..]));
        let mut overdue = Vec::new();
        for (key, name) in rows {
            let time = leading_number(&key[1..]);
            match self.spreading.lock().progress.get(&time) {
                Some(Progress::Spread) => continue,
                Some(Progress::HandedOut(at)) if now.since(*at) < 2 * TURN => {}
                _ if overdue.len() < 16 * HANDED => overdue.push((time, name)),
                _ => {}
            }
            spread = spread.min(time - 1);
        }
        let load = move |tables: &Connection| {
            overdue
                .into_iter()
                .map(|(time, name)| Ok((time, tables.message::<wire::Guarded>(&Table::Guarded.key(&[&name]))?)))
                .collect()
        };
        let loaded: Vec<_> = database.read(load).await.map_err(disk)?;
        let mut spreading = self.spreading.lock();
        spreading.overdue.clear();
        for (time, object) in loaded {
            match object
                .and_then(|object| Some((object.header?, object.content)))
                .filter(|(header, _)| header.version.is_some_and(|version| version.time == time))
            {
                Some((header, content)) => spreading.overdue.push_back((time, draft(header, Some(content))?)),
                // A later version has replaced it, and has a row of its own.
                None => spreading.confirm(&[time], now),
            }
        }
        Ok(spread)
    }

    /// Records for a super-peer or keeper to spread.
    pub(crate) fn hand_out(&self) -> Vec<wire::Record> {
        let now = self.now();
        let drafts = {
            let Spreading { progress, overdue } = &mut *self.spreading.lock();
            let (mut drafts, mut bytes) = (Vec::new(), 0);
            while let Some((time, draft)) = overdue.pop_front_if(|_| drafts.len() < HANDED && bytes < HANDED_BYTES) {
                if progress.get(&time) != Some(&Progress::Spread) {
                    bytes += draft.content.as_ref().map_or(0, |content| content.len());
                    progress.insert(time, Progress::HandedOut(now));
                    drafts.push(draft);
                }
            }
            drafts
        };
        Signer::world(self.key.clone()).sign(drafts).iter().map(|record| record.to_wire()).collect()
    }
}
