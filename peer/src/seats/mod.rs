//! Who holds what, as this node knows it. Nothing here asks a holder.

mod holders;
mod ledgers;
mod overlay;
mod part;
mod readiness;
mod seating;
mod standing;
mod vigil;
mod whereabouts;

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::Result;
pub(crate) use holders::{Seats, holders_digest};
pub(crate) use ledgers::Ledgers;
pub(crate) use overlay::Overlay;
pub use part::Part;
pub(crate) use seating::Seating;
pub(crate) use standing::Standing;
pub(crate) use vigil::Round;
pub(crate) use whereabouts::Whereabouts;

/// The parts that know the node's place among the others.
pub struct Placement {
    /// The part that it plays.
    pub part: Part,
    /// Where its player is.
    pub whereabouts: Arc<Whereabouts>,
    /// Its group, and others.
    pub ledgers: Arc<Ledgers>,
    pub(crate) seating: Arc<Seating>,
    /// What it can vouch for.
    pub standing: Arc<Standing>,
}

impl Placement {
    pub(crate) fn new(session: &Arc<Session>, part: Part) -> Result<Self> {
        let whereabouts = Arc::new(Whereabouts::new(session.clone(), part)?);
        let ledgers = Arc::new(Ledgers::new(session.clone()));
        let seating = Arc::new(Seating::new(session.clone(), ledgers.clone()));
        let standing = Arc::new(Standing::new(session.clone(), seating.clone()));
        Ok(Self { part, whereabouts, ledgers, seating, standing })
    }
}
