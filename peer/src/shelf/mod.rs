//! What a node holds, over any [`Store`]: entries, the room for them, and the annals of when they were complete.

mod annals;
mod audit;
mod batch;
mod chronicler;
mod entries;
mod entry;
mod graves;
mod intake;
mod keys;
mod listing;
mod migration_v1;
mod room;
mod rows;
mod succession;
mod summaries;
mod timeline;

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::{Result, Verifier};
use amphora_store::Store;
pub(crate) use annals::{Annals, Posture};
pub use audit::audit;
pub(crate) use batch::Batch;
pub(crate) use chronicler::Chronicler;
pub(crate) use entries::Shelf;
pub use entry::Entry;
pub(crate) use entry::buried;
pub(crate) use graves::Gravedigger;
pub(crate) use listing::cursor;
use parking_lot::Mutex;
pub(crate) use room::{Room, Stance};
use rows::Rows;
pub(crate) use summaries::{Summary, combined_digest};
pub(crate) use timeline::coalesce;

use crate::records::Checker;

/// The parts that keep a node's copies.
pub struct Storage {
    /// No record reaches the shelf without its check.
    pub checker: Arc<Checker>,
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) room: Arc<Room>,
    pub(crate) chronicler: Arc<Chronicler>,
}

impl Storage {
    pub(crate) async fn open(session: &Arc<Session>, store: Arc<dyn Store>, room: Room) -> Result<Self> {
        let verifier = Arc::new(Verifier::new(session.endpoint.world_key()));
        let checker = Arc::new(Checker::new(session.clone(), verifier.clone()));
        let (world, tasks) = (session.watch_world(), session.tasks().clone());
        let open = move || {
            migration_v1::upgrade(&*store).map_err(rows::store_error)?;
            let shelf = Shelf::new(Rows::open(store, verifier, world)?, tasks);
            Result::<_>::Ok((Annals::reopened(shelf.annals()?, shelf.newest()), Arc::new(shelf)))
        };
        let (annals, shelf) = session.tasks().blocking(open).await??;
        let chronicler = Arc::new(Chronicler::new(session.clone(), shelf.clone(), Mutex::new(annals)));
        Ok(Self { checker, shelf, room: Arc::new(room), chronicler })
    }

    /// The most that the node downloads in an hour for others' sake.
    pub fn download_limit(&self) -> Option<u64> {
        self.room.download_limit()
    }

    /// Why the store is failing, if it is.
    pub fn fault(&self) -> Option<String> {
        self.shelf.fault()
    }
}
