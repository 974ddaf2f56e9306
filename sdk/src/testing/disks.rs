//! Disks that fail, and folders that are damaged or put back.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io};

use amphora_peer::store::{Change, Store, StoreError, Visitor};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::builder::StoreWrapper;
use crate::folder::KEEPER;

/// What a disk does with a write.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Health {
    /// Stores it.
    #[default]
    Sound,
    /// Stores it after this long.
    Slow(Duration),
    /// Refuses it.
    Failing,
    /// Says that it has stored it.
    Forgetful,
}

/// The disk under a node's store. It lasts across restarts.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<Drive>>);

#[derive(Default)]
struct Drive {
    health: Health,
    store: Option<Weak<dyn Store>>,
}

struct Mounted(Disk, Arc<dyn Store>);

impl Disk {
    pub(super) fn wrapper(&self) -> StoreWrapper {
        let disk = self.clone();
        Arc::new(move |store| {
            disk.0.lock().store = Some(Arc::downgrade(&store));
            Arc::new(Mounted(disk.clone(), store))
        })
    }

    /// Changes what it does from now on.
    pub fn set(&self, health: Health) {
        self.0.lock().health = health;
    }

    /// Flips a bit in every stored copy of a value, and returns how many there were.
    pub fn corrupt(&self, value: &[u8]) -> Result<usize, StoreError> {
        let Some(store) = self.0.lock().store.as_ref().and_then(Weak::upgrade) else { return Ok(0) };
        let mut changes = Vec::new();
        store.scan(&[], &[0xff], &mut |key, stored| {
            if let Some(at) = stored.windows(value.len()).position(|window| window == value) {
                changes
                    .push((key.to_vec(), Some([&stored[..at], &[stored[at] ^ 1], &stored[at + 1..]].concat().into())));
            }
            ControlFlow::Continue(())
        })?;
        store.write(&changes, false).map(|()| changes.len())
    }
}

impl Store for Mounted {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.1.get(key)
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.1.scan(start, end, visit)
    }

    fn write(&self, changes: &[Change], sync: bool) -> Result<(), StoreError> {
        let health = self.0.0.lock().health;
        match health {
            Health::Sound => self.1.write(changes, sync),
            Health::Slow(delay) => {
                std::thread::sleep(delay);
                self.1.write(changes, sync)
            }
            Health::Failing => Err(StoreError::Failed("input/output error".into())),
            Health::Forgetful => Ok(()),
        }
    }

    fn scrub(&self) -> Result<(), StoreError> {
        self.1.scrub()
    }

    fn is_on_disk(&self) -> bool {
        self.1.is_on_disk()
    }
}

/// What can befall a file.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Harm {
    Empty,
    Missing,
    CutShort,
    ReadOnly,
}

impl Harm {
    /// Every one.
    pub const ALL: [Self; 4] = [Self::Empty, Self::Missing, Self::CutShort, Self::ReadOnly];

    /// Does it to a file.
    pub fn befall(self, file: &Path) -> io::Result<()> {
        let (metadata, cut) =
            (fs::metadata(file)?, |length| fs::File::options().write(true).open(file)?.set_len(length));
        match self {
            Self::Empty => cut(0),
            Self::Missing => fs::remove_file(file),
            Self::CutShort => cut(metadata.len() / 2),
            Self::ReadOnly => {
                let mut permissions = metadata.permissions();
                permissions.set_readonly(true);
                fs::set_permissions(file, permissions)
            }
        }
    }
}

/// The files of a data folder and of its keeper's, as they were at one time.
pub struct FolderCopy {
    folder: PathBuf,
    files: Vec<(PathBuf, Vec<u8>)>,
}

fn files_of(folder: &Path) -> Vec<PathBuf> {
    let entries = [folder.into(), folder.join(KEEPER)].into_iter().flat_map(fs::read_dir).flatten().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.path()).filter(|path| path.is_file()).collect();
    files.sort();
    files
}

impl FolderCopy {
    /// Reads them. Of a folder that is in use and idle, that is what a crash would leave.
    pub fn take(folder: &Path) -> io::Result<Self> {
        let read = |path: PathBuf| Ok((path.strip_prefix(folder).unwrap_or(&path).into(), fs::read(&path)?));
        Ok(Self { folder: folder.into(), files: files_of(folder).into_iter().map(read).collect::<io::Result<_>>()? })
    }

    /// Their paths within the folder.
    pub fn files(&self) -> Vec<&Path> {
        self.files.iter().map(|(path, _)| path.as_path()).collect()
    }

    /// What each has.
    pub fn contents(&self) -> impl Iterator<Item = &[u8]> {
        self.files.iter().map(|(_, bytes)| &bytes[..])
    }

    /// Makes the folder as it was.
    pub fn put_back(&self) -> io::Result<()> {
        self.put_in(&self.folder)
    }

    /// Makes another folder as this one was.
    pub fn put_in(&self, folder: &Path) -> io::Result<()> {
        files_of(folder).into_iter().try_for_each(fs::remove_file)?;
        self.files.iter().map(|(path, bytes)| (folder.join(path), bytes)).try_for_each(|(path, bytes)| {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::write(path, bytes)
        })
    }
}
