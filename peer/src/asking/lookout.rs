//! Finding that a holder has gone, that this node has slept, and that it is itself cut off.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Session, awake};
use amphora_proto::{Error, Result};
use derive_new::new;
use tokio::time::{Instant, sleep, timeout_at};

use super::detector::{Detector, ROUND, SILENCE};
use super::discovery::Discovery;
use super::links::Links;
use crate::seats::{Part, Round, Seating, Standing};

/// A node that has heard from nobody for this long is cut off.
const CUT_OFF: Duration = Duration::from_secs(4);
/// After a sleep this long, the others have closed their connections unheard.
const FORGOTTEN: Duration = Duration::from_secs(6);
/// How long a write waits for lost contact to return, or for the time after its wall clock has jumped.
const RECOVERY: Duration = Duration::from_millis(1500);

/// Looks at the clocks and the links four times a second.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Lookout {
    session: Arc<Session>,
    part: Part,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    detector: Arc<Detector>,
    discovery: Arc<Discovery>,
    links: Arc<Links>,
    /// The queue of calls that wait for contact or for the time. Each holds a clone.
    #[new(default)]
    recovering: Arc<tokio::sync::Mutex<()>>,
}

impl Lookout {
    /// Whether this node has lost all contact with a world that has others in it, as of this moment.
    pub fn is_cut_off(&self) -> bool {
        let alone = self.seating.population().max(self.session.population()) <= 1 && self.seating.overlay().len() <= 1;
        // A shortage of CPU puts the verdict off. Only contact takes it back.
        let limit = if self.standing.was_cut_off() { CUT_OFF } else { self.session.lag().stretch(CUT_OFF) };
        !self.session.directory_is_up() && !alone && self.detector.solitude() > limit
    }

    /// Waits a moment for a node that is cut off, or that does not know the time, to recover.
    /// Calls come out in the order that they went in, and so take their versions in it.
    pub(crate) async fn be_in_touch(&self, deadline: Instant) -> Result<()> {
        self.session.check_standing()?;
        let in_doubt = self.standing.was_cut_off() || self.session.endpoint.clock().is_in_doubt();
        let queue = &self.recovering;
        if !in_doubt && Arc::strong_count(queue) == 1 {
            return Ok(());
        }
        let until = deadline.min(Instant::now() + RECOVERY);
        let _turn = queue.clone().lock_owned().await;
        // Boxed, since every call would otherwise carry room for a call to the directory.
        Box::pin(self.recover(until)).await
    }

    async fn recover(&self, until: Instant) -> Result<()> {
        let was_cut_off = self.standing.was_cut_off();
        if was_cut_off && self.is_cut_off() {
            let mut contact = self.standing.watch_cut_off();
            let regained = timeout_at(until, contact.wait_for(|cut_off| !cut_off)).await.is_ok();
            regained
                .then_some(())
                .ok_or_else(|| Error::Unavailable("this node has lost all contact with its world".into()))?;
        }
        if self.session.endpoint.clock().is_in_doubt() {
            let _ = timeout_at(until, self.session.refresh()).await;
        }
        Ok(())
    }

    pub(super) async fn run(self: Arc<Self>) {
        let (clock, lag) = (self.session.endpoint.clock(), self.session.lag());
        let mut last_round = awake();
        loop {
            let slept = Instant::now();
            sleep(ROUND).await;
            let before = std::mem::replace(&mut last_round, awake());
            let timed = last_round.saturating_sub(before);
            let round = self.standing.vigil.round(clock.steady(), clock.wall(), timed, lag.forbearance());
            let paused = matches!(round, Round::AfterPause(_));
            if paused {
                self.forgive();
            } else {
                lag.note(slept.elapsed().saturating_sub(ROUND));
            }
            if self.standing.set_cut_off(self.is_cut_off()) || paused {
                self.fall_behind();
            } else if self.standing.is_caught_up() {
                self.standing.vigil.note_caught_up();
            }
            if matches!(round, Round::AfterPause(slept) if slept > FORGOTTEN) {
                self.session.endpoint.disconnect_all().await;
            }
            for node in self.links.sweep() {
                self.links.give_up_on(node, "it does not answer").await;
            }
            self.links.probe(&self.detector.watched(), SILENCE);
            self.discovery.discover();
            self.detector.prune(lag);
        }
    }

    /// The silence was this node's own.
    fn forgive(&self) {
        self.links.forgive();
        if !self.standing.was_cut_off() {
            self.detector.forgive();
        }
        self.session.check_in();
    }

    /// Writes have passed this node by, so it answers for nothing until it has caught up.
    fn fall_behind(&self) {
        self.standing.readiness().clear();
        self.standing.set_caught_up(self.part == Part::Observer);
        self.standing.stir();
        self.discovery.look_up(None);
    }
}
