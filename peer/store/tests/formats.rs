//! A RocksDB peer's folder from each release opens whole.
//!
//! It holds the same rows as that release's SQLite peer, whose objects the SDK's tests read one by one.
#![cfg(feature = "rocksdb")]
#![allow(clippy::unwrap_used)]

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use amphora_store::{Change, RocksStore, SqliteStore, Store};

fn rows(store: &dyn Store) -> Vec<Change> {
    let mut rows = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        rows.push((key.to_vec(), Some(value.to_vec().into())));
        ControlFlow::Continue(())
    };
    store.scan(&[], &[0xff], &mut visit).unwrap();
    rows
}

fn copy(from: &Path, to: PathBuf) -> PathBuf {
    fs::create_dir_all(&to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
    to
}

/// With `KEEP_FORMAT=1` and no such folder yet, it writes the folder first.
#[test]
fn a_rocksdb_peer_of_format_1_opens_whole() {
    let stored = Path::new("../../sdk/tests/formats/1");
    let (scratch, kept) = (tempfile::tempdir().unwrap(), stored.join("rocksdb-peer/objects.rocksdb"));
    let sqlite = copy(&stored.join("sqlite-peer"), scratch.path().join("sqlite"));
    let expected = rows(&SqliteStore::open(&sqlite.join("objects.sqlite")).unwrap());
    if std::env::var("KEEP_FORMAT").is_ok_and(|format| format == "1") && !kept.exists() {
        fs::remove_file(copy(&sqlite, stored.join("rocksdb-peer")).join("objects.sqlite")).unwrap();
        // Opening again turns the first half into a table, so both a table and a log are kept.
        for half in expected.chunks(expected.len().div_ceil(2)) {
            RocksStore::open(&kept).unwrap().write(half, true).unwrap();
        }
    }
    assert!(expected.len() > 20);
    assert!(rows(&RocksStore::open(&copy(&kept, scratch.path().join("rocksdb"))).unwrap()) == expected);
}
