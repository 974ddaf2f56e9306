//! Telling a whole SQLite file from one that has lost something.
//!
//! SQLite takes an empty file for a new database, and a write-ahead log that is missing or cut short for one
//! that ends there. So a tally beside it has the number of synced commits, as the database itself does.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, OpenFlags, Transaction, ffi};

use crate::damage::{Damage, Tally};

const MAGIC: &[u8] = b"SQLite format 3\0";
const LOG: &str = "-wal";
const TALLY: &str = "-tally";

/// The copy from which a database is written anew.
const REWRITE: &str = "-rewrite";

/// A database, which need not exist, with the files that go with it.
pub struct SqliteFile<'a>(pub &'a Path);

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn uri(path: &Path) -> String {
    path.as_os_str().as_encoded_bytes().iter().fold("file:".into(), |uri, byte| format!("{uri}%{byte:02x}"))
}

fn length(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|metadata| metadata.len())
}

impl SqliteFile<'_> {
    fn beside(&self, suffix: &str) -> PathBuf {
        let mut path = self.0.as_os_str().to_owned();
        path.push(suffix);
        path.into()
    }

    /// The database, its log, that log's index and its tally.
    pub fn parts(&self) -> [PathBuf; 4] {
        ["", LOG, "-shm", TALLY].map(|suffix| self.beside(suffix))
    }

    fn has_log(&self) -> bool {
        length(&self.beside(LOG)).is_some_and(|length| length > 0)
    }

    fn unreadable(&self, error: impl std::fmt::Display) -> Damage {
        Damage::new(self.0, format!("cannot be read ({error})"))
    }

    /// Opens or creates it. Whichever connection closes last moves the log into the file, so all sync as far as the platter.
    pub fn connect(&self) -> rusqlite::Result<Connection> {
        let connection = Connection::open(self.0)?;
        // Without this, a sync on macOS stops at the drive's cache.
        connection.pragma_update(None, "fullfsync", true).map(|()| connection)
    }

    /// Writes it anew through its writer, with nothing of what was removed from it. A plain `VACUUM` would build its
    /// copy in the system's temporary folder, which is often far smaller than this disk.
    pub fn rewrite(&self, writer: &mut Connection) -> rusqlite::Result<()> {
        let copy = self.beside(REWRITE);
        let _ = fs::remove_file(&copy);
        let rewritten = writer.execute("VACUUM INTO ?", [uri(&copy)]).and_then(|_| {
            match Backup::new(&Connection::open(&copy)?, writer)?.step(-1)? {
                StepResult::Done => Ok(()),
                _ => Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_BUSY), None)),
            }
        });
        let _ = fs::remove_file(&copy);
        rewritten
    }

    /// Opens it so that nothing in it changes. Nobody else may be writing.
    pub fn read_only(&self) -> Result<Connection, Damage> {
        // Otherwise SQLite would leave an empty log and its index behind.
        let uri = format!("{}?immutable={}", uri(self.0), u8::from(!self.has_log()));
        Connection::open_with_flags(uri, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)
            .map_err(|error| self.unreadable(error))
    }

    /// Finds a database that is missing, empty or cut short, or that has lost commits. It reads only a few pages, and at most the log.
    pub fn examine(&self) -> Result<(), Damage> {
        let (mut header, damage) = ([0; 100], |what| Damage::new(self.0, what));
        let size = length(self.0).ok_or_else(|| damage("is missing"))?;
        match File::open(self.0).and_then(|mut file| file.read_exact(&mut header)) {
            Err(_) if size == 0 => return Err(damage("is empty")),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(damage("is cut short")),
            Err(error) => return Err(self.unreadable(error)),
            Ok(()) if !header.starts_with(MAGIC) => return Err(damage("is not a database")),
            Ok(()) => {}
        }
        let (page, pages) = (number(&header[16..18]).max(512), number(&header[28..32]));
        // A crash can stop the log's pages on their way into the file, or come as the file is being cut to the log's size.
        if size < page * pages
            && !self.logged_pages(page).is_ok_and(|(logged, last)| {
                (size / page + 1..=last.unwrap_or(pages)).all(|page| logged.contains(&page))
            })
        {
            return Err(damage("is cut short"));
        }
        let kept = commits(&self.read_only()?).map_err(|error| self.unreadable(error))?;
        Tally::check(&self.beside(TALLY), kept, &self.beside(LOG))
    }

    /// The numbers of the pages that the log has, and the database's size in pages at its last commit.
    fn logged_pages(&self, page: u64) -> io::Result<(HashSet<u64>, Option<u64>)> {
        let (mut log, mut header, mut frame) = (File::open(self.beside(LOG))?, [0; 32], vec![0; 24 + page as usize]);
        log.read_exact(&mut header)?;
        let (mut pages, mut last) = (HashSet::new(), None);
        // Frames that are left from an earlier use of the file have another salt.
        while log.read_exact(&mut frame).is_ok() && frame[8..16] == header[16..24] {
            pages.insert(number(&frame[..4]));
            last = Some(number(&frame[4..8])).filter(|size| *size > 0).or(last);
        }
        Ok((pages, last))
    }

    /// Reads every page.
    pub fn verify(&self) -> Result<(), Damage> {
        let verdict = self.read_only()?.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0));
        match verdict.unwrap_or_else(|error| error.to_string()) {
            verdict if verdict == "ok" => Ok(()),
            verdict => Err(Damage::new(self.0, format!("is damaged ({})", verdict.lines().last().unwrap_or_default()))),
        }
    }

    /// Starts to count the synced commits of a connection to it.
    pub fn count_commits(&self, connection: &Connection) -> io::Result<Commits> {
        Ok(Commits { tally: Tally::open(&self.beside(TALLY))?, count: commits(connection).map_err(io::Error::other)? })
    }
}

/// Moves the write-ahead log into the database, and cuts it to nothing. Returns false, after a moment, if a reader still needs it.
pub fn empty_log(connection: &Connection) -> rusqlite::Result<bool> {
    let patience: u32 = connection.pragma_query_value(None, "busy_timeout", |row| row.get(0))?;
    connection.pragma_update(None, "busy_timeout", 50)?;
    let is_busy = connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
    connection.pragma_update(None, "busy_timeout", patience)?;
    Ok(!is_busy?)
}

fn commits(connection: &Connection) -> rusqlite::Result<i32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// The count of a database's synced commits.
pub struct Commits {
    tally: Tally,
    count: i32,
}

impl Commits {
    /// Commits a transaction of a connection that syncs. It always changes a page, without which SQLite would not sync the earlier ones.
    pub fn commit(&mut self, transaction: Transaction<'_>) -> rusqlite::Result<()> {
        let next = self.count.wrapping_add(1);
        transaction.pragma_update(None, "user_version", next)?;
        transaction.commit()?;
        self.count = next;
        self.tally.set(next);
        Ok(())
    }
}
