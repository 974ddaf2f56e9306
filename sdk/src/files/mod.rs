//! Small files: private ones, text ones and locks.

mod draft;
#[cfg_attr(windows, path = "windows.rs")]
#[cfg_attr(not(windows), path = "unix.rs")]
mod system;

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::Path;

use amphora_proto::{Error, Result};
#[cfg_attr(not(feature = "unstable-hooks"), allow(unreachable_pub))]
pub use draft::Draft;
#[cfg(feature = "local-world")]
pub(crate) use draft::rename_lastingly;
pub(crate) use system::rename;

pub(crate) fn io_error(doing: &str, path: &Path) -> impl FnOnce(io::Error) -> Error + use<> {
    let what = format!("cannot {doing} {}", path.display());
    move |error| Error::Local(format!("{what}: {error}"))
}

/// Replaces a file whole or not at all, readable by its owner alone.
pub(crate) fn write_private(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    let replace = || {
        let (draft, mut file) = Draft::private(path)?;
        write(&mut file)?;
        file.sync_all()?;
        drop(file);
        draft.publish()
    };
    replace().map_err(io_error("write", path))
}

/// Refuses to let what a user exports replace a key, or a file that a world or a node runs on.
pub(crate) fn spare_vital(place: &Path) -> io::Result<()> {
    const STARTS: [&[u8]; 4] = [b"amphora-operator", b"amphora key ", b"SQLite format 3", b"format = "];
    let mut start = Vec::new();
    if place.is_file() {
        File::open(place)?.take(16).read_to_end(&mut start)?;
    }
    let is_in_a_folder = place.with_file_name(crate::folder::LABEL).exists();
    match STARTS[..if is_in_a_folder { 4 } else { 2 }].iter().any(|vital| start.starts_with(vital)) {
        true => Err(io::Error::other("it holds a key or a world's data, which would be lost; name another file")),
        false => Ok(()),
    }
}

/// Makes a folder unless it is there. A link that leads nowhere may be to a disk that is not mounted.
pub(crate) fn create_folder(path: &Path) -> Result<()> {
    match fs::read_link(path) {
        Ok(target) if !path.exists() => Err(Error::Local(format!(
            "{} is a link to {}, which does not exist; mount its disk, or make that folder",
            path.display(),
            target.display()
        ))),
        _ => fs::create_dir_all(path).map_err(io_error("create", path)),
    }
}

/// A file's text, or none if there is no such file.
pub(crate) fn read_text(path: &Path) -> Result<Option<String>> {
    match fs::read(path) {
        Ok(bytes) => amphora_proto::text::decode(&bytes)
            .map(Some)
            .map_err(|why| Error::Local(format!("{}: {why}", path.display()))),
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
