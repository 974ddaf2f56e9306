//! Values over 16 KiB: segments in the overlay, under a hash tree whose root the record signs.
//!
//! A value of up to 128 segments lists their hashes in its manifest. A larger one lists the hashes
//! of index segments, which follow the last data segment and each list 128 of them.

mod cache;
mod content_store;
mod custody;
mod download;
mod layout;
mod passing;
mod pull;
mod segments;
mod signs;
mod upload;
mod uploads;
mod values;

use std::sync::Arc;

use amphora_net::Session;
pub(crate) use content_store::ContentStore;
pub(crate) use custody::Custody;
pub use layout::segment_names;
use passing::Passer;
pub(crate) use pull::Puller;
pub(crate) use segments::Segments;
pub(crate) use signs::with_signs;
use upload::Uploader;
pub use uploads::Upload;
use uploads::Uploads;
use values::Values;

use crate::asking::Asking;
use crate::calls::Calls;
use crate::holder::Serving;
use crate::seats::Placement;
use crate::shelf::Storage;

/// The parts that move large values.
pub struct Large {
    /// Writes and reads them.
    pub values: Values,
    /// Those that are being written.
    pub uploads: Arc<Uploads>,
    pub(crate) store: Arc<ContentStore>,
    pub(crate) segments: Arc<Segments>,
    pub(crate) custody: Arc<Custody>,
    pub(crate) puller: Arc<Puller>,
}

impl Large {
    pub(crate) fn new(
        session: &Arc<Session>,
        store: ContentStore,
        storage: &Storage,
        placement: &Placement,
        asking: &Asking,
        serving: &Serving,
        calls: &Calls,
    ) -> Self {
        let Storage { checker, shelf, room, .. } = storage;
        let Placement { ledgers, seating, standing, .. } = placement;
        let Asking { discovery, links, lookout, .. } = asking;
        let Serving { holder, arrivals, .. } = serving;
        let Calls { access, reader, writer, signing, courier, .. } = calls;
        let (store, uploads) = (Arc::new(store), Arc::<Uploads>::default());
        let custody = Arc::new(Custody::new(session.clone(), shelf.clone()));
        let segments = Arc::new(Segments::new(
            session.clone(),
            checker.clone(),
            room.clone(),
            ledgers.clone(),
            seating.clone(),
            standing.clone(),
            reader.clone(),
            custody.clone(),
            store.clone(),
        ));
        let passer = Arc::new(Passer::new(session.clone(), seating.clone(), discovery.clone(), links.clone()));
        let uploader = Arc::new(Uploader::new(
            session.clone(),
            lookout.clone(),
            signing.clone(),
            courier.clone(),
            writer.clone(),
            custody.clone(),
            passer,
            uploads.clone(),
        ));
        let values = Values::new(access.clone(), segments.clone(), uploader);
        let puller = Arc::new(Puller::new(
            session.clone(),
            checker.clone(),
            shelf.clone(),
            links.clone(),
            holder.clone(),
            arrivals.clone(),
        ));
        Self { values, uploads, store, segments, custody, puller }
    }
}
