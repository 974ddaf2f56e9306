//! Having a place in the world: in a group or on the directory's list of keepers, and in the overlay.

mod announcer;
mod membership;
mod reporting;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::{Session, Tasks};
use amphora_proto::{Error, Result, World, wire};
use announcer::Announcer;
use futures::future::join_all;
use membership::Membership;
use reporting::report;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};

use crate::asking::{Asking, Discovery};
use crate::calls::Calls;
use crate::seats::{Ledgers, Part, Placement};
use crate::shelf::Storage;

/// The longest that each step of a join or a leave may hold up the next.
pub(crate) const STEP: Duration = Duration::from_millis(1500);

/// Takes the node's place, keeps it, and gives it up.
pub(crate) struct Presence {
    session: Arc<Session>,
    part: Part,
    ledgers: Arc<Ledgers>,
    discovery: Arc<Discovery>,
    unspread: mpsc::Sender<Vec<wire::Record>>,
    membership: Arc<Membership>,
    announcer: Arc<Announcer>,
    /// Those that keep the place. They end before it is given up.
    tasks: Tasks,
}

impl Presence {
    pub(crate) fn new(
        session: &Arc<Session>,
        storage: &Storage,
        placement: &Placement,
        asking: &Asking,
        calls: &Calls,
    ) -> Self {
        let Storage { checker, room, .. } = storage;
        let Placement { part, whereabouts, ledgers, standing, .. } = placement;
        let Asking { detector, discovery, links, .. } = asking;
        let Calls { meter, unspread, .. } = calls;
        let announcer = Arc::new(Announcer::new(session.clone(), room.clone(), links.clone()));
        let membership = Arc::new(Membership::new(
            session.clone(),
            checker.clone(),
            room.clone(),
            whereabouts.clone(),
            ledgers.clone(),
            standing.clone(),
            detector.clone(),
            links.clone(),
            meter.clone(),
            announcer.clone(),
        ));
        Self {
            session: session.clone(),
            part: *part,
            ledgers: ledgers.clone(),
            discovery: discovery.clone(),
            unspread: unspread.clone(),
            membership,
            announcer,
            tasks: session.tasks().child(),
        }
    }

    pub(crate) async fn enter(&self, deadline: Instant) -> Result<()> {
        let place = async {
            let (placed, why) = match self.part {
                Part::Player(_) => (timeout_at(deadline, self.join_a_group()).await, "no group took it in"),
                _ => (timeout_at(deadline, self.be_listed()).await, "did not list it as a keeper"),
            };
            placed.map_err(|_| Error::Unavailable(format!("the directory admitted this node, but {why} in time")))
        };
        tokio::join!(place, self.explore()).0
    }

    async fn join_a_group(&self) {
        self.tasks.spawn(self.membership.clone().belong());
        self.tasks.spawn(self.announcer.clone().follow_the_stance());
        let _ = self.ledgers.watch_own().wait_for(Option::is_some).await;
    }

    async fn be_listed(&self) {
        self.tasks.spawn(report(self.session.clone(), self.part == Part::Keeper, self.unspread.clone()));
        let is_listed = |world: &Arc<World>| {
            self.part == Part::Observer || world.keepers.iter().any(|keeper| keeper.id == self.session.id())
        };
        let _ = self.session.watch_world().wait_for(is_listed).await;
    }

    async fn explore(&self) {
        self.discovery.seat_the_keepers();
        let (endpoint, landmarks) = (&self.session.endpoint, self.discovery.landmarks());
        let _ = timeout(STEP, join_all(landmarks.iter().map(|landmark| endpoint.connect(landmark.id)))).await;
        // Kademlia goes on by itself to look for nodes at every distance, as it does whenever it knows few.
        let _ = timeout(STEP, endpoint.lookup(None)).await;
    }

    /// Stops beating or reporting.
    pub(crate) fn stop(&self) {
        self.tasks.cancel();
    }

    /// Tells the others that this node gives up its seats.
    pub(crate) async fn withdraw(&self) {
        self.session.endpoint.set_holder(false);
        let depart = async {
            match self.ledgers.replace_own(None) {
                Some(ledger) => self.membership.depart(ledger).await,
                None if self.part == Part::Keeper => {
                    _ = self.session.report(wire::ReportRequest { keeping: Some(false), ..Default::default() }).await
                }
                None => {}
            }
        };
        let _ = timeout(STEP, futures::future::join(self.announcer.announce(), depart)).await;
    }

    pub(crate) fn migrations(&self) -> u64 {
        self.membership.migrations.load(Relaxed)
    }
}
