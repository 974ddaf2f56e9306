//! The whole state on its way to a member that the log can no longer bring up to date. Only a page of it is ever in memory.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire;
use openraft::{Snapshot, SnapshotMeta, Vote};
use prost::Message;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::raft::types::{Seat, Types};
use crate::state::tables::Fault;
use crate::storage::database::Database;
use crate::storage::pages::Pages;
use crate::storage::staging;

/// A snapshot of which no piece has come for this long has been given up by its sender.
const ABANDONED: Duration = Duration::from_secs(120);

/// One page, as it travels.
#[derive(Serialize, Deserialize)]
pub(crate) struct Piece {
    pub(crate) vote: Vote<u64>,
    pub(crate) meta: SnapshotMeta<u64, Seat>,
    pub(crate) number: u64,
    /// Encoded `Rows`. The last piece has none.
    pub(crate) page: Vec<u8>,
}

/// The piece that is due: its sender, its snapshot and its number.
type Due = (Vote<u64>, String, u64);

/// Stages the pieces as they come.
#[derive(Clone)]
pub(crate) struct Inbox {
    database: Database,
    /// Whoever holds this has the staged rows to itself.
    due: Arc<Mutex<Option<Due>>>,
}

impl Inbox {
    pub(crate) fn new(database: Database) -> Self {
        Self { database, due: Arc::default() }
    }

    /// Returns the snapshot once this is its last piece. No other begins until that has been installed or dropped.
    pub(crate) async fn take(&self, piece: Piece) -> Result<Option<Snapshot<Types>>, Fault> {
        let Piece { vote, meta, number, page } = piece;
        let page = wire::Rows::decode(bytes::Bytes::from(page))?;
        let (mut due, is_last) = (self.due.clone().lock_owned().await, page.rows.is_empty());
        if number > 0 && *due != Some((vote, meta.snapshot_id.clone(), number)) {
            return Err("a piece of a snapshot came out of turn".into());
        }
        *due = None;
        // The write outlives a caller that gives up, so it takes the turn along.
        let staged = self.database.write(false, move |connection| {
            if number == 0 {
                staging::begin(connection)?;
            }
            staging::add(connection, &page).map(|()| due)
        });
        let mut due = staged.await?;
        if is_last {
            return Ok(Some(Snapshot { meta, snapshot: Box::new(Pages::Staged { _turn: Box::new(due) }) }));
        }
        *due = Some((vote, meta.snapshot_id, number + 1));
        Ok(None)
    }

    /// Frees the space of snapshots that broke off, or that Raft turned out not to need.
    pub(crate) async fn keep_clear(self) {
        let mut seen = None;
        loop {
            tokio::time::sleep(ABANDONED).await;
            self.clear_if_still(&mut seen).await;
        }
    }

    async fn clear_if_still(&self, seen: &mut Option<Due>) {
        let mut due = self.due.lock().await;
        if std::mem::replace(seen, due.clone()) == *due {
            *due = None;
            if let Err(fault) = self.database.write(false, staging::discard).await {
                tracing::debug!("cannot discard an unfinished snapshot: {fault}");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::storage::database::page_after;

    fn page(keys: &[&'static str]) -> wire::Rows {
        wire::Rows { rows: keys.iter().map(|&key| wire::Row { key: key.into(), value: key.into() }).collect() }
    }

    fn piece(term: u64, number: u64, keys: &[&'static str]) -> Piece {
        let (vote, meta) = (Vote::new_committed(term, 1), SnapshotMeta::default());
        Piece { vote, meta, number, page: page(keys).encode_to_vec() }
    }

    #[tokio::test]
    async fn pieces_are_taken_only_in_turn_and_replace_the_state_only_as_a_whole() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(&folder.path().join("db"), amphora_net::Tasks::new()).unwrap();
        let inbox = Inbox::new(database.clone());
        let state = async || database.read(|connection| page_after(connection, b"")).await.unwrap();
        let mut before = page(&[]);
        for (term, keys) in [(2, ["a", "b"]), (4, ["b", "c"])] {
            assert!(inbox.take(piece(term - 1, 0, &["given up"])).await.unwrap().is_none());
            assert!(inbox.take(piece(term, 0, &keys[..1])).await.unwrap().is_none());
            assert!(inbox.take(piece(term - 1, 1, &["deposed"])).await.is_err());
            assert!(inbox.take(piece(term, 2, &["early"])).await.is_err());
            assert!(inbox.take(piece(term, 1, &keys[1..])).await.unwrap().is_none());
            let mut pages = inbox.take(piece(term, 2, &[])).await.unwrap().unwrap().snapshot;
            assert!(inbox.take(piece(term + 1, 0, &["too soon"])).now_or_never().is_none());
            assert_eq!(state().await, before);
            database.write(true, move |connection| pages.install(connection)).await.unwrap();
            before = state().await;
            assert_eq!(before, page(&keys));
        }
    }

    #[tokio::test]
    async fn a_snapshot_is_discarded_once_no_piece_has_come_between_two_looks() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(&folder.path().join("db"), amphora_net::Tasks::new()).unwrap();
        let (inbox, mut seen) = (Inbox::new(database.clone()), None);
        let count = |connection: &rusqlite::Connection| {
            Ok(connection.query_row("SELECT count(*) FROM staged", [], |_| Ok(()))?)
        };
        let is_staged = async || database.read(count).await.is_ok();
        for (number, key) in [(0, "a"), (1, "b")] {
            inbox.take(piece(1, number, &[key])).await.unwrap();
            inbox.clear_if_still(&mut seen).await;
            assert!(is_staged().await);
        }
        inbox.clear_if_still(&mut seen).await;
        assert!(!is_staged().await && inbox.take(piece(1, 2, &[])).await.is_err());
    }
}
