//! Raft's log and vote.

use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogIdOptionExt, LogState, RaftLogReader, Vote};
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::broadcast;

use crate::raft::tail::Tail;
use crate::raft::types::{Entry, LogId, Membership, Stored, Types};
use crate::state::tables::Fault;
use crate::storage::database::{Database, note, raft_error, set_note};

/// Entries sent to a follower at once stay well inside a gRPC message.
const BATCH_BYTES: usize = 256 << 10;
/// The longest that installing a snapshot may take.
pub(crate) const INSTALL: Duration = Duration::from_secs(1800);

#[derive(Clone)]
pub(crate) struct Log {
    pub(crate) database: Database,
    /// Whether a purge waits for the state to cover it. openraft purges while a snapshot is still being
    /// installed, and a crash between the two would leave neither. Its suite purges with no state at all.
    pub(crate) awaits_state: bool,
    /// Entries, once they are synced. Not before: a lone leader that restarts goes on in its term, and would reuse their ids.
    pub(crate) appended: broadcast::Sender<Arc<[Entry]>>,
    pub(crate) tail: Arc<Mutex<Tail>>,
}

impl Log {
    async fn read(&self, start: u64, end: u64, most_bytes: usize) -> Stored<Vec<Entry>> {
        if let Some(entries) = self.tail.lock().between(start, end, most_bytes) {
            return Ok(entries);
        }
        self.database.read(move |connection| entries(connection, start, end, most_bytes)).await.map_err(raft_error)
    }
}

/// Makes a member of several that stopped as their leader stand for election again. openraft would go on in the same
/// term, and from an older copy of its folder it would then give new entries the ids of those that it has lost.
pub(crate) fn abdicate(connection: &Connection, own: u64) -> Result<(), Fault> {
    let several = note::<Membership>(connection, "membership")?.is_some_and(|members| members.nodes().count() > 1);
    match note::<Vote<u64>>(connection, "vote")? {
        Some(vote) if several && vote.leader_id.node_id == own => {
            set_note(connection, "vote", &Vote { committed: false, ..vote })
        }
        _ => Ok(()),
    }
}

/// Takes back the entry that ends this member's own removal, unless that is known to be committed. The others may lack
/// it, and then need this member's vote, which it would refuse to a shorter log while never standing itself (Raft's
/// dissertation, 4.2.2). From that entry on, no commit has counted on its copy.
pub(crate) fn stay_seated(connection: &Connection, own: u64) -> Result<(), Fault> {
    let applied = note::<Option<LogId>>(connection, "applied")?.flatten();
    let mut seated = note::<Membership>(connection, "membership")?.is_some_and(|it| it.voter_ids().any(|id| id == own));
    let mut statement =
        connection.prepare("SELECT json FROM log WHERE command IS NULL AND position >= ? ORDER BY position")?;
    let mut removal = None;
    for json in statement.query_map([position(applied.next_index())], |row| row.get::<_, String>(0))? {
        if let Entry { log_id, payload: EntryPayload::Membership(members) } = serde_json::from_str(&json?)? {
            let was_seated = std::mem::replace(&mut seated, members.voter_ids().any(|id| id == own));
            removal = (was_seated && !seated).then_some(log_id.index);
        }
    }
    removal.into_iter().try_for_each(|index| remove_from(connection, index))
}

fn remove_from(connection: &Connection, index: u64) -> Result<(), Fault> {
    Ok(connection.execute("DELETE FROM log WHERE position >= ?", [position(index)]).map(drop)?)
}

fn position(index: u64) -> i64 {
    index.try_into().unwrap_or(i64::MAX)
}

fn entries(connection: &Connection, start: u64, end: u64, most_bytes: usize) -> Result<Vec<Entry>, Fault> {
    let mut statement = connection
        .prepare_cached("SELECT json, command FROM log WHERE position >= ? AND position < ? ORDER BY position")?;
    let mut rows = statement.query([position(start), position(end)])?;
    let (mut entries, mut bytes) = (Vec::new(), 0);
    while let Some(row) = rows.next()?.filter(|_| bytes < most_bytes) {
        let mut entry: Entry = serde_json::from_str(row.get_ref(0)?.as_str()?)?;
        if let EntryPayload::Normal(command) = &mut entry.payload {
            *command = row.get(1)?;
            bytes += command.len();
        }
        entries.push(entry);
    }
    Ok(entries)
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(index) => *index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index.saturating_add(1),
            Bound::Excluded(index) => *index,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry>> {
        self.read(start, end, BATCH_BYTES).await
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let read = |connection: &Connection| {
            let last_purged_log_id = note(connection, "purged")?;
            let last: i64 = connection.query_row("SELECT coalesce(max(position), 0) FROM log", [], |row| row.get(0))?;
            let last = entries(connection, last as u64, u64::MAX, usize::MAX)?.pop();
            Ok(LogState { last_log_id: last.map(|entry| entry.log_id).or(last_purged_log_id), last_purged_log_id })
        };
        self.database.read(read).await.map_err(raft_error)
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Stored<()> {
        let vote = *vote;
        self.database.write(true, move |connection| set_note(connection, "vote", &vote)).await.map_err(raft_error)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<u64>>> {
        self.database.read(|connection| note(connection, "vote")).await.map_err(raft_error)
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries: Arc<[Entry]> = entries.into_iter().collect();
        let rows = entries.clone();
        let write = move |connection: &Connection| {
            for Entry { log_id, payload } in rows.iter() {
                // The command has a column of its own, as JSON would quadruple it.
                let (payload, command) = match payload {
                    EntryPayload::Normal(command) => (EntryPayload::Normal(Vec::new()), Some(command)),
                    other => (other.clone(), None),
                };
                let row =
                    (position(log_id.index), serde_json::to_string(&Entry { log_id: *log_id, payload })?, command);
                connection.prepare_cached("REPLACE INTO log VALUES (?, ?, ?)")?.execute(row)?;
            }
            Ok(())
        };
        self.database.write(true, write).await.map_err(raft_error)?;
        self.tail.lock().extend(&entries);
        flushed.log_io_completed(Ok(()));
        let _ = self.appended.send(entries);
        Ok(())
    }

    async fn truncate(&mut self, from: LogId) -> Stored<()> {
        *self.tail.lock() = Tail::default();
        self.database.write(true, move |connection| remove_from(connection, from.index)).await.map_err(raft_error)
    }

    async fn purge(&mut self, through: LogId) -> Stored<()> {
        let covered = async {
            let applied = |connection: &Connection| Ok(note::<Option<LogId>>(connection, "applied")?.flatten());
            while self.awaits_state && self.database.read(applied).await? < Some(through) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            Ok(())
        };
        let late = |_| Err("a snapshot was not installed in time".into());
        tokio::time::timeout(INSTALL, covered).await.unwrap_or_else(late).map_err(raft_error)?;
        self.tail.lock().forget(through.index.saturating_add(1));
        let write = move |connection: &Connection| {
            connection.execute("DELETE FROM log WHERE position <= ?", [position(through.index)])?;
            set_note(connection, "purged", &through)
        };
        self.database.write(true, write).await.map_err(raft_error)
    }
}
