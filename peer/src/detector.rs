//! Finding that a holder has gone, and that this node is itself cut off.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::{NodeId, wire};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::vigil::Round;
use crate::{Part, Peer};

const ROUND: Duration = Duration::from_millis(250);
/// A node that shares slots with this one is probed after this much silence.
const SILENCE: Duration = Duration::from_millis(2500);
/// One that somebody else seems to have given up on is probed sooner.
const SUSPICION: Duration = Duration::from_millis(500);
/// A node that has heard from nobody for this long is cut off.
const CUT_OFF: Duration = Duration::from_secs(4);
/// After a sleep this long, the others have closed their connections unheard.
const FORGOTTEN: Duration = Duration::from_secs(6);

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
}

impl Peer {
    /// Whether this node has lost all contact with a world that has others in it.
    pub fn is_cut_off(&self) -> bool {
        let alone = self.population().max(self.session.population()) <= 1 && self.overlay().len() <= 1;
        // A shortage of CPU puts the verdict off. Only contact takes it back.
        let limit = if *self.cut_off.borrow() { CUT_OFF } else { self.lag().stretch(CUT_OFF) };
        !self.session.directory_is_up() && !alone && self.detector.state.lock().last_contact.elapsed() > limit
    }

    /// Stops counting on a node until it connects again.
    pub(crate) async fn give_up_on(&self, node: NodeId, why: &str) {
        if node != self.id() {
            tracing::debug!("giving up on {node}: {why}");
            self.session.endpoint.unseat(node);
            self.links.close(|to| to == node, why);
            self.session.endpoint.disconnect(node).await;
        }
    }

    /// Notes a link that failed with no reply, or a dial that began at `dialled` and failed. Returns whether that has gone on for too long.
    pub(crate) fn keeps_failing(&self, node: NodeId, dialled: Option<Instant>) -> bool {
        let failing = &mut self.detector.state.lock().failing;
        let since = failing.entry((node, dialled.is_some())).or_insert(dialled.unwrap_or_else(Instant::now));
        since.elapsed() >= self.lag().stretch(if dialled.is_some() { Duration::ZERO } else { SILENCE })
    }

    /// Probes those of these nodes that have not just been heard.
    pub(crate) fn suspect(self: &Arc<Self>, nodes: &[NodeId]) {
        self.probe(nodes, SUSPICION);
    }

    fn probe(self: &Arc<Self>, nodes: &[NodeId], silence: Duration) {
        for node in nodes.iter().copied().filter(|node| *node != self.id()) {
            // Of two nodes that watch each other, one probes and the other hears it in time.
            let silence = if node < self.id() { silence } else { silence + 2 * ROUND };
            let silent = self.detector.state.lock().heard.get(&node).is_none_or(|heard| heard.elapsed() > silence);
            if silent && self.links.lag(node).is_none_or(|lag| lag.is_zero()) {
                drop(self.send(node, Lane::Play, wire::Request::default()));
            }
        }
    }

    pub(crate) async fn detect(self: Arc<Self>) {
        let clock = self.session.endpoint.clock();
        let mut last_round = Instant::now();
        loop {
            let slept = Instant::now();
            sleep(ROUND).await;
            let timed = std::mem::replace(&mut last_round, Instant::now()).elapsed();
            let round = self.vigil.round(clock.steady(), clock.wall(), timed, self.lag().forbearance());
            let paused = matches!(round, Round::AfterPause(_));
            if paused {
                // The silence was this node's own.
                self.links.forgive();
                if !*self.cut_off.borrow() {
                    self.detector.state.lock().last_contact = Instant::now();
                }
                self.session.check_in();
            } else {
                self.lag().note(slept.elapsed().saturating_sub(ROUND));
            }
            let cut_off = self.is_cut_off();
            if self.cut_off.send_if_modified(|was| std::mem::replace(was, cut_off) != cut_off) || paused {
                // Writes have passed this node by, so it answers for nothing until it has caught up.
                self.readiness.lock().clear();
                self.repairs.caught_up.send_replace(self.part == Part::Observer);
                self.repairs.stir();
                self.look_up(None);
            } else if self.is_caught_up() {
                self.vigil.note_caught_up();
            }
            if matches!(round, Round::AfterPause(slept) if slept > FORGOTTEN) {
                self.session.endpoint.disconnect_all().await;
            }
            for node in self.links.sweep(|node| self.session.endpoint.route(node), self.lag().forbearance()) {
                self.give_up_on(node, "it does not answer").await;
            }
            let watched = self.detector.state.lock().watched.clone();
            self.probe(&watched, SILENCE);
            self.discover();

            let state = &mut *self.detector.state.lock();
            state.heard.retain(|_, heard| heard.elapsed() < 2 * SILENCE);
            state.failing.retain(|_, since| since.elapsed() < self.lag().stretch(4 * SILENCE));
        }
    }
}
