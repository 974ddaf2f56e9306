//! Small files: private ones, text ones and locks.

#[cfg_attr(windows, path = "windows.rs")]
#[cfg_attr(not(windows), path = "unix.rs")]
mod system;

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use amphora_proto::{Error, Result};
pub(crate) use system::{create_private, rename};

pub(crate) fn io_error(doing: &str, path: &Path) -> impl FnOnce(io::Error) -> Error + use<> {
    let what = format!("cannot {doing} {}", path.display());
    move |error| Error::Local(format!("{what}: {error}"))
}

/// Replaces a file whole or not at all, readable by its owner alone.
pub(crate) fn write_private(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    let replace = || {
        let mut file = create_private(draft.as_ref())?;
        write(&mut file)?;
        file.sync_all()?;
        drop(file);
        rename_lastingly(draft.as_ref(), path)
    };
    replace().inspect_err(|_| _ = fs::remove_file(&draft)).map_err(io_error("write", path))
}

pub(crate) fn rename_lastingly(from: &Path, to: &Path) -> io::Result<()> {
    rename(from, to)?;
    system::sync_folder(to.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref()))
}

/// A file's text, or none if there is no such file.
pub(crate) fn read_text(path: &Path) -> Result<Option<String>> {
    match fs::read(path) {
        Ok(bytes) => amphora_proto::text::decode(&bytes)
            .map(Some)
            .map_err(|why| Error::Local(format!("{}, {why}", path.display()))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(io_error("read", path)(error)),
    }
}

/// Holds a lock file until dropped. None if another node has it.
pub(crate) fn lock(path: &Path) -> Result<Option<File>> {
    let file = File::options().write(true).create(true).truncate(false).open(path).map_err(io_error("open", path))?;
    match system::try_lock(&file) {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(io_error("lock", path)(error)),
    }
}
