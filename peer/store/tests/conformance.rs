//! One suite for every store.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;

use amphora_store::{Change, MemoryStore, SqliteStore, Store, StoreError};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

fn scan(store: &dyn Store, start: &[u8], end: &[u8], limit: usize) -> Pairs {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    store.scan(start, end, &mut visit).unwrap();
    found
}

/// Random batches, reads and scans agree with a map, across reopening if the store is on disk.
fn conforms(open: impl Fn(&Path) -> Box<dyn Store>) {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    let (mut random, folder) = (SmallRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
    let key = |random: &mut SmallRng| {
        (0..random.random_range(1..4)).map(|_| [0, 1, 0x7f, 0x80, 0xff][random.random_range(0..5)]).collect::<Vec<u8>>()
    };
    let (mut store, mut model) = (open(&folder.path().join("store")), BTreeMap::new());
    for round in 0..300u32 {
        let change = |_| -> Change {
            let length = [0, 1, 1024, 300_000][random.random_range(0..31) / 10];
            (key(&mut random), random.random_bool(0.7).then(|| vec![round as u8; length].into()))
        };
        let changes: Vec<_> = (0..round % 7).map(change).collect();
        store.write(&changes, round % 20 == 0).unwrap();
        for (key, value) in changes {
            match value {
                Some(value) => model.insert(key, value.to_vec()),
                None => model.remove(&key),
            };
        }
        if round % 100 == 99 && store.is_on_disk() {
            drop(store);
            store = open(&folder.path().join("store"));
        }
        let (start, end, limit) = (key(&mut random), key(&mut random), random.random_range(1..40));
        assert_eq!(store.get(&start).unwrap().map(Vec::from).as_ref(), model.get(&start));
        let expected: Pairs =
            model.clone().into_iter().filter(|(key, _)| (&start..&end).contains(&key)).take(limit).collect();
        assert_eq!(scan(&*store, &start, &end, limit), expected);
    }
    assert_eq!(scan(&*store, &[], &[0xff; 4], usize::MAX), model.into_iter().collect::<Pairs>());
}

#[test]
fn memory_conforms() {
    conforms(|_| Box::new(MemoryStore::default()));
}

#[test]
fn sqlite_conforms() {
    conforms(|path| Box::new(SqliteStore::open(path).unwrap()));
}

#[cfg(feature = "rocksdb")]
#[test]
fn rocksdb_conforms() {
    conforms(|path| Box::new(amphora_store::RocksStore::open(path).unwrap()));
}

fn scrubs(open: fn(&std::path::Path) -> Box<dyn Store>) {
    let folder = tempfile::tempdir().unwrap();
    let (store, secret) = (open(&folder.path().join("store")), b"a telltale value");
    let is_on_disk = || {
        let files = [folder.path().into(), folder.path().join("store")]
            .into_iter()
            .flat_map(std::fs::read_dir)
            .flatten()
            .flatten();
        files
            .flat_map(|file| std::fs::read(file.path()))
            .any(|bytes| bytes.windows(secret.len()).any(|window| window == secret))
    };
    store.write(&[(vec![1], Some(secret.to_vec().into())), (vec![2], Some(vec![2].into()))], true).unwrap();
    store.scrub().unwrap();
    store.write(&[(vec![1], None)], true).unwrap();
    assert!(is_on_disk());
    store.scrub().unwrap();
    assert!(!is_on_disk());
    assert_eq!(scan(&*store, &[], &[0xff], 9), [(vec![2], vec![2])]);
}

#[test]
fn a_scrub_leaves_nothing_of_what_was_removed() {
    scrubs(|path| Box::new(SqliteStore::open(path).unwrap()));
    #[cfg(feature = "rocksdb")]
    scrubs(|path| Box::new(amphora_store::RocksStore::open(path).unwrap()));
}

#[test]
fn a_batch_that_fills_the_disk_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let store = SqliteStore::open(&folder.path().join("store")).unwrap();
    store.write(&[(vec![1], Some(vec![1].into()))], true).unwrap();
    store.limit_growth(0).unwrap();
    assert_eq!(
        store.write(&[(vec![1], Some(vec![2].into())), (vec![2], Some(vec![0; 100_000].into()))], true),
        Err(StoreError::Full)
    );
    assert_eq!(scan(&store, &[], &[0xff], 9), [(vec![1], vec![1])]);
}

#[cfg(feature = "rocksdb")]
#[test]
fn a_rocksdb_folder_is_sound_until_its_log_is_cut() {
    use amphora_store::RocksStore;
    let folder = tempfile::tempdir().unwrap();
    let store = RocksStore::open(folder.path()).unwrap();
    for key in 0..4 {
        store.write(&[(vec![key], Some(vec![key; 1000].into()))], key < 3).unwrap();
    }
    drop(store);
    assert!(RocksStore::read_only(folder.path()).unwrap().get(&[2]).unwrap().is_some());
    let files = std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|kind| kind == "log"))
        .for_each(|log| std::fs::write(log, "").unwrap());
    assert!(RocksStore::read_only(folder.path()).err().unwrap().tally.is_some());
}

/// A folder with a table file for each of so many keys.
#[cfg(feature = "rocksdb")]
fn many_tables(count: u16) -> tempfile::TempDir {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), rocksdb::Options::default());
    options.create_if_missing(true);
    options.set_compression_type(rocksdb::DBCompressionType::None);
    let database = rocksdb::DB::open(&options, folder.path()).unwrap();
    for key in 0..count {
        database.put(key.to_be_bytes(), [7; 1000]).unwrap();
        database.flush().unwrap();
        database.compact_range(Some(key.to_be_bytes()), Some(key.to_be_bytes()));
    }
    assert!(database.live_files().unwrap().len() >= count.into());
    folder
}

#[cfg(all(feature = "rocksdb", target_os = "linux"))]
#[test]
fn the_check_of_a_large_rocksdb_folder_keeps_few_files_open() {
    let folder = many_tables(300);
    let store = amphora_store::RocksStore::read_only(folder.path()).unwrap();
    assert_eq!(scan(&store, &[], &[0xff], 999).len(), 300);
    let open = std::fs::read_dir("/proc/self/fd").unwrap().flatten().flat_map(|entry| entry.path().read_link());
    assert!(open.filter(|file| file.starts_with(folder.path())).count() <= 128);
}

#[cfg(feature = "rocksdb")]
#[test]
fn a_rocksdb_scrub_that_cannot_write_a_table_anew_fails() {
    let folder = many_tables(3);
    let store = amphora_store::RocksStore::open(folder.path()).unwrap();
    store.scrub().unwrap();
    let files = std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
    for table in files.filter(|path| path.extension().is_some_and(|kind| kind == "sst")) {
        std::io::Write::write_all(&mut std::fs::File::options().write(true).open(table).unwrap(), b"rot").unwrap();
    }
    assert!(store.scrub().is_err());
}
