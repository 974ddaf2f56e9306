//! Writing a file whole or not at all, wherever its path leads.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::system::{create_private, rename, sync_folder};

/// Links that are followed to a file that is yet to exist.
const LINKS: usize = 40;

/// A file that is being written, and that takes its place once it is whole. Dropping it removes it.
pub struct Draft {
    path: PathBuf,
    place: PathBuf,
    /// Whether the place is a pipe or a device, which is written to and never replaced.
    is_stream: bool,
}

impl Draft {
    /// Starts one that only its owner may read.
    pub fn private(place: &Path) -> io::Result<(Self, File)> {
        Self::begin(place, create_private)
    }

    /// Starts one with the usual rights, for a value that a user has read.
    pub fn shared(place: &Path) -> io::Result<(Self, File)> {
        super::spare_vital(place)?;
        Self::begin(place, |path| File::create(path))
    }

    fn begin(place: &Path, create: fn(&Path) -> io::Result<File>) -> io::Result<(Self, File)> {
        let draft = match fs::metadata(place) {
            Ok(found) if found.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(found) if !found.is_file() => {
                let path = std::env::temp_dir().join(format!("amphora-{:032x}.part", rand::random::<u128>()));
                Self { path, place: place.into(), is_stream: true }
            }
            _ => {
                let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
                let place = std::iter::successors(Some(place.into()), follow).take(LINKS).last().unwrap_or_default();
                Self { path: place.with_added_extension("part"), place, is_stream: false }
            }
        };
        // One that a crash has left may have other rights.
        let _ = fs::remove_file(&draft.path);
        create(&draft.path).map(|file| (draft, file))
    }

    /// Where it is meanwhile.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Puts it in its place. It must have been synced and closed.
    pub fn publish(self) -> io::Result<()> {
        let copy = || {
            let mut place = File::options().write(true).truncate(!self.is_stream).open(&self.place)?;
            io::copy(&mut File::open(&self.path)?, &mut place).map(|_| place)
        };
        if self.is_stream {
            return copy().map(drop);
        }
        match rename_lastingly(&self.path, &self.place) {
            // The place is a mount point, as a single file in a container is.
            Err(error) if error.kind() == ErrorKind::ResourceBusy => copy()?.sync_all(),
            renamed => renamed,
        }
    }
}

pub(crate) fn rename_lastingly(from: &Path, to: &Path) -> io::Result<()> {
    rename(from, to)?;
    sync_folder(to.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref()))
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
