use std::collections::HashSet;
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;
use rocksdb::{
    BottommostLevelCompaction, CompactOptions, DB, DBCompressionType, Options, ReadOptions, WriteBatch, WriteOptions,
};

use crate::damage::Tally;
use crate::{Change, Damage, Store, StoreError, Visitor};

/// RocksDB, for keepers that hold a great deal.
pub struct RocksStore(DB, Option<Mutex<Tally>>);

/// RocksDB takes a log that is cut short for one that ends there, so its sequence number is tallied in this file of its folder.
const TALLY: &str = "TALLY";

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        // The binding gives no code for a full disk.
        let text = error.into_string();
        if text.contains("No space left") { Self::Full } else { Self::Failed(text) }
    }
}

fn options() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    // The default, Snappy, is not built in.
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(16 << 20);
    // The default opens every table file at once. macOS allows a process 256 files, sockets included.
    options.set_max_open_files(96);
    options.set_keep_log_file_num(2);
    options
}

impl RocksStore {
    /// Opens or creates a folder.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let database = DB::open(&options(), path)?;
        let tally = Tally::open(&path.join(TALLY)).map_err(|error| StoreError::Failed(error.to_string()))?;
        Ok(Self(database, Some(Mutex::new(tally))))
    }

    /// Opens a folder that no node has open, and changes nothing in it. It fails if the folder has lost anything.
    pub fn read_only(path: &Path) -> Result<Self, Damage> {
        let database = DB::open_for_read_only(&options(), path, false);
        let database = database.map_err(|error| Damage::new(path, format!("cannot be read ({error})")))?;
        Tally::check(&path.join(TALLY), database.latest_sequence_number() as i32, path).map(|()| Self(database, None))
    }
}

impl Store for RocksStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.0.get(key)?.map(Bytes::from))
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound(end);
        let mut rows = self.0.raw_iterator_opt(options);
        rows.seek(start);
        while rows.item().is_some_and(|(key, value)| visit(key, value).is_continue()) {
            rows.next();
        }
        // An iterator that fails looks like one that has ended.
        Ok(rows.status()?)
    }

    fn write(&self, changes: &[Change], sync: bool) -> Result<(), StoreError> {
        let mut batch = WriteBatch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(sync);
        // Held over the write, so that no later one which is not synced is counted.
        let mut tally = self.1.as_ref().map(Mutex::lock);
        self.0.write_opt(batch, &options)?;
        tally.iter_mut().filter(|_| sync).for_each(|tally| tally.set(self.0.latest_sequence_number() as i32));
        Ok(())
    }

    fn scrub(&self) -> Result<(), StoreError> {
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
        self.0.flush()?;
        let before: HashSet<_> = self.0.live_files()?.into_iter().map(|file| file.name).collect();
        self.0.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        // The binding does not say how that went.
        let left = self.0.live_files()?.into_iter().find(|file| before.contains(&file.name));
        left.map_or(Ok(()), |file| {
            Err(StoreError::Failed(format!("its table {} could not be written anew", file.name)))
        })
    }

    fn is_on_disk(&self) -> bool {
        true
    }
}
