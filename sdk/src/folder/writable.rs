//! Finding at the start that a folder cannot be written. SQLite would open it all the same, and fail at the first write.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use amphora_peer::store::SqliteFile;
use amphora_proto::{Error, Result};

use super::{CACHE, DATABASE, JOURNAL, LOCK, ROCKSDB, SQLITE};

/// A disk with less room than this is full.
const ROOM: usize = 512 << 10;

fn refusal(path: &Path, error: &io::Error) -> Error {
    let path = path.display();
    Error::Local(match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            format!("the disk of {path} is full; free some space")
        }
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            format!("{path} is read-only; give this user the right to write it")
        }
        _ => format!("{path} cannot be written ({error}); mend that, or move the folder to another disk"),
    })
}

/// Its permissions count even for a user who is above them. The file is not opened: closing it would drop this process's locks on it.
fn permits(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(metadata) if metadata.permissions().readonly() && (cfg!(unix) || metadata.is_file()) => {
            Err(ErrorKind::PermissionDenied.into())
        }
        _ => Ok(()),
    }
}

fn changing(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
    [DATABASE, JOURNAL, SQLITE].into_iter().flat_map(|file| SqliteFile(&folder.join(file)).parts())
}

/// Looks at the permissions of the files that change in place. The others are replaced whole, or never.
pub(super) fn check(folder: &Path) -> Result<()> {
    let mut paths = [folder.into(), folder.join(LOCK), folder.join(ROCKSDB)].into_iter().chain(changing(folder));
    paths.try_for_each(|path| permits(&path).map_err(|error| refusal(&path, &error)))
}

/// Tries what permissions do not show: whose the files are, and whether the disk has room. The folder must be locked.
pub(super) fn probe(folder: &Path) -> Result<()> {
    let open = |path: &Path| File::options().write(true).open(path).map(drop);
    changing(folder)
        .filter(|path| path.exists())
        .try_for_each(|path| open(&path).map_err(|error| refusal(&path, &error)))?;
    let cache = folder.join(CACHE);
    if cache.exists() && permits(&cache).and_then(|()| open(&cache)).is_err() && fs::remove_file(&cache).is_ok() {
        tracing::warn!("{} is read-only, and is made again; it held nothing that others lack", cache.display());
    }
    let probe = folder.join("probe");
    let written = File::create(&probe).and_then(|mut file| file.write_all(&vec![1; ROOM]));
    let _ = fs::remove_file(&probe);
    written.map_err(|error| refusal(folder, &error))
}
