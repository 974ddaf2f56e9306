//! Finding that a holder has gone, that one has come back, and that this node is itself cut off.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::{Contact, NodeId, wire};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::Peer;

const ROUND: Duration = Duration::from_millis(250);
/// A node that shares slots with this one is probed after this much silence.
const SILENCE: Duration = Duration::from_millis(2500);
/// One that somebody else seems to have given up on is probed sooner.
const SUSPICION: Duration = Duration::from_millis(500);
/// A node that has heard from nobody for this long is cut off.
const CUT_OFF: Duration = Duration::from_secs(4);
/// A round that comes this late means that the process was suspended.
const PAUSE: Duration = Duration::from_secs(3);
/// Nodes that are remembered for another try, and for how long.
const ABSENT: usize = 512;
const GIVE_UP: Duration = Duration::from_secs(600);
/// Dials that one round may start.
const REDIALS: usize = 4;
/// How often Kademlia looks for nodes that have joined far away.
const REFRESH: Duration = Duration::from_secs(300);
const LOOKUP_PACE: Duration = Duration::from_secs(2);

/// A node that is not in the routing table, but may deserve to be.
struct Absent {
    tried: Option<Instant>,
    /// When it was lost. A node that is only rumoured is tried once for each rumour.
    lost: Option<Instant>,
}

pub(crate) struct Detector {
    state: Mutex<State>,
    /// A moving average, in microseconds.
    round_trip: AtomicU64,
}

struct State {
    heard: HashMap<NodeId, Instant>,
    /// Since when streams to a connected node have ended without a reply.
    failing: HashMap<NodeId, Instant>,
    last_contact: Instant,
    last_lookup: Option<Instant>,
    /// The nodes whose death would give this one more to hold.
    watched: Vec<NodeId>,
    absent: HashMap<NodeId, Absent>,
}

impl Detector {
    pub(crate) fn new() -> Self {
        let state = State {
            heard: HashMap::new(),
            failing: HashMap::new(),
            last_contact: Instant::now(),
            last_lookup: None,
            watched: Vec::new(),
            absent: HashMap::new(),
        };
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
        self.state.lock().failing.remove(&node);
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
        let alone = self.population() <= 1 && self.overlay().len() <= 1;
        !self.session.directory_is_up()
            && !alone
            && self.detector.state.lock().last_contact.elapsed() > self.session.endpoint.patience(CUT_OFF)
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

    /// Notes a stream that ended without a reply. Returns whether that has gone on for too long.
    pub(crate) fn keeps_failing(&self, node: NodeId) -> bool {
        let since = *self.detector.state.lock().failing.entry(node).or_insert_with(Instant::now);
        since.elapsed() > self.session.endpoint.patience(SILENCE)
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

    /// Connects to the nodes that a holder pointed to, so that they enter the routing table.
    pub(crate) fn meet(self: &Arc<Self>, contacts: &[wire::Contact]) {
        for contact in contacts.iter().take(64).filter_map(|contact| Contact::try_from(contact).ok()) {
            self.meet_one(&contact);
        }
    }

    pub(crate) fn meet_one(self: &Arc<Self>, contact: &Contact) {
        if contact.id != self.id() && !self.knows(contact.id) {
            self.session.endpoint.learn(contact);
            self.dial(contact.id, Duration::from_secs(1));
        }
    }

    pub(crate) fn knows(&self, node: NodeId) -> bool {
        self.session.endpoint.neighbours().borrow().binary_search(&node.into()).is_ok()
    }

    /// Dials a node unless that was last tried less than `pace` ago. Returns whether it did.
    fn dial(self: &Arc<Self>, node: NodeId, pace: Duration) -> bool {
        {
            let absent = &mut self.detector.state.lock().absent;
            if absent.len() >= 2 * ABSENT && !absent.contains_key(&node) {
                return false;
            }
            let absent = absent.entry(node).or_insert(Absent { tried: None, lost: None });
            if absent.tried.is_some_and(|tried| tried.elapsed() < pace) {
                return false;
            }
            absent.tried = Some(Instant::now());
        }
        self.spawn(|peer| async move { _ = peer.session.endpoint.connect(node).await });
        true
    }

    /// Starts a Kademlia lookup of a slot, or of this node, unless one has just run.
    pub(crate) fn look_up(self: &Arc<Self>, slot: Option<u16>) {
        let last = &mut self.detector.state.lock().last_lookup;
        if last.is_none_or(|last| last.elapsed() > LOOKUP_PACE) {
            *last = Some(Instant::now());
            self.spawn(|peer| async move { _ = peer.session.endpoint.lookup(slot).await });
        }
    }

    /// Nodes from which the rest of the overlay can be found.
    pub(crate) fn landmarks(&self) -> Vec<Contact> {
        let world = self.session.world();
        let super_peers =
            world.map.by_distance(self.position().unwrap_or_default()).into_iter().map(|group| &group.super_peer);
        world.keepers.iter().chain(super_peers.take(4)).filter(|contact| contact.id != self.id()).cloned().collect()
    }

    pub(crate) async fn detect(self: Arc<Self>) {
        let neighbours = self.session.endpoint.neighbours();
        let (mut known, mut refreshed) = (neighbours.borrow().clone(), Instant::now());
        for round in 1u64.. {
            let slept = Instant::now();
            sleep(ROUND).await;
            let paused = slept.elapsed() > PAUSE;
            if paused {
                self.links.forgive();
            } else {
                self.session.endpoint.note_lag(slept.elapsed().saturating_sub(ROUND));
            }
            let cut_off = self.is_cut_off();
            if self.cut_off.send_if_modified(|was| std::mem::replace(was, cut_off) != cut_off) || paused {
                // Writes have passed this node by, so it answers for nothing until it has caught up.
                self.readiness.lock().clear();
                self.repairs.stir();
                self.look_up(None);
            }
            for node in self
                .links
                .sweep(|node| self.session.endpoint.route(node), self.session.endpoint.patience(Duration::ZERO))
            {
                self.give_up_on(node, "it does not answer").await;
            }
            let watched = self.detector.state.lock().watched.clone();
            self.probe(&watched, SILENCE);

            let table = neighbours.borrow().clone();
            self.remember_the_lost(&std::mem::replace(&mut known, table.clone()), &table);
            self.redial();
            if round % 4 == 0 {
                // Keepers take seats everywhere, so each must be known. The others matter to a node that knows too few.
                let lonely = table.len() < self.session.population().min(20);
                let world = self.session.world();
                (if lonely { self.landmarks() } else { world.keepers.clone() })
                    .iter()
                    .for_each(|contact| self.meet_one(contact));
                if lonely {
                    self.look_up(None);
                }
            }
            if refreshed.elapsed() > REFRESH {
                refreshed = Instant::now();
                self.session.endpoint.refresh();
            }
        }
    }

    fn remember_the_lost(&self, before: &Arc<Vec<amphora_net::Neighbour>>, now: &Arc<Vec<amphora_net::Neighbour>>) {
        let state = &mut *self.detector.state.lock();
        if !Arc::ptr_eq(before, now) {
            now.iter().for_each(|node| _ = state.absent.remove(&node.id));
            for node in before.iter().filter(|node| now.binary_search(node).is_err() && node.id != self.id()) {
                if state.absent.len() < ABSENT {
                    state.absent.entry(node.id).or_insert(Absent { tried: None, lost: Some(Instant::now()) });
                }
            }
        }
        let recent = |time: Option<Instant>, limit| time.is_some_and(|time| time.elapsed() < limit);
        state.absent.retain(|_, absent| recent(absent.lost, GIVE_UP) || recent(absent.tried, CUT_OFF));
        state.heard.retain(|_, heard| heard.elapsed() < 2 * SILENCE);
        state.failing.retain(|_, since| since.elapsed() < 4 * SILENCE);
    }

    /// Notes that a node has said farewell, so that it is not dialled again.
    pub(crate) fn part_with(&self, node: NodeId) {
        self.detector.state.lock().absent.insert(node, Absent { tried: Some(Instant::now()), lost: None });
        self.session.endpoint.unseat(node);
    }

    /// Tries the lost again, less often the longer they have been gone.
    fn redial(self: &Arc<Self>) {
        let pace = |(node, absent): (&NodeId, &Absent)| {
            Some((absent.tried, *node, (absent.lost?.elapsed() / 3).max(Duration::from_secs(2))))
        };
        let mut lost: Vec<_> = self.detector.state.lock().absent.iter().filter_map(pace).collect();
        lost.sort_unstable();
        lost.into_iter().filter(|(_, node, pace)| self.dial(*node, *pace)).take(REDIALS).for_each(drop);
    }
}
