//! The whole state, a page at a time.

use amphora_net::Tasks;
use amphora_proto::wire;
use rusqlite::Connection;

use crate::state::tables::Fault;
use crate::storage::database::page_after;
use crate::storage::staging;

/// Where a snapshot's rows come from.
#[derive(Default)]
pub(crate) enum Pages {
    /// openraft wants only the snapshot's meta.
    #[default]
    None,
    Held(Reading),
    /// Another member's pages, which are all staged, and what keeps others from staging over them.
    Staged {
        _turn: Box<dyn Send + Sync>,
    },
}

/// A transaction that sees this member's state at one moment.
pub(crate) struct Reading {
    tasks: Tasks,
    view: Option<Connection>,
    last_key: Vec<u8>,
}

impl Drop for Reading {
    /// What was written meanwhile has piled up in SQLite's log, and would otherwise be moved by the next write.
    fn drop(&mut self) {
        let Some(view) = self.view.take().filter(|_| !self.last_key.is_empty()) else { return };
        let tasks = self.tasks.clone();
        self.tasks.spawn(async move {
            let _ = tasks.blocking(move || view.execute_batch("COMMIT; PRAGMA wal_checkpoint(PASSIVE)")).await;
        });
    }
}

impl Pages {
    pub(crate) fn held(view: Connection, tasks: &Tasks) -> Self {
        Self::Held(Reading { tasks: tasks.clone(), view: Some(view), last_key: Vec::new() })
    }

    /// An empty page is the end.
    pub(crate) fn next(&mut self) -> Result<wire::Rows, Fault> {
        let Self::Held(Reading { view: Some(view), last_key, .. }) = self else { return Ok(wire::Rows::default()) };
        let page = page_after(view, last_key)?;
        match page.rows.last() {
            Some(row) => *last_key = row.key.to_vec(),
            None => *self = Self::None,
        }
        Ok(page)
    }

    /// Makes these the rows of the state.
    pub(crate) fn install(&mut self, connection: &Connection) -> Result<(), Fault> {
        if !matches!(self, Self::Staged { .. }) {
            staging::begin(connection)?;
        }
        while let Some(page) = Some(self.next()?).filter(|page| !page.rows.is_empty()) {
            staging::add(connection, &page)?;
        }
        staging::adopt(connection)
    }
}
