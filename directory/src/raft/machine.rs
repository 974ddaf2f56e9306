//! Raft's state machine: the I/O around [`State`].

use std::sync::Arc;

use amphora_net::Latest;
use amphora_proto::{Keypair, World, wire};
use openraft::storage::RaftStateMachine;
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot, SnapshotMeta};
use prost::Message;
use rusqlite::Connection;
use tokio::sync::watch;

use crate::migrations;
use crate::raft::types::{Entry, LogId, Membership, Seat, Stored, Types};
use crate::state::applying::State;
use crate::state::tables::Fault;
use crate::storage::database::{Database, note, raft_error, set_note};
use crate::storage::pages::Pages;

#[derive(Clone)]
pub(crate) struct Machine {
    pub(crate) database: Database,
    key: Keypair,

    /// The signed account of the applied state; none until the world has been created.
    pub(crate) world: watch::Sender<Option<Arc<World>>>,
}

fn applied(connection: &Connection) -> Result<(Option<LogId>, Membership), Fault> {
    Ok((note(connection, "applied")?.flatten(), note(connection, "membership")?.unwrap_or_default()))
}

fn meta(connection: &Connection) -> Result<SnapshotMeta<u64, Seat>, Fault> {
    let (last_log_id, last_membership) = applied(connection)?;
    Ok(SnapshotMeta {
        last_log_id,
        last_membership,
        snapshot_id: last_log_id.map(|id| id.to_string()).unwrap_or_default(),
    })
}

impl Machine {
    pub(crate) async fn open(database: Database, key: Keypair) -> Result<Self, Fault> {
        migrations::make_shrinkable(&database).await?;
        database.write(false, migrations::upgrade).await?;
        let machine = Self { database, key, world: watch::Sender::default() };
        machine.change(false, |_, _| Ok(())).await?;
        Ok(machine)
    }

    /// Changes the state in one transaction, then publishes the world if it changed.
    async fn change<T: Send + 'static>(
        &self,
        sync: bool,
        work: impl FnOnce(&Connection, &mut State<'_, Connection>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (key, known) = (self.key.clone(), self.world.latest());
        let write = move |connection: &Connection| {
            let mut state = State::load(connection, &key, known)?;
            let value = work(connection, &mut state)?;
            Ok((value, state.finish()?))
        };
        let (value, world) = self.database.write(sync, write).await?;
        self.world.send_if_modified(|known| {
            let revision = |world: &Option<Arc<World>>| world.as_ref().map(|world| world.map.revision);
            revision(&std::mem::replace(known, world)) != revision(known)
        });
        Ok(value)
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        // openraft takes only the meta from here, to know what it may purge.
        let meta = self.database.read(meta).await.map_err(raft_error)?;
        Ok(Snapshot { meta, snapshot: Box::default() })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId>, Membership)> {
        self.database.read(applied).await.map_err(raft_error)
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<u8>>>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let work = move |connection: &Connection, state: &mut State<'_, Connection>| {
            if let Some(last) = entries.last() {
                set_note(connection, "applied", &last.log_id)?;
            }
            let apply = |entry: Entry| match entry.payload {
                EntryPayload::Blank => Ok(Vec::new()),
                EntryPayload::Normal(command) => {
                    let outcomes = migrations::apply(state, wire::Command::decode(bytes::Bytes::from(command))?)?;
                    Ok(wire::Outcomes { outcomes }.encode_to_vec())
                }
                EntryPayload::Membership(members) => {
                    set_note(connection, "membership", &Membership::new(Some(entry.log_id), members))
                        .map(|()| Vec::new())
                }
            };
            entries.into_iter().map(apply).collect()
        };
        // The log is synced, and whatever a crash loses here is applied from it again.
        self.change(false, work).await.map_err(raft_error)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Pages>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta<u64, Seat>, mut pages: Box<Pages>) -> Stored<()> {
        let meta = meta.clone();
        let work = move |connection: &Connection, state: &mut State<'_, Connection>| {
            pages.install(connection)?;
            state.reload()?;
            set_note(connection, "applied", &meta.last_log_id)?;
            set_note(connection, "membership", &meta.last_membership)
        };
        self.change(true, work).await.map_err(raft_error)
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        // The state is itself durable, so a snapshot is a view of it, and costs nothing until it is read.
        let view = self.database.view().await.map_err(raft_error)?;
        let meta = meta(&view).map_err(raft_error)?;
        Ok(meta
            .last_log_id
            .is_some()
            .then(|| Snapshot { meta, snapshot: Box::new(Pages::held(view, &self.database.tasks)) }))
    }
}

#[cfg(test)]
mod tests {
    use openraft::storage::RaftLogStorage;
    use openraft::testing::{StoreBuilder, Suite};
    use tempfile::TempDir;

    use super::*;
    use crate::raft::log::Log;

    struct Fresh;

    impl StoreBuilder<Types, Log, Machine, TempDir> for Fresh {
        async fn build(&self) -> Stored<(TempDir, Log, Machine)> {
            let folder = tempfile::tempdir().unwrap();
            let database = Database::open(&folder.path().join("db"), amphora_net::Tasks::new()).unwrap();
            Ok((
                folder,
                Log {
                    database: database.clone(),
                    awaits_state: false,
                    appended: tokio::sync::broadcast::Sender::new(1),
                    tail: Arc::default(),
                },
                Machine::open(database, Keypair::generate()).await.unwrap(),
            ))
        }
    }

    #[test]
    fn the_storage_passes_openraft_s_suite() {
        Suite::test_all(Fresh).unwrap();
    }

    #[tokio::test]
    async fn a_purge_never_reaches_the_disk_before_its_snapshot() {
        let (_folder, mut log, mut machine) = Fresh.build().await.unwrap();
        let (through, mut purger) = (openraft::testing::log_id(1, 1, 9), Log { awaits_state: true, ..log.clone() });
        let meta = SnapshotMeta { last_log_id: Some(through), ..Default::default() };
        let install = async {
            // Waits its turn behind any write that the purge has begun.
            log.save_vote(&openraft::Vote::new(1, 1)).await.unwrap();
            assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, None);
            machine.install_snapshot(&meta, Box::default()).await.unwrap();
        };
        tokio::join!(biased; purger.purge(through), install).0.unwrap();
        assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, Some(through));
    }
}
