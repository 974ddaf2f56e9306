//! The content store: an index in memory over a circular log of fixed size.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use bytes::Bytes;

pub(super) type Hash = [u8; 32];

trait Medium: Read + Write + Seek + Send {}
impl<T: Read + Write + Seek + Send> Medium for T {}

pub(super) struct Cache {
    /// A file that is created at the first write; none keeps the log in memory.
    path: Option<PathBuf>,
    medium: Option<Box<dyn Medium>>,
    size: u64,
    /// Bytes ever appended. A block's offset in the medium is its position modulo `size`.
    head: u64,
    /// Each block's position and length.
    index: HashMap<Hash, (u64, usize)>,
    /// Oldest first.
    blocks: VecDeque<(u64, Hash)>,
}

impl Cache {
    /// An earlier run's file has lost its index, and may be larger than this one's `size`.
    pub(super) fn new(path: Option<PathBuf>, size: u64) -> Self {
        let _ = path.as_ref().map(std::fs::remove_file);
        Self { path, medium: None, size, head: 0, index: HashMap::new(), blocks: VecDeque::new() }
    }

    fn at(&mut self, position: u64) -> io::Result<&mut Box<dyn Medium>> {
        let medium = match (self.medium.take(), &self.path) {
            (Some(medium), _) => medium,
            (None, Some(path)) => {
                Box::new(File::options().read(true).write(true).create(true).truncate(true).open(path)?)
            }
            (None, None) => Box::new(Cursor::new(Vec::new())),
        };
        let medium = self.medium.insert(medium);
        medium.seek(SeekFrom::Start(position % self.size))?;
        Ok(medium)
    }

    /// The content with this hash. A block that does not match it is forgotten.
    pub(super) fn get(&mut self, hash: &Hash) -> Option<Bytes> {
        let (position, length) = *self.index.get(hash)?;
        let mut content = vec![0; length];
        if self.at(position).and_then(|medium| medium.read_exact(&mut content)).is_err()
            || blake3::hash(&content) != *hash
        {
            self.index.remove(hash);
            return None;
        }
        // What is wanted again as the tail comes near goes back to the head.
        if self.head - position > self.size / 4 * 3 {
            self.put(*hash, &content);
        }
        Some(content.into())
    }

    /// Appends a block over the oldest. A cache that cannot write just holds less.
    pub(super) fn put(&mut self, hash: Hash, content: &[u8]) {
        let length = content.len() as u64;
        if length == 0 || length > self.size {
            return;
        }
        let position =
            if self.head % self.size + length > self.size { self.head.next_multiple_of(self.size) } else { self.head };
        self.head = position + length;
        while let Some((oldest, hash)) = self.blocks.pop_front_if(|(oldest, _)| self.head - *oldest > self.size) {
            if self.index.get(&hash).is_some_and(|(position, _)| *position == oldest) {
                self.index.remove(&hash);
            }
        }
        if self.at(position).and_then(|medium| medium.write_all(content)).is_ok() {
            self.index.insert(hash, (position, content.len()));
            self.blocks.push_back((position, hash));
        }
    }

    /// Forgets everything, and removes the file.
    pub(super) fn clear(&mut self) -> io::Result<()> {
        *self = Self::new(self.path.take(), self.size);
        self.path.iter().filter(|path| path.exists()).try_for_each(std::fs::remove_file)
    }

    /// Lets go of the file.
    pub(super) fn close(&mut self) {
        *self = Self::new(None, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(number: u8) -> (Hash, Vec<u8>) {
        (*blake3::hash(&[number; 90]).as_bytes(), vec![number; 90])
    }

    #[test]
    fn the_log_keeps_its_size_and_a_popular_block_outlives_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let mut cache = Cache::new(Some(folder.path().join("cache")), 1000);
        for number in 0..100 {
            cache.put(block(number).0, &block(number).1);
            assert_eq!(cache.get(&block(0).0), Some(block(0).1.into()));
        }
        assert!(cache.get(&block(1).0).is_none() && cache.get(&block(99).0).is_some());
        assert!(cache.index.len() <= 11 && std::fs::metadata(folder.path().join("cache")).unwrap().len() <= 1000);
    }
}
