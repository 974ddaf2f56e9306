//! One SQLite file holds the log and the state, so that a crash cannot part them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use amphora_net::Tasks;
use amphora_store::{Commits, SqliteFile};
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::tables::{Fault, Row, Tables};

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA fullfsync = ON;
    PRAGMA wal_autocheckpoint = 4000;
    PRAGMA journal_size_limit = 33554432;
    PRAGMA cache_size = -16384;
    CREATE TABLE IF NOT EXISTS notes (key TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS log (position INTEGER PRIMARY KEY, json TEXT NOT NULL, command BLOB);
    CREATE TABLE IF NOT EXISTS state (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL);";

/// Empty once closed. openraft's own tasks may outlive the member by a moment.
type Shared = Arc<Mutex<Option<Connection>>>;

#[derive(Clone)]
pub(crate) struct Database {
    tasks: Tasks,
    path: PathBuf,
    writer: Arc<Mutex<Option<(Connection, Commits)>>>,
    reader: Shared,
    /// For reads of the whole state. Raft's main loop waits for `reader`.
    dumper: Shared,
}

impl Database {
    pub(crate) fn open(path: &Path, tasks: Tasks) -> Result<Self, Fault> {
        let writer = Connection::open(path)?;
        writer.execute_batch(SCHEMA)?;
        let commits = SqliteFile(path).count_commits(&writer)?;
        let reader = || Connection::open(path).map(|connection| Arc::new(Mutex::new(Some(connection))));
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

    /// The same on a connection of its own, for work that goes at a remote reader's pace.
    pub(crate) async fn read_apart<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let path = self.path.clone();
        self.tasks.blocking(move || work(&*Connection::open(path)?.transaction()?)).await?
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
