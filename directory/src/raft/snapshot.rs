//! The whole state on its way to a member that the log can no longer bring up to date. Only a page of it is ever in memory.

use std::fs::File;
use std::io::{BufReader, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;

use amphora_net::Tasks;
use openraft::{Snapshot, SnapshotMeta, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::raft::types::{Seat, Types};
use crate::state::tables::Fault;
use crate::storage::pages::Pages;

/// One page, as it travels.
#[derive(Serialize, Deserialize)]
pub(crate) struct Piece {
    pub(crate) vote: Vote<u64>,
    pub(crate) meta: SnapshotMeta<u64, Seat>,
    pub(crate) number: u64,
    /// Encoded `Rows`. The last piece has none.
    pub(crate) page: Vec<u8>,
}

/// The pieces that have come so far, in a file that has no name and so outlives no crash.
#[derive(Clone)]
pub(crate) struct Inbox {
    tasks: Tasks,
    folder: PathBuf,
    arriving: Arc<Mutex<Option<Arriving>>>,
}

struct Arriving {
    /// The piece that is due: its sender, its snapshot and its number.
    due: (Vote<u64>, String, u64),
    file: File,
}

impl Inbox {
    pub(crate) fn new(tasks: Tasks, folder: PathBuf) -> Self {
        Self { tasks, folder, arriving: Arc::default() }
    }

    /// Returns the snapshot once this is its last piece.
    pub(crate) async fn take(&self, piece: Piece) -> Result<Option<Snapshot<Types>>, Fault> {
        let inbox = self.clone();
        self.tasks.blocking(move || inbox.append(piece)).await?
    }

    fn append(&self, Piece { vote, meta, number, page }: Piece) -> Result<Option<Snapshot<Types>>, Fault> {
        let (mut arriving, id) = (self.arriving.lock(), meta.snapshot_id.clone());
        let mut file = match number {
            0 => tempfile::tempfile_in(&self.folder)?,
            _ => {
                let begun = arriving.take_if(|arriving| arriving.due == (vote, id.clone(), number));
                begun.ok_or("a piece of a snapshot came out of turn")?.file
            }
        };
        file.write_all(&[&(page.len() as u32).to_be_bytes()[..], &page].concat())?;
        if !page.is_empty() {
            *arriving = Some(Arriving { due: (vote, id, number + 1), file });
            return Ok(None);
        }
        file.rewind()?;
        Ok(Some(Snapshot { meta, snapshot: Box::new(Pages::Received(BufReader::new(file))) }))
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::wire;
    use prost::Message;

    use super::*;

    #[tokio::test]
    async fn pieces_are_taken_only_in_turn_and_come_out_as_they_went_in() {
        let inbox = Inbox::new(Tasks::new(), std::env::temp_dir());
        let page = |key: &'static str| wire::Rows { rows: vec![wire::Row { key: key.into(), value: key.into() }] };
        let offer = |term, number, page: wire::Rows| {
            let (vote, meta) = (Vote::new_committed(term, 1), SnapshotMeta::default());
            inbox.append(Piece { vote, meta, number, page: page.encode_to_vec() })
        };
        assert!(offer(1, 0, page("given up")).unwrap().is_none() && offer(2, 0, page("a")).unwrap().is_none());
        assert!(offer(1, 1, page("deposed")).is_err() && offer(2, 2, page("early")).is_err());
        assert!(offer(2, 1, page("b")).unwrap().is_none());
        let mut pages = offer(2, 2, wire::Rows::default()).unwrap().unwrap().snapshot;
        assert_eq!([(); 3].map(|()| pages.next().unwrap()), [page("a"), page("b"), wire::Rows::default()]);
    }
}
