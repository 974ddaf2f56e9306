//! What this node can vouch for.

use std::sync::Arc;

use amphora_net::{Latest, Session};
use amphora_proto::Shard;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};

use super::readiness::Readiness;
use super::seating::Seating;
use super::vigil::Vigil;

/// Whether the node has been awake, in touch and caught up, which gives its answers their weight.
pub struct Standing {
    session: Arc<Session>,
    seating: Arc<Seating>,
    pub(crate) vigil: Vigil,
    readiness: Mutex<Readiness>,
    cut_off: watch::Sender<bool>,
    caught_up: watch::Sender<bool>,
    stirred: Notify,
}

impl Standing {
    pub(super) fn new(session: Arc<Session>, seating: Arc<Seating>) -> Self {
        let clock = session.endpoint.clock();
        Self {
            vigil: Vigil::new(clock.steady(), clock.wall()),
            readiness: Mutex::default(),
            cut_off: watch::Sender::default(),
            caught_up: watch::Sender::default(),
            stirred: Notify::new(),
            session,
            seating,
        }
    }

    pub(crate) fn readiness(&self) -> MutexGuard<'_, Readiness> {
        self.readiness.lock()
    }

    /// Whether this node holds all of a shard and has caught up on it.
    pub(crate) fn serves(&self, shard: Shard) -> bool {
        let mut seated = true;
        self.seating.each_holders(shard, |holders| seated &= holders.contains(&self.session.id()));
        seated && self.is_ready_in(shard)
    }

    /// Whether this node has caught up since it last slept.
    pub(crate) fn is_current(&self) -> bool {
        self.vigil.is_current(self.session.endpoint.clock().steady())
    }

    /// Whether no pause can have gone unnoticed.
    pub(crate) fn is_alert(&self) -> bool {
        self.vigil.is_alert(self.session.endpoint.clock().steady())
    }

    /// Whether no write to a shard that it holds can have passed it by.
    pub(crate) fn is_ready_in(&self, shard: Shard) -> bool {
        self.is_alert() && self.readiness().covers(shard)
    }

    /// How often it has been found to have slept.
    pub(crate) fn pauses(&self) -> u64 {
        self.vigil.pauses()
    }

    /// Whether it had lost all contact at the last look.
    pub fn was_cut_off(&self) -> bool {
        self.cut_off.latest()
    }

    /// The same, as it changes.
    pub fn watch_cut_off(&self) -> watch::Receiver<bool> {
        self.cut_off.subscribe()
    }

    /// Returns whether it has changed.
    pub(crate) fn set_cut_off(&self, cut_off: bool) -> bool {
        self.cut_off.send_if_modified(|was| std::mem::replace(was, cut_off) != cut_off)
    }

    /// Whether this node has caught up on everything that it holds.
    pub fn is_caught_up(&self) -> bool {
        self.caught_up.latest()
    }

    pub(crate) fn set_caught_up(&self, caught_up: bool) {
        self.caught_up.send_if_modified(|was| std::mem::replace(was, caught_up) != caught_up);
    }

    pub(crate) async fn until_caught_up(&self) {
        let _ = self.caught_up.subscribe().wait_for(|caught_up| *caught_up).await;
    }

    /// Asks for a round of repair now.
    pub(crate) fn stir(&self) {
        self.stirred.notify_one();
    }

    pub(crate) async fn stirred(&self) {
        self.stirred.notified().await;
    }
}
