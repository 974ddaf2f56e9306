//! A snapshot is gathered in a table beside the state, and then takes its place.
//!
//! Each page is a small transaction, so the disk never has gigabytes to sync at once.

use amphora_proto::wire;
use rusqlite::Connection;

use crate::state::tables::Fault;

pub(crate) fn discard(connection: &Connection) -> Result<(), Fault> {
    Ok(connection.execute_batch("DROP TABLE IF EXISTS staged")?)
}

pub(crate) fn begin(connection: &Connection) -> Result<(), Fault> {
    discard(connection)?;
    Ok(connection.execute_batch("CREATE TABLE staged (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL)")?)
}

pub(crate) fn add(connection: &Connection, page: &wire::Rows) -> Result<(), Fault> {
    let mut insert = connection.prepare_cached("INSERT INTO staged VALUES (?, ?)")?;
    Ok(page.rows.iter().try_for_each(|row| insert.execute([&row.key[..], &row.value[..]]).map(drop))?)
}

/// Replaces the state with what has been gathered.
pub(crate) fn adopt(connection: &Connection) -> Result<(), Fault> {
    Ok(connection.execute_batch("DROP TABLE state; ALTER TABLE staged RENAME TO state")?)
}
