//! Files on Linux and macOS.

pub(crate) use std::fs::rename;
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    File::options().mode(0o600).write(true).create(true).truncate(true).open(path)
}

pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    // A folder may be written though it cannot be read, and some file systems cannot sync one.
    match File::open(path).map_or(Ok(()), |folder| folder.sync_all()) {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}

pub(super) fn try_lock(file: &File) -> Result<(), TryLockError> {
    file.try_lock()
}
