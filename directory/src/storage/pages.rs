//! The whole state, a page at a time.

use std::fs::File;
use std::io::{BufReader, Read};

use amphora_proto::wire;
use prost::Message;
use rusqlite::Connection;

use crate::state::tables::Fault;
use crate::storage::database::page_after;

/// Where a snapshot's rows come from.
#[derive(Default)]
pub(crate) enum Pages {
    /// openraft wants only the snapshot's meta.
    #[default]
    None,
    /// A transaction that sees this member's state at one moment, and the last key read.
    Held(Connection, Vec<u8>),
    /// Another member's pages, each after its length.
    Received(BufReader<File>),
}

impl Pages {
    /// An empty page is the end.
    pub(crate) fn next(&mut self) -> Result<wire::Rows, Fault> {
        match self {
            Self::None => Ok(wire::Rows::default()),
            Self::Held(connection, last) => {
                let page = page_after(connection, last)?;
                match page.rows.last() {
                    Some(row) => *last = row.key.to_vec(),
                    // What was written meanwhile has piled up in SQLite's log, and would otherwise be moved by the next write.
                    None => connection.execute_batch("COMMIT; PRAGMA wal_checkpoint(PASSIVE)")?,
                }
                Ok(page)
            }
            Self::Received(file) => {
                let mut length = [0; 4];
                file.read_exact(&mut length)?;
                let mut page = vec![0; u32::from_be_bytes(length) as usize];
                file.read_exact(&mut page)?;
                Ok(wire::Rows::decode(bytes::Bytes::from(page))?)
            }
        }
    }
}
