use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::{Connection, ErrorCode, OptionalExtension};

use crate::{Change, Commits, Damage, SqliteFile, Store, StoreError, Visitor};

/// With a rowid, values of a kilobyte and more stay out of the tree that lookups walk.
const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS pairs (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL)";

/// SQLite, in a file.
pub struct SqliteStore {
    /// None if it was opened only to be read.
    writer: Option<Mutex<Writer>>,
    /// A second connection, so that reads do not wait for a sync.
    reader: Mutex<Connection>,
}

struct Writer {
    path: PathBuf,
    connection: Connection,
    syncing: bool,
    commits: Commits,
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        if error.sqlite_error_code() == Some(ErrorCode::DiskFull) {
            Self::Full
        } else {
            Self::Failed(error.to_string())
        }
    }
}

impl SqliteStore {
    /// Opens or creates a file.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let connection = SqliteFile(path).connect()?;
        let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 16777216";
        connection.execute_batch(&format!("{settings}; {SCHEMA}"))?;
        let commits =
            SqliteFile(path).count_commits(&connection).map_err(|error| StoreError::Failed(error.to_string()))?;
        Ok(Self {
            writer: Some(Mutex::new(Writer { path: path.into(), connection, syncing: false, commits })),
            reader: Mutex::new(SqliteFile(path).connect()?),
        })
    }

    /// Opens a file that no node has open, and changes nothing in it.
    pub fn read_only(path: &Path) -> Result<Self, Damage> {
        Ok(Self { writer: None, reader: Mutex::new(SqliteFile(path).read_only()?) })
    }

    fn writer(&self) -> Result<MutexGuard<'_, Writer>, StoreError> {
        self.writer.as_ref().map(Mutex::lock).ok_or_else(|| StoreError::Failed("it is open only for reading".into()))
    }

    /// Lets the database grow by at most `bytes` from now on, as a nearly full disk would.
    pub fn limit_growth(&self, bytes: u32) -> Result<(), StoreError> {
        let connection = &self.writer()?.connection;
        let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        Ok(connection.pragma_update(None, "max_page_count", pragma("page_count")? + bytes / pragma("page_size")?)?)
    }

    /// Keeps its write-ahead log near `bytes`, if that is less than the usual 4 MB.
    pub fn limit_log(&self, bytes: u64) -> Result<(), StoreError> {
        if let Ok(bytes @ ..4_000_000) = u32::try_from(bytes) {
            let connection = &self.writer()?.connection;
            connection.pragma_update(None, "wal_autocheckpoint", bytes.div_ceil(4096).max(1))?;
            connection.pragma_update(None, "journal_size_limit", bytes)?;
        }
        Ok(())
    }

    fn read<T>(&self, read: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T, StoreError> {
        Ok(read(&self.reader.lock())?)
    }
}

impl Store for SqliteStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.read(|connection| {
            connection
                .prepare_cached("SELECT value FROM pairs WHERE key = ?")?
                .query_row([key], |row| row.get::<_, Vec<u8>>(0).map(Bytes::from))
                .optional()
        })
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.read(|connection| {
            let mut statement =
                connection.prepare_cached("SELECT key, value FROM pairs WHERE key >= ? AND key < ? ORDER BY key")?;
            let mut rows = statement.query([start, end])?;
            while let Some(row) = rows.next()? {
                if visit(row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob()?).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    fn write(&self, changes: &[Change], sync: bool) -> Result<(), StoreError> {
        let writer = &mut *self.writer()?;
        if writer.syncing != sync {
            writer.connection.pragma_update(None, "synchronous", if sync { "FULL" } else { "NORMAL" })?;
            writer.syncing = sync;
        }
        let transaction = writer.connection.transaction()?;
        {
            let mut put = transaction.prepare_cached(
                "INSERT INTO pairs VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            )?;
            let mut remove = transaction.prepare_cached("DELETE FROM pairs WHERE key = ?")?;
            for (key, value) in changes {
                match value {
                    Some(value) => put.execute([&key[..], value])?,
                    None => remove.execute([key])?,
                };
            }
        }
        Ok(if sync { writer.commits.commit(transaction) } else { transaction.commit() }?)
    }

    // `secure_delete` would leave the stale cells of pages that were rebalanced.
    fn scrub(&self) -> Result<(), StoreError> {
        let writer = &mut *self.writer()?;
        SqliteFile(&writer.path).rewrite(&mut writer.connection)?;
        let _reader = self.reader.lock();
        crate::empty_log(&writer.connection)?
            .then_some(())
            .ok_or_else(|| StoreError::Failed("another program is reading it".into()))
    }

    fn is_on_disk(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whichever_connection_closes_last_syncs_to_the_platter() {
        let folder = tempfile::tempdir().unwrap();
        let store = SqliteStore::open(&folder.path().join("store")).unwrap();
        for connection in [&store.writer().unwrap().connection, &*store.reader.lock()] {
            assert!(connection.pragma_query_value(None, "fullfsync", |row| row.get::<_, bool>(0)).unwrap());
        }
    }
}
