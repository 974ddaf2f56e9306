//! What a node does when it is asked as a holder. A write goes through `screening` and `merging`, and anything else to `lookups`.
//! What cannot be done at once is noted for repair.

mod admission;
mod answering;
mod arrivals;
mod chores;
mod doubts;
mod evictions;
mod lookups;
mod merging;
mod misfiled;
mod reading;
mod screening;
mod standings;

use std::sync::Arc;

use admission::Gate;
pub(crate) use admission::relayed_allowance;
use amphora_net::Session;
pub(crate) use answering::Holder;
pub(crate) use arrivals::Arrivals;
pub(crate) use chores::{Backlog, Chore, Chores, Task};
pub(crate) use doubts::{Case, Doubts, UploadId};
pub(crate) use evictions::Evictions;
use lookups::Lookups;
use merging::Merging;
pub(crate) use misfiled::Misfiled;
use screening::Screening;
pub(crate) use standings::Standings;

use crate::asking::Asking;
use crate::feeds::{Feed, Views};
use crate::records::Liar;
use crate::seats::Placement;
use crate::shelf::Storage;

/// The holder, and what it leaves for the parts above it.
pub struct Serving {
    pub(crate) holder: Arc<Holder>,
    pub(crate) standings: Arc<Standings>,
    /// Makes it misbehave.
    pub liar: Arc<Liar>,
    pub(crate) feed: Arc<Feed>,
    pub(crate) views: Arc<Views>,
    /// What it owes to other holders.
    pub chores: Arc<Chores>,
    pub(crate) evictions: Arc<Evictions>,
    pub(crate) doubts: Arc<Doubts>,
    pub(crate) arrivals: Arc<Arrivals>,
    pub(crate) misfiled: Arc<Misfiled>,
}

impl Serving {
    pub(crate) fn new(
        session: &Arc<Session>,
        storage: &Storage,
        placement: &Placement,
        asking: &Asking,
        chores: Chores,
    ) -> Self {
        let Storage { checker, shelf, room, chronicler } = storage;
        let Placement { part, seating, standing, .. } = placement;
        let Asking { discovery, links, .. } = asking;
        let (feed, views) = (Arc::new(Feed::new()), Arc::<Views>::default());
        let (chores, evictions) = (Arc::new(chores), Arc::<Evictions>::default());
        let (doubts, arrivals) = (Arc::<Doubts>::default(), Arc::<Arrivals>::default());
        let misfiled = Arc::<Misfiled>::default();
        let liar = Arc::new(Liar::new(session.id()));
        let standings = Arc::new(Standings::new(
            session.clone(),
            shelf.clone(),
            room.clone(),
            seating.clone(),
            standing.clone(),
            links.clone(),
        ));
        let screening = Screening::new(checker.clone(), standings.clone(), doubts.clone(), arrivals.clone());
        let gate =
            Gate::new(session.clone(), *part, room.clone(), chronicler.clone(), seating.clone(), standing.clone());
        let merging = Merging::new(
            session.clone(),
            chronicler.clone(),
            seating.clone(),
            gate,
            evictions.clone(),
            doubts.clone(),
            liar.clone(),
        );
        let lookups = Lookups::new(
            session.clone(),
            shelf.clone(),
            chronicler.clone(),
            seating.clone(),
            discovery.clone(),
            standings.clone(),
            chores.clone(),
            evictions.clone(),
            doubts.clone(),
            liar.clone(),
        );
        let holder = Arc::new(Holder::new(
            session.clone(),
            shelf.clone(),
            room.clone(),
            screening,
            merging,
            lookups,
            feed.clone(),
            views.clone(),
            chores.clone(),
            misfiled.clone(),
        ));
        links.set_own_holder(Arc::<Holder>::downgrade(&holder));
        Self { holder, standings, liar, feed, views, chores, evictions, doubts, arrivals, misfiled }
    }

    /// Bytes of segments that it has sent to readers as their holder in the overlay.
    pub fn segment_bytes_served(&self) -> u64 {
        self.holder.served()
    }
}
