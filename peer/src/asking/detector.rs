//! When each holder was last heard, and how long a healthy one takes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use amphora_net::Lag;
use amphora_proto::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

/// How often the silences are looked at.
pub(super) const ROUND: Duration = Duration::from_millis(250);
/// A node that shares slots with this one is probed after this much silence.
pub(super) const SILENCE: Duration = Duration::from_millis(2500);
/// One that somebody else seems to have given up on is probed sooner.
pub(super) const SUSPICION: Duration = Duration::from_millis(500);

pub(crate) struct Detector {
    state: Mutex<State>,
    /// A moving average, in microseconds.
    round_trip: AtomicU64,
}

struct State {
    heard: HashMap<NodeId, Instant>,
    /// Since when a node's streams have ended without a reply, and apart from that, since when dials to it have failed.
    failing: HashMap<(NodeId, bool), Instant>,
    last_contact: Instant,
    /// The nodes whose death would give this one more to hold.
    watched: Vec<NodeId>,
}

impl Detector {
    pub(crate) fn new() -> Self {
        let state =
            State { heard: HashMap::new(), failing: HashMap::new(), last_contact: Instant::now(), watched: Vec::new() };
        Self { state: Mutex::new(state), round_trip: AtomicU64::new(50_000) }
    }

    /// Notes a message from another node.
    pub(crate) fn hear(&self, node: NodeId) {
        let mut state = self.state.lock();
        state.last_contact = Instant::now();
        state.heard.insert(node, Instant::now());
    }

    /// Notes a holder's reply, and how long it took if that says anything of the network.
    pub(crate) fn hear_reply(&self, node: NodeId, round_trip: Option<Duration>) {
        self.hear(node);
        self.state.lock().failing.retain(|(other, _), _| *other != node);
        if let Some(sample) = round_trip {
            self.round_trip.store(
                (self.round_trip.load(Ordering::Relaxed) * 7 + sample.as_micros() as u64) / 8,
                Ordering::Relaxed,
            );
        }
    }

    /// How long a healthy holder may take. Past this, others are asked.
    pub(crate) fn hedge(&self) -> Duration {
        Duration::from_micros(self.round_trip.load(Ordering::Relaxed) * 3 / 2 + 10_000)
    }

    pub(crate) fn watch(&self, nodes: Vec<NodeId>) {
        self.state.lock().watched = nodes;
    }

    pub(super) fn watched(&self) -> Vec<NodeId> {
        self.state.lock().watched.clone()
    }

    pub(super) fn is_silent(&self, node: NodeId, silence: Duration) -> bool {
        self.state.lock().heard.get(&node).is_none_or(|heard| heard.elapsed() > silence)
    }

    /// How long nobody at all has been heard.
    pub(super) fn solitude(&self) -> Duration {
        self.state.lock().last_contact.elapsed()
    }

    /// Counts the solitude from now, since the silence was this node's own.
    pub(super) fn forgive(&self) {
        self.state.lock().last_contact = Instant::now();
    }

    /// Notes a link that failed with no reply, or a dial that began at `dialled` and failed. Returns whether that has gone on for too long.
    pub(super) fn keeps_failing(&self, node: NodeId, dialled: Option<Instant>, lag: &Lag) -> bool {
        let failing = &mut self.state.lock().failing;
        let since = failing.entry((node, dialled.is_some())).or_insert(dialled.unwrap_or_else(Instant::now));
        since.elapsed() >= lag.stretch(if dialled.is_some() { Duration::ZERO } else { SILENCE })
    }

    pub(super) fn prune(&self, lag: &Lag) {
        let state = &mut *self.state.lock();
        state.heard.retain(|_, heard| heard.elapsed() < 2 * SILENCE);
        state.failing.retain(|_, since| since.elapsed() < lag.stretch(4 * SILENCE));
    }
}
