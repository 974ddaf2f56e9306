//! With whom to sync, and what follows: a shard is caught up, or a stray one can be dropped.
//!
//! The `driver` works out the node's `duties`. Then `catching_up`, `handing_over` and `turns` each add to a `plan`, which it carries out.

mod attendance;
mod catching_up;
mod driver;
mod duties;
mod handing_over;
mod plan;
mod turns;
mod verdicts;

use std::sync::Arc;

use amphora_net::Session;
use attendance::Attendance;
use catching_up::CatchingUp;
use driver::Rounds;
use handing_over::HandingOver;
pub(crate) use plan::{Plan, plan_sync};
use turns::Turns;

use crate::asking::Detector;
use crate::repair::returning::Returning;
use crate::repair::sync::Syncer;
use crate::seats::Placement;
use crate::shelf::Storage;

pub(super) fn rounds(
    session: &Arc<Session>,
    storage: &Storage,
    placement: &Placement,
    detector: &Arc<Detector>,
    syncer: &Arc<Syncer>,
    returning: &Arc<Returning>,
) -> Rounds {
    let Storage { shelf, room, chronicler, .. } = storage;
    let Placement { part, ledgers, seating, standing, .. } = placement;
    let attendance = Attendance::new(
        session.clone(),
        *part,
        shelf.clone(),
        room.clone(),
        chronicler.clone(),
        standing.clone(),
        returning.clone(),
    );
    let catching_up = CatchingUp::new(
        session.clone(),
        *part,
        chronicler.clone(),
        seating.clone(),
        standing.clone(),
        returning.clone(),
    );
    let handing_over = HandingOver::new(
        session.clone(),
        *part,
        shelf.clone(),
        room.clone(),
        chronicler.clone(),
        ledgers.clone(),
        seating.clone(),
    );
    let turns = Turns::new(session.clone(), standing.clone(), syncer.clone());
    Rounds::new(
        session.clone(),
        *part,
        shelf.clone(),
        ledgers.clone(),
        seating.clone(),
        standing.clone(),
        detector.clone(),
        syncer.clone(),
        attendance,
        catching_up,
        handing_over,
        turns,
    )
}
