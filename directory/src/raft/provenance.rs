//! Whether a member runs on the very files that it wrote, or on a copy of them.
//!
//! A copy may be an old one, which has forgotten entries that the member acknowledged. So until it has caught up with a
//! leader, its vote counts only if every member's is the same, as when a whole world has moved to other machines.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use openraft::raft::AppendEntriesRequest;

use crate::raft::types::{Membership, Types};
use crate::state::tables::Fault;
use crate::storage::database::{Database, note, set_note};

/// The note that has the imprint of the files as they last were known to be the member's own.
const IMPRINT: &str = "imprint";

/// What no way of copying keeps: when the database's file was made, and when the key's file, which is never written
/// again, last changed.
pub(crate) fn imprint(database: &Path, key: &Path) -> io::Result<String> {
    let (database, key) = (fs::metadata(database)?, fs::metadata(key)?);
    #[cfg(unix)]
    let marks = {
        use std::os::unix::fs::MetadataExt;
        (database.created().map_err(|_| database.ino()), key.ctime(), key.ctime_nsec())
    };
    #[cfg(not(unix))]
    let marks = (database.created().ok(), key.created().ok(), key.modified().ok());
    Ok(format!("{marks:?}"))
}

#[derive(Clone)]
pub(crate) struct Provenance {
    database: Database,
    imprint: String,
    is_copy: Arc<AtomicBool>,
}

impl Provenance {
    pub(crate) async fn examine(database: Database, imprint: String) -> Result<Self, Fault> {
        let read =
            |connection: &_| Ok((note::<String>(connection, IMPRINT)?, note::<Membership>(connection, "membership")?));
        let (known, members) = database.read(read).await?;
        let provenance = Self { database, imprint, is_copy: Arc::new(true.into()) };
        if known.is_some_and(|known| known != provenance.imprint) && members.is_some_and(|it| it.nodes().count() > 1) {
            tracing::info!(
                "this member's folder has been copied or put back, so it has no vote until it has caught up with a leader, or every member is up"
            );
        } else {
            provenance.vouch().await?;
        }
        Ok(provenance)
    }

    /// Whether the member may have forgotten what it acknowledged.
    pub(crate) fn is_copy(&self) -> bool {
        self.is_copy.load(Ordering::Relaxed)
    }

    /// Notes that its log has all that is committed.
    pub(crate) async fn vouch(&self) -> Result<(), Fault> {
        if self.is_copy() {
            let imprint = self.imprint.clone();
            self.database.write(true, move |connection| set_note(connection, IMPRINT, &imprint)).await?;
            self.is_copy.store(false, Ordering::Relaxed);
        }
        Ok(())
    }
}

/// Whether a log that takes these entries has all that is committed. A leader knows that only once it has committed in its own term.
pub(crate) fn catches_up(append: &AppendEntriesRequest<Types>) -> bool {
    let last = append.entries.last().map(|entry| entry.log_id).or(append.prev_log_id);
    append
        .leader_commit
        .is_some_and(|commit| commit.leader_id.term == append.vote.leader_id.term && last >= Some(commit))
}
