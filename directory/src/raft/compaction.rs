//! Keeping the log and the file small. The state is itself durable, so the log is kept only for members that lag.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Latest;
use openraft::RaftMetrics;
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::broadcast;

use crate::raft::tail::size;
use crate::raft::types::{Entry, Raft, Seat};
use crate::state::tables::Fault;
use crate::storage::database::{Database, used_bytes};

/// The log keeps as many bytes as the state has, since past that a snapshot is cheaper, but within these.
const LEAST: u64 = 1 << 20;
const MOST: u64 = 64 << 20;
/// It keeps this much for a member that is catching up.
const MOST_OWED: u64 = 1 << 30;
/// Writes wait for a purge, so one takes no more than this.
const STEP: u64 = 4 << 20;
/// A member that has taken nothing for this long is not catching up.
const STALLED: Duration = Duration::from_secs(5);
/// One that has been sent a snapshot has longer, since another would cost so much.
const AFTER_SNAPSHOT: Duration = Duration::from_secs(30);
/// The file is looked at this often.
const REVIEW: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);

/// The members that are catching up.
#[derive(Clone, Default)]
pub(crate) struct Laggards(Arc<Mutex<BTreeMap<u64, Laggard>>>);

#[derive(Clone, Copy)]
struct Laggard {
    /// The last entry that it has or is being sent a snapshot of, and until when the log keeps those after it.
    index: u64,
    until: Instant,
    /// Whether it has all of that snapshot, and answers nothing until it has installed it.
    installing: bool,
}

impl Laggards {
    pub(crate) fn note_snapshot(&self, member: u64, index: u64, installing: bool) {
        self.0.lock().insert(member, Laggard { index, until: Instant::now() + AFTER_SNAPSHOT, installing });
    }

    pub(crate) fn is_installing(&self, member: u64) -> bool {
        self.0.lock().get(&member).is_some_and(|laggard| laggard.installing && Instant::now() < laggard.until)
    }

    /// The last entry that none of them needs.
    fn floor(&self, metrics: &RaftMetrics<u64, Seat>) -> u64 {
        let (mut laggards, now) = (self.0.lock(), Instant::now());
        laggards.retain(|member, _| metrics.membership_config.membership().get_node(member).is_some());
        for (member, matched) in metrics.replication.iter().flatten().filter(|(member, _)| **member != metrics.id) {
            let (index, known) = (matched.map_or(0, |matched| matched.index), laggards.get(member).copied());
            if known.is_none_or(|known| known.index < index) {
                let until = known.map_or(now, |known| known.until).max(now + STALLED);
                laggards.insert(*member, Laggard { index, until, installing: false });
            }
        }
        laggards.values().filter(|laggard| now < laggard.until).map(|laggard| laggard.index).min().unwrap_or(u64::MAX)
    }
}

/// What the log is to keep.
#[derive(Clone, Copy)]
struct Terms {
    /// Once it has this many entries, it keeps a fifth of them.
    entries: u64,
    bytes: u64,
    floor: u64,
}

/// The last entry to purge now, of these indexes and sizes, oldest first.
fn purge_through(log: &[(u64, u64)], terms: Terms) -> Option<u64> {
    let (mut left, mut taken, mut through) = (log.iter().map(|(_, bytes)| bytes).sum::<u64>(), 0, None);
    let surplus = if log.len() as u64 >= terms.entries { log.len() - (terms.entries / 5) as usize } else { 0 };
    for (count, (index, bytes)) in log.iter().enumerate() {
        let owed = *index > terms.floor && left <= MOST_OWED;
        if taken >= STEP || owed || (count >= surplus && left - bytes < terms.bytes) {
            break;
        }
        (left, taken, through) = (left - bytes, taken + bytes, Some(*index));
    }
    through
}

fn sizes(connection: &Connection) -> Result<Vec<(u64, u64)>, Fault> {
    let mut rows = connection.prepare_cached("SELECT position, coalesce(length(command), 0) FROM log ORDER BY 1")?;
    let rows = rows.query_map([], |row| Ok((row.get::<_, i64>(0)? as u64, row.get::<_, i64>(1)? as u64)))?;
    Ok(rows.collect::<Result<_, _>>()?)
}

/// Drops the entries up to one that has been applied.
pub(super) async fn purge(raft: &Raft, through: u64) -> Result<(), Fault> {
    let wait = raft.wait(Some(PATIENCE));
    wait.applied_index_at_least(Some(through), "an entry").await?;
    raft.trigger().snapshot().await?;
    wait.metrics(|metrics| metrics.snapshot.map(|id| id.index) >= Some(through), "a snapshot").await?;
    raft.trigger().purge_log(through).await?;
    Ok(wait.metrics(|metrics| metrics.purged.map(|id| id.index) >= Some(through), "a purge").await.map(drop)?)
}

/// What a purge has left for the next.
#[derive(PartialEq)]
enum Left {
    Nothing,
    /// Entries that a member has yet to get, or this one to apply.
    HeldBack,
    More,
}

pub(crate) struct Compactor {
    pub(crate) raft: Raft,
    pub(crate) database: Database,
    pub(crate) laggards: Laggards,
    /// Entries between compactions, if their bytes do not call for one sooner.
    pub(crate) entries: u64,
}

impl Compactor {
    pub(crate) async fn run(self, mut appended: broadcast::Receiver<Arc<[Entry]>>) {
        let (mut bytes, mut reviewed, mut held_back) = (LEAST, Instant::now(), false);
        loop {
            bytes += match appended.recv().await {
                Ok(entries) => entries.iter().map(size).sum::<usize>() as u64,
                Err(broadcast::error::RecvError::Lagged(_)) => LEAST,
                Err(broadcast::error::RecvError::Closed) => return,
            };
            if bytes < LEAST && reviewed.elapsed() < REVIEW {
                continue;
            }
            held_back = self.tidy(bytes >= LEAST || held_back).await.unwrap_or_else(|fault| {
                tracing::debug!("cannot compact the log: {fault}");
                true
            });
            (bytes, reviewed) = (if bytes >= LEAST { 0 } else { bytes }, Instant::now());
        }
    }

    /// Returns whether the log keeps entries only because somebody lags.
    async fn tidy(&self, grown: bool) -> Result<bool, Fault> {
        let metrics = self.raft.metrics().latest();
        let entries = metrics.last_log_index.unwrap_or(0).saturating_sub(metrics.purged.map_or(0, |id| id.index));
        // Also notes who is moving.
        self.laggards.floor(&metrics);
        let mut left = if grown || entries >= self.entries { Left::More } else { Left::Nothing };
        while left == Left::More {
            left = self.purge().await?;
        }
        let began = Instant::now();
        while self.database.shrink().await? && began.elapsed() < REVIEW {
            tokio::time::sleep(REVIEW / 100).await;
        }
        Ok(left == Left::HeldBack)
    }

    async fn purge(&self) -> Result<Left, Fault> {
        let read = |connection: &Connection| Ok((sizes(connection)?, used_bytes(connection)?));
        let (log, used) = self.database.read_at_length(read).await?;
        let metrics = self.raft.metrics().latest();
        let state = used.saturating_sub(log.iter().map(|(_, bytes)| bytes).sum());
        let bytes = if metrics.membership_config.nodes().count() > 1 { state.clamp(LEAST, MOST) } else { LEAST };
        let terms = Terms { entries: self.entries, bytes, floor: self.laggards.floor(&metrics) };
        let applied = metrics.last_applied.map(|id| id.index);
        let through = purge_through(&log, terms).min(applied);
        let is_held_back = through < purge_through(&log, Terms { floor: u64::MAX, ..terms });
        let left = if is_held_back { Left::HeldBack } else { Left::Nothing };
        let Some(index) = through.filter(|_| through > metrics.purged.map(|id| id.index)) else { return Ok(left) };
        purge(&self.raft, index).await?;
        let purged: u64 = log.iter().filter(|(other, _)| *other <= index).map(|(_, bytes)| bytes).sum();
        Ok(if purged >= STEP { Left::More } else { left })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_cut_by_count_or_by_bytes_a_step_at_a_time_and_never_past_a_member_that_is_catching_up() {
        let through = |count: u64, bytes: u64, floor: u64| {
            let log: Vec<_> = (1..=count).map(|index| (index, bytes)).collect();
            purge_through(&log, Terms { entries: 100, bytes: LEAST, floor })
        };
        assert_eq!([99, 100].map(|count| through(count, 9, u64::MAX)), [None, Some(80)]);
        assert_eq!([4, 9, 90].map(|count| through(count, LEAST / 4, u64::MAX)), [None, Some(5), Some(16)]);
        assert_eq!([through(100, 9, 30), through(9, LEAST, 2), through(9, MOST_OWED, 0)], [Some(30), Some(2), Some(1)]);
    }
}
