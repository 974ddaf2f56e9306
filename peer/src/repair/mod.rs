//! Keeping every copy where it belongs, in both tiers.
//!
//! | Part | Does |
//! | --- | --- |
//! | `rounds`, `sync`, `parting` | Decide with whom to compare, compare, and do so once more at a leave |
//! | `janitor` | Carries news from the overlay to the copies that derive from it |
//! | `vetting`, `audit`, `returning`, `reconcile` | Check those copies against the overlay, and against each other |
//! | `refile`, `restores`, `erasing` | Follow the map, a directory that has gone back, and erasures |
//! | `collector`, `forgetting`, `sweep` | Drop what has expired, old deletions, and segments that nothing needs |
//! | `reach`, `shedding` | Keep a player within its space |

mod audit;
mod collector;
mod erasing;
mod forgetting;
mod janitor;
mod migration_v1;
mod parting;
mod reach;
mod reconcile;
mod refile;
mod restores;
mod returning;
mod rounds;
mod shedding;
mod sweep;
mod sync;
mod vetting;

use std::sync::Arc;

use amphora_net::{Session, Tasks};
use audit::Auditor;
use collector::Collector;
use erasing::Eraser;
use forgetting::Forgetter;
use futures::FutureExt;
use futures::future::BoxFuture;
use janitor::Janitor;
use parking_lot::Mutex;
use parting::Parting;
use reach::Reach;
use reconcile::Reconciler;
use refile::Refiler;
use restores::Restores;
use returning::Returning;
use shedding::Shedder;
use sweep::Sweeper;
pub(crate) use vetting::Vetting;

use crate::asking::Asking;
use crate::calls::Calls;
use crate::holder::{Backlog, Serving};
use crate::large::Large;
use crate::seats::Placement;
use crate::shelf::Storage;

/// Work that has been put together, and waits for the node to join.
type Waiting = BoxFuture<'static, ()>;

/// The parts of repair.
pub(crate) struct Repair {
    pub(crate) vetting: Arc<Vetting>,
    parting: Parting,
    /// The tasks of the duties, which end before the node leaves.
    tasks: Tasks,
    reach: Mutex<Option<Waiting>>,
    duties: Mutex<Vec<Waiting>>,
}

impl Repair {
    /// Starts what even a node that holds nothing needs: the chores in `backlog`, and following restores and erasures.
    #[allow(clippy::too_many_arguments, reason = "repair has a use for every layer")]
    pub(crate) fn start(
        session: &Arc<Session>,
        storage: &Storage,
        placement: &Placement,
        asking: &Asking,
        serving: &Serving,
        calls: &Calls,
        large: &Large,
        backlog: Backlog,
    ) -> Self {
        let Storage { checker, shelf, room, chronicler } = storage;
        let Placement { whereabouts, ledgers, seating, standing, .. } = placement;
        let Asking { detector, links, canvasser, .. } = asking;
        let Serving { chores, evictions, doubts, misfiled, .. } = serving;
        let Calls { reads, reader, guarded, floors, .. } = calls;
        let vetting = Arc::new(Vetting::new(
            session.clone(),
            chronicler.clone(),
            links.clone(),
            canvasser.clone(),
            chores.clone(),
            reader.clone(),
        ));
        let janitor = Arc::new(Janitor::new(
            session.clone(),
            seating.clone(),
            links.clone(),
            canvasser.clone(),
            chores.clone(),
            vetting.clone(),
        ));
        backlog.into_iter().for_each(|waiting| session.tasks().spawn(janitor.clone().do_chores(waiting)));
        let restores = Restores::new(
            session.clone(),
            shelf.clone(),
            ledgers.clone(),
            evictions.clone(),
            floors.clone(),
            guarded.clone(),
            janitor.clone(),
        );
        session.tasks().spawn(restores.run());
        session
            .tasks()
            .spawn(Eraser::new(session.clone(), shelf.clone(), chronicler.clone(), large.store.clone()).run());

        let (tasks, returning) = (session.tasks().child(), Arc::<Returning>::default());
        let syncer = sync::syncer(session, storage, placement, links, serving, &vetting, &returning);
        let rounds = rounds::rounds(session, storage, placement, detector, &syncer, &returning);
        let auditor =
            Arc::new(Auditor::new(session.clone(), shelf.clone(), standing.clone(), vetting.clone(), returning));
        let reconciler = Reconciler::new(
            session.clone(),
            checker.clone(),
            shelf.clone(),
            room.clone(),
            whereabouts.clone(),
            ledgers.clone(),
            links.clone(),
            canvasser.clone(),
            vetting.clone(),
            janitor,
        );
        let refiler = Refiler::new(session.clone(), shelf.clone(), standing.clone(), misfiled.clone());
        let sweeper = Sweeper::new(
            session.clone(),
            shelf.clone(),
            chronicler.clone(),
            standing.clone(),
            doubts.clone(),
            reader.clone(),
            reads.clone(),
            migration_v1::Entruster::new(session.clone(), seating.clone(), large.custody.clone()),
        );
        let forgetter = Forgetter::new(session.clone(), shelf.clone(), chronicler.clone());
        let collector = Collector::new(session.clone(), shelf.clone(), standing.clone());
        let duties = vec![
            rounds.run(tasks.clone()).boxed(),
            refiler.run().boxed(),
            auditor.clone().audit().boxed(),
            auditor.clone().check_after_changes().boxed(),
            reconciler.run().boxed(),
            sweeper.run().boxed(),
            forgetter.run().boxed(),
            auditor.check_on_return().boxed(),
            collector.run().boxed(),
        ];
        let shedder = Shedder::new(session.clone(), shelf.clone(), room.clone(), whereabouts.clone(), seating.clone());
        let reach = Reach::new(
            session.clone(),
            shelf.clone(),
            room.clone(),
            seating.clone(),
            standing.clone(),
            canvasser.clone(),
            shedder,
        );
        let parting = Parting::new(session.clone(), shelf.clone(), seating.clone(), syncer);
        Self { vetting, parting, tasks, reach: Mutex::new(Some(reach.run().boxed())), duties: Mutex::new(duties) }
    }

    /// Starts to keep a player within its space and its download limit.
    pub(crate) fn keep_within_bounds(&self) {
        self.reach.lock().take().into_iter().for_each(|reach| self.tasks.spawn(reach));
    }

    /// Starts a holder's duties.
    pub(crate) fn take_up_duties(&self) {
        self.duties.lock().drain(..).for_each(|duty| self.tasks.spawn(duty));
    }

    pub(crate) fn stop(&self) {
        self.tasks.cancel();
    }

    pub(crate) async fn hand_over(&self) {
        self.parting.hand_over().await;
    }
}
