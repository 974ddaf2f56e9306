//! Damage to a store's files, and the tally that shows a loss which the store itself would pass over.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

/// What is wrong with a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} {what}", file.display())]
pub struct Damage {
    /// The file.
    pub file: PathBuf,
    /// What is wrong, as in "is empty".
    pub what: String,
    /// If the store is sound but for its latest writes, the file that shows that. Without it, the store opens.
    pub tally: Option<PathBuf>,
}

impl Damage {
    /// The damage to `file`.
    pub fn new(file: &Path, what: impl Into<String>) -> Self {
        Self { file: file.into(), what: what.into(), tally: None }
    }
}

/// A count that a store also has, in a file of its own. It is written after each sync and is never synced itself, so it is never ahead of a whole store.
pub(crate) struct Tally(File);

impl Tally {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        File::options().write(true).create(true).truncate(false).open(path).map(Self)
    }

    pub(crate) fn set(&mut self, count: i32) {
        // One that is behind only shows less.
        let _ = self.0.rewind().and_then(|()| self.0.write_all(format!("{count:11}\n").as_bytes()));
    }

    /// Fails if the tally is ahead of the store's own count, and blames `log`. Counts wrap.
    pub(crate) fn check(path: &Path, count: i32, log: &Path) -> Result<(), Damage> {
        let tallied = fs::read_to_string(path).ok().and_then(|text| text.strip_suffix('\n')?.trim().parse().ok());
        if tallied.is_none_or(|tallied: i32| tallied.wrapping_sub(count) <= 0) {
            return Ok(());
        }
        let what = format!(
            "has lost its latest writes: it is missing, cut short or an older copy (except in one member of several, deleting {} accepts that loss)",
            path.display()
        );
        Err(Damage { tally: Some(path.into()), ..Damage::new(log, what) })
    }
}
