//! Asking holders. A `canvass` puts one question to the holders of some shards, over `links`, and counts the answers in a `quorum`.

mod canvass;
mod detector;
mod discovery;
mod link;
mod links;
mod lookout;
mod quorum;

use std::sync::Arc;

use amphora_net::Session;
pub(crate) use canvass::{Answer, Canvass, Canvasser};
pub(crate) use detector::Detector;
pub(crate) use discovery::Discovery;
pub(crate) use links::{Links, OwnHolder};
pub(crate) use lookout::Lookout;
pub(crate) use quorum::{Mark, Poll, no_room};

use crate::seats::Placement;

/// The parts that reach other nodes.
pub struct Asking {
    pub(crate) detector: Arc<Detector>,
    pub(crate) discovery: Arc<Discovery>,
    /// Asks one holder.
    pub links: Arc<Links>,
    pub(crate) canvasser: Arc<Canvasser>,
    /// Knows whether any can be reached.
    pub lookout: Arc<Lookout>,
}

impl Asking {
    pub(crate) fn start(session: &Arc<Session>, placement: &Placement) -> Self {
        let Placement { part, whereabouts, ledgers, seating, standing } = placement;
        let detector = Arc::new(Detector::new());
        let discovery = Arc::new(Discovery::new(session.clone(), whereabouts.clone()));
        let links = Arc::new(Links::new(session.clone(), detector.clone(), discovery.clone()));
        let canvasser = Arc::new(Canvasser::new(
            session.clone(),
            ledgers.clone(),
            seating.clone(),
            discovery.clone(),
            links.clone(),
        ));
        let lookout = Arc::new(Lookout::new(
            session.clone(),
            *part,
            seating.clone(),
            standing.clone(),
            detector.clone(),
            discovery.clone(),
            links.clone(),
        ));
        session.tasks().spawn(lookout.clone().run());
        Self { detector, discovery, links, canvasser, lookout }
    }
}
