//! Syncs that take no real time, and power cuts that lose what was not synced.
//!
//! SQLite runs as it is, on real files. Each of its writes is noted with what it replaced, until its file is synced.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::fs::{self, File};
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::system::{is_simulated, real};

/// What a file had before one write.
struct Before {
    offset: usize,
    bytes: Vec<u8>,
    length: usize,
}

thread_local! {
    /// The writes to each file since its last sync, if they are being noted.
    static UNSYNCED: RefCell<Option<BTreeMap<PathBuf, Vec<Before>>>> = const { RefCell::new(None) };
}

/// Starts to note this thread's writes, which slows them.
pub fn note_writes() {
    UNSYNCED.set(Some(BTreeMap::new()));
}

fn is_database(path: &Path) -> bool {
    path.extension().is_some_and(|kind| kind == "sqlite" || kind == "sqlite-wal")
}

fn with_unsynced(file: c_int, work: impl FnOnce(&mut Vec<Before>)) {
    UNSYNCED.with_borrow_mut(|unsynced| {
        let unsynced = unsynced.as_mut()?;
        let path = fs::read_link(format!("/proc/self/fd/{file}")).ok().filter(|path| is_database(path))?;
        work(unsynced.entry(path).or_default());
        Some(())
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(file: c_int, bytes: *const c_void, count: usize, offset: i64) -> isize {
    with_unsynced(file, |writes| {
        // SAFETY: the caller has the file open, and this never closes it.
        let (file, mut bytes) = (ManuallyDrop::new(unsafe { File::from_raw_fd(file) }), vec![0; count]);
        let (length, read) = (file.metadata().map_or(0, |file| file.len()), file.read_at(&mut bytes, offset as u64));
        bytes.truncate(read.unwrap_or(0));
        writes.push(Before { offset: offset as usize, bytes, length: length as usize });
    });
    // SAFETY: the type is the function's, and the arguments are the caller's.
    unsafe {
        real!(c"pwrite64": unsafe extern "C" fn(c_int, *const c_void, usize, i64) -> isize)(file, bytes, count, offset)
    }
}

#[unsafe(no_mangle)]
extern "C" fn fsync(file: c_int) -> c_int {
    with_unsynced(file, Vec::clear);
    // SAFETY: the type is the function's.
    if is_simulated() { 0 } else { unsafe { real!(c"fsync": extern "C" fn(c_int) -> c_int)(file) } }
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(file: c_int) -> c_int {
    fsync(file)
}

/// The files of the databases in a folder and in its keeper's, with their tallies.
fn database_files(folder: &Path) -> Vec<PathBuf> {
    let entries = [folder.into(), folder.join("keeper")].into_iter().flat_map(fs::read_dir).flatten().flatten();
    let is_part = |path: &PathBuf| is_database(path) || path.extension().is_some_and(|kind| kind == "sqlite-tally");
    let mut files: Vec<_> = entries.map(|entry| entry.path()).filter(is_part).collect();
    files.sort();
    files
}

/// Looks at a folder as its power fails. Of each file's writes since its last sync, the first few reach the disk, or none. What it returns makes the
/// folder so, once its node has stopped.
pub fn cut_power(folder: &Path, draw: u64) -> io::Result<Box<dyn FnOnce() -> io::Result<()>>> {
    let (mut random, folder) = (SmallRng::seed_from_u64(draw), folder.canonicalize()?);
    let on_the_disk = |path: PathBuf| {
        let (mut bytes, writes) = (fs::read(&path)?, take_unsynced(&path));
        let arrived = if random.random() { 0 } else { random.random_range(0..=writes.len()) };
        for Before { offset, bytes: old, length } in writes.into_iter().skip(arrived).rev() {
            bytes.resize(length, 0);
            bytes.iter_mut().skip(offset).zip(old).for_each(|(byte, old)| *byte = old);
        }
        Ok((path, bytes))
    };
    let files: Vec<_> = database_files(&folder).into_iter().map(on_the_disk).collect::<io::Result<_>>()?;
    Ok(Box::new(move || {
        files.into_iter().try_for_each(|(path, bytes)| {
            take_unsynced(&path);
            fs::write(path, bytes)
        })
    }))
}

fn take_unsynced(path: &Path) -> Vec<Before> {
    UNSYNCED.with_borrow_mut(|unsynced| unsynced.as_mut()?.remove(path)).unwrap_or_default()
}
