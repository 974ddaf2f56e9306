//! After an erasure: purging the log, which has every value, and writing the file anew, whose free space may have any.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::World;
use amphora_store::empty_log;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::raft::compaction::purge;
use crate::raft::types::{LogId, Raft};
use crate::state::tables::Fault;
use crate::storage::database::{Database, note, set_note};

/// The note that has the time of the last erasure of which nothing is left.
const SCRUBBED: &str = "scrubbed";
/// Erasures that come within this of each other share a rewrite.
const REST: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Scrubber {
    pub(crate) raft: Raft,
    pub(crate) database: Database,
}

impl Scrubber {
    pub(crate) async fn run(self, mut worlds: watch::Receiver<Option<Arc<World>>>) {
        let mut scrubbed =
            self.database.read(|connection| note(connection, SCRUBBED)).await.ok().flatten().unwrap_or(0);
        let last = |world: &Option<Arc<World>>| world.as_ref().map(|world| world.erasures.last);
        while let Ok(Some(erasure)) =
            worlds.wait_for(|world| last(world).is_some_and(|last| last != scrubbed)).await.map(|world| last(&world))
        {
            match self.scrub(erasure).await {
                Ok(()) => scrubbed = erasure,
                Err(fault) => {
                    tracing::warn!("the directory's files still have what was erased, and it will try again: {fault}")
                }
            }
            sleep(REST).await;
        }
    }

    async fn scrub(&self, erasure: u64) -> Result<(), Fault> {
        let applied = self.database.read(|connection| note::<Option<LogId>>(connection, "applied")).await?;
        purge(&self.raft, applied.flatten().ok_or("nothing has been applied")?.index).await?;
        self.database.rewrite().await?;
        // A backup or a snapshot that is being read keeps the old pages.
        while !self.database.maintain(|connection| Ok(empty_log(connection)?)).await? {
            sleep(RETRY).await;
        }
        self.database.write(true, move |connection| set_note(connection, SCRUBBED, &erasure)).await
    }
}
