//! One SQLite file holds the log and the state, so that a crash cannot part them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use amphora_net::Tasks;
use amphora_proto::wire;
use amphora_store::{Commits, SqliteFile};
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::state::tables::{Fault, Row, Tables};
use crate::storage::staging;

const SCHEMA: &str = "
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL;
    PRAGMA wal_autocheckpoint = 1000;
    PRAGMA journal_size_limit = 4194304;
    PRAGMA cache_size = -16384;
    CREATE TABLE IF NOT EXISTS notes (key TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS log (position INTEGER PRIMARY KEY, json TEXT NOT NULL, command BLOB);
    CREATE TABLE IF NOT EXISTS state (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL);";

/// The bytes past which a page of rows takes no more.
const PAGE_BYTES: usize = 256 << 10;
/// Free space that the file may keep for later writes, and the pages that it gives back at a time.
const SPARE_BYTES: u64 = 4 << 20;
const SHRINKING: &str = "PRAGMA incremental_vacuum(256)";

/// Empty once closed. openraft's own tasks may outlive the member by a moment.
type Shared = Arc<Mutex<Option<Connection>>>;

#[derive(Clone)]
pub(crate) struct Database {
    pub(crate) tasks: Tasks,
    path: PathBuf,
    writer: Arc<Mutex<Option<(Connection, Commits)>>>,
    reader: Shared,
    /// For reads of the whole state. Raft's main loop waits for `reader`.
    dumper: Shared,
}

impl Database {
    pub(crate) fn open(path: &Path, tasks: Tasks) -> Result<Self, Fault> {
        let writer = SqliteFile(path).connect()?;
        writer.execute_batch(SCHEMA)?;
        staging::discard(&writer)?;
        let commits = SqliteFile(path).count_commits(&writer)?;
        let reader = || SqliteFile(path).connect().map(|connection| Arc::new(Mutex::new(Some(connection))));
        Ok(Self {
            tasks,
            path: path.into(),
            reader: reader()?,
            dumper: reader()?,
            writer: Arc::new(Mutex::new(Some((writer, commits)))),
        })
    }

    pub(crate) fn close(&self) {
        self.dumper.lock().take();
        self.reader.lock().take();
        self.writer.lock().take();
    }

    /// Runs `work` in a transaction. With `sync`, it and all before it are on the disk on return.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        sync: bool,
        work: impl FnOnce(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let writer = self.writer.clone();
        let work = move || {
            let mut writer = writer.lock();
            let (connection, commits) = writer.as_mut().ok_or("the member has stopped")?;
            connection.pragma_update(None, "synchronous", if sync { "FULL" } else { "NORMAL" })?;
            let transaction = connection.transaction()?;
            let value = work(&transaction)?;
            if sync { commits.commit(transaction) } else { transaction.commit() }?;
            Ok(value)
        };
        self.tasks.blocking(work).await?
    }

    /// Gives some of the file's free space back. Returns whether there is more to give.
    pub(crate) async fn shrink(&self) -> Result<bool, Fault> {
        self.maintain(|connection| {
            if free_bytes(connection)? <= SPARE_BYTES || pragma(connection, "auto_vacuum")? == 0 {
                return Ok(false);
            }
            connection.prepare_cached(SHRINKING)?.query_map([], |_| Ok(()))?.collect::<Result<(), _>>()?;
            // The file is cut only at a checkpoint.
            connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)")?;
            Ok(true)
        })
        .await
    }

    /// The used and the free bytes of a file that cannot shrink. None if it can.
    pub(crate) async fn rigid_bytes(&self) -> Result<Option<(u64, u64)>, Fault> {
        self.maintain(|connection| {
            let bytes = (used_bytes(connection)?, free_bytes(connection)?);
            Ok((pragma(connection, "auto_vacuum")? == 0).then_some(bytes))
        })
        .await
    }

    /// Writes the file anew, while writes wait. Its old pages last until the log is emptied.
    pub(crate) async fn rewrite(&self) -> Result<(), Fault> {
        let path = self.path.clone();
        self.maintain(move |connection| Ok(SqliteFile(&path).rewrite(connection)?)).await
    }

    /// Runs `work` outside any transaction, while writes wait.
    pub(crate) async fn maintain<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let writer = self.writer.clone();
        self.tasks.blocking(move || work(&mut writer.lock().as_mut().ok_or("the member has stopped")?.0)).await?
    }

    /// Runs `work` on one consistent view, without holding up writes.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.read_on(self.reader.clone(), work).await
    }

    /// The same, for work too long to keep other reads waiting.
    pub(crate) async fn read_at_length<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.read_on(self.dumper.clone(), work).await
    }

    /// A connection of its own that sees the database as it is now, for work that goes at a remote reader's pace.
    pub(crate) async fn view(&self) -> Result<Connection, Fault> {
        let path = self.path.clone();
        let open = move || {
            let connection = SqliteFile(&path).connect()?;
            // A transaction takes its view at its first read.
            connection.execute_batch("BEGIN")?;
            has_voted(&connection).map(|_| connection)
        };
        self.tasks.blocking(open).await?
    }

    async fn read_on<T: Send + 'static>(
        &self,
        reader: Shared,
        work: impl FnOnce(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.tasks
            .blocking(move || work(&*reader.lock().as_mut().ok_or("the member has stopped")?.transaction()?))
            .await?
    }
}

fn pragma(connection: &Connection, name: &str) -> Result<u64, Fault> {
    Ok(connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0))? as u64)
}

fn free_bytes(connection: &Connection) -> Result<u64, Fault> {
    Ok(pragma(connection, "freelist_count")? * pragma(connection, "page_size")?)
}

/// What the log and the state take of the file.
pub(crate) fn used_bytes(connection: &Connection) -> Result<u64, Fault> {
    Ok((pragma(connection, "page_count")? * pragma(connection, "page_size")?).saturating_sub(free_bytes(connection)?))
}

/// One of Raft's own values: the vote, or how far the log is applied or purged.
pub(crate) fn note<T: DeserializeOwned>(connection: &Connection, key: &str) -> Result<Option<T>, Fault> {
    let json: Option<String> = connection
        .prepare_cached("SELECT json FROM notes WHERE key = ?")?
        .query_row([key], |row| row.get(0))
        .optional()?;
    Ok(json.map(|json| serde_json::from_str(&json)).transpose()?)
}

pub(crate) fn set_note(connection: &Connection, key: &str, value: &impl Serialize) -> Result<(), Fault> {
    connection.prepare_cached("REPLACE INTO notes VALUES (?, ?)")?.execute([key, &serde_json::to_string(value)?])?;
    Ok(())
}

/// Whether a member has ever run on this database.
pub(crate) fn has_voted(connection: &Connection) -> Result<bool, Fault> {
    Ok(note::<serde_json::Value>(connection, "vote")?.is_some())
}

/// Visits the rows of the state in order, while `visit` returns true.
pub(crate) fn each_row(connection: &Connection, mut visit: impl FnMut(&[u8], &[u8]) -> bool) -> Result<(), Fault> {
    let mut statement = connection.prepare("SELECT key, value FROM state ORDER BY key")?;
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()?
        && visit(row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob()?)
    {}
    Ok(())
}

/// The next rows of the state after the key `last`; none at the end.
pub(crate) fn page_after(connection: &Connection, last: &[u8]) -> Result<wire::Rows, Fault> {
    let mut statement = connection.prepare_cached("SELECT key, value FROM state WHERE key > ? ORDER BY key")?;
    let (mut rows, mut page, mut bytes) = (statement.query([last])?, wire::Rows::default(), 0);
    while bytes < PAGE_BYTES
        && let Some(row) = rows.next()?
    {
        let (key, value): (Vec<u8>, Vec<u8>) = (row.get(0)?, row.get(1)?);
        bytes += key.len() + value.len();
        page.rows.push(wire::Row { key: key.into(), value: value.into() });
    }
    Ok(page)
}

impl Tables for Connection {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self
            .prepare_cached("SELECT value FROM state WHERE key = ?")?
            .query_row([key], |row| row.get(0))
            .optional()?)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        self.prepare_cached("INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value")?
            .execute([key, value])?;
        Ok(())
    }

    fn remove(&self, key: &[u8]) -> Result<(), Fault> {
        self.prepare_cached("DELETE FROM state WHERE key = ?")?.execute([key])?;
        Ok(())
    }

    fn range(&self, start: &[u8], end: &[u8], limit: u32) -> Result<Vec<Row>, Fault> {
        let mut statement =
            self.prepare_cached("SELECT key, value FROM state WHERE key >= ? AND key < ? ORDER BY key LIMIT ?")?;
        Ok(statement.query_map((start, end, limit), |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<Result<_, _>>()?)
    }
}

pub(crate) fn raft_error(fault: Fault) -> openraft::StorageError<u64> {
    openraft::StorageIOError::write(openraft::AnyError::error(fault)).into()
}
