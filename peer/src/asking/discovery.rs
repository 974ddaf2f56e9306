//! Meeting the nodes of the overlay, and meeting again those that were lost.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Latest, Neighbour, Session};
use amphora_proto::{Contact, NodeId, World, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::seats::Whereabouts;

/// How often the keepers, and a lonely node's landmarks, are looked for.
const ROLL_CALL: Duration = Duration::from_secs(1);
/// How long a try at a node that was only rumoured is remembered.
const RUMOUR: Duration = Duration::from_secs(4);
/// Nodes that are remembered for another try, and for how long.
const ABSENT: usize = 512;
const GIVE_UP: Duration = Duration::from_secs(600);
/// Dials that one round may start.
const REDIALS: usize = 4;
/// How often Kademlia looks for nodes that have joined far away. Seldom, as it takes dozens of handshakes.
const REFRESH: Duration = Duration::from_secs(3600);
/// The keepers that a node dials unasked: those that are closest to it, with which it shares slots.
const CLOSE_KEEPERS: usize = 4;
const LOOKUP_PACE: Duration = Duration::from_secs(2);

/// A node that is not in the routing table, but may deserve to be.
struct Absent {
    tried: Option<Instant>,
    /// When it was lost. A node that is only rumoured is tried once for each rumour.
    lost: Option<Instant>,
}

struct State {
    /// The routing table at the last round.
    known: Arc<Vec<Neighbour>>,
    absent: HashMap<NodeId, Absent>,
    /// The keepers that have been seated on the directory's word, and the revision of the world that listed them.
    presumed: (HashSet<NodeId>, u64),
    last_lookup: Option<Instant>,
    last_roll_call: Instant,
    last_refresh: Instant,
}

impl Default for State {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            known: Arc::default(),
            absent: HashMap::new(),
            presumed: Default::default(),
            last_lookup: None,
            last_roll_call: now,
            last_refresh: now,
        }
    }
}

/// Whether `last` is `period` old, which makes it now.
fn is_due(last: &mut Instant, period: Duration) -> bool {
    let due = last.elapsed() >= period;
    if due {
        *last = Instant::now();
    }
    due
}

/// Keeps the routing table full.
#[derive(new)]
pub(crate) struct Discovery {
    session: Arc<Session>,
    whereabouts: Arc<Whereabouts>,
    #[new(default)]
    state: Mutex<State>,
}

impl Discovery {
    /// One round of looking for the nodes that the routing table lacks.
    pub(crate) fn discover(&self) {
        self.seat_the_keepers();
        let table = self.session.endpoint.neighbours().latest();
        self.remember_the_lost(&table);
        self.redial();
        if is_due(&mut self.state.lock().last_roll_call, ROLL_CALL) {
            // Keepers take seats everywhere, so each must be known. The others matter to a node that knows too few.
            let presumed = self.state.lock().presumed.0.len();
            let lonely = table.len() < self.session.holders().min(20 + presumed);
            self.session.world().keepers.iter().for_each(|keeper| self.meet_one(keeper));
            if lonely {
                self.landmarks().iter().for_each(|contact| self.meet_one(contact));
                self.look_up(None);
            }
        }
        if is_due(&mut self.state.lock().last_refresh, REFRESH) {
            self.session.endpoint.refresh();
        }
    }

    /// The keepers, closest first.
    fn keepers(&self, world: &World) -> Vec<Contact> {
        let (mut keepers, own) = (world.keepers.clone(), Neighbour::from(self.session.id()).key);
        keepers.retain(|keeper| keeper.id != self.session.id());
        keepers.sort_by_cached_key(|keeper| Neighbour::from(keeper.id).key ^ own);
        keepers
    }

    /// Seats the keepers that are not close on the directory's word. Each is dialled when a call needs it, and if that fails, until it answers.
    pub(crate) fn seat_the_keepers(&self) {
        let (world, endpoint) = (self.session.world(), &self.session.endpoint);
        let (presumed, revision) = &mut self.state.lock().presumed;
        if std::mem::replace(revision, world.revision) == world.revision {
            return;
        }
        let is_listed = |node: &NodeId| world.keepers.iter().any(|keeper| keeper.id == *node);
        let gone = presumed.extract_if(|node| !is_listed(node));
        gone.filter(|node| !endpoint.is_connected(*node)).for_each(|node| endpoint.unseat(node));
        let far = self.keepers(&world).into_iter().skip(CLOSE_KEEPERS).map(|keeper| keeper.id);
        far.filter(|keeper| presumed.insert(*keeper)).for_each(|keeper| endpoint.presume(keeper));
    }

    /// Connects to the nodes that a holder pointed to, so that they enter the routing table.
    pub(crate) fn meet(&self, contacts: &[wire::Contact]) {
        for contact in contacts.iter().take(64).filter_map(|contact| Contact::try_from(contact).ok()) {
            self.meet_one(&contact);
        }
    }

    pub(crate) fn meet_one(&self, contact: &Contact) {
        let (endpoint, table) = (&self.session.endpoint, self.session.endpoint.neighbours().latest());
        // One that lacked room when it was last connected may have it now.
        let is_known = Neighbour::find(&table, contact.id)
            .is_ok_and(|at| table[at].depth == 0 || endpoint.is_connected(contact.id));
        if contact.id != self.session.id() && !is_known {
            endpoint.learn(contact);
            self.dial(contact.id, Duration::from_secs(1));
        }
    }

    pub(crate) fn knows(&self, node: NodeId) -> bool {
        Neighbour::find(&self.session.endpoint.neighbours().latest(), node).is_ok()
    }

    /// Dials a node unless that was last tried less than `pace` ago. Returns whether it did.
    fn dial(&self, node: NodeId, pace: Duration) -> bool {
        {
            let absent = &mut self.state.lock().absent;
            if absent.len() >= 2 * ABSENT && !absent.contains_key(&node) {
                return false;
            }
            let absent = absent.entry(node).or_insert(Absent { tried: None, lost: None });
            if absent.tried.is_some_and(|tried| tried.elapsed() < self.session.lag().stretch(pace)) {
                return false;
            }
            absent.tried = Some(Instant::now());
        }
        let endpoint = self.session.endpoint.clone();
        self.session.tasks().spawn(async move { _ = endpoint.connect(node).await });
        true
    }

    /// Starts a Kademlia lookup of a slot, or of this node, unless one has just run.
    pub(crate) fn look_up(&self, slot: Option<u16>) {
        let last = &mut self.state.lock().last_lookup;
        if last.is_none_or(|last| last.elapsed() > self.session.lag().stretch(LOOKUP_PACE)) {
            *last = Some(Instant::now());
            let endpoint = self.session.endpoint.clone();
            self.session.tasks().spawn(async move { _ = endpoint.lookup(slot).await });
        }
    }

    /// Nodes from which the rest of the overlay can be found.
    pub(crate) fn landmarks(&self) -> Vec<Contact> {
        let world = self.session.world();
        let groups = world.map.by_distance(self.whereabouts.position().unwrap_or_default()).take(4);
        let super_peers =
            groups.map(|group| group.super_peer.clone()).filter(|contact| contact.id != self.session.id());
        self.keepers(&world).into_iter().take(CLOSE_KEEPERS).chain(super_peers).collect()
    }

    fn remember_the_lost(&self, now: &Arc<Vec<Neighbour>>) {
        let state = &mut *self.state.lock();
        let before = std::mem::replace(&mut state.known, now.clone());
        if !Arc::ptr_eq(&before, now) {
            now.iter().for_each(|node| _ = state.absent.remove(&node.id));
            for node in
                before.iter().filter(|node| Neighbour::find(now, node.id).is_err() && node.id != self.session.id())
            {
                if state.absent.len() < ABSENT {
                    state.absent.entry(node.id).or_insert(Absent { tried: None, lost: Some(Instant::now()) });
                }
            }
        }
        let recent = |time: Option<Instant>, limit| time.is_some_and(|time| time.elapsed() < limit);
        state.absent.retain(|_, absent| {
            recent(absent.lost, GIVE_UP) || recent(absent.tried, self.session.lag().stretch(RUMOUR))
        });
    }

    /// Notes that a node has said farewell, so that it is not dialled again.
    pub(crate) fn part_with(&self, node: NodeId) {
        self.state.lock().absent.insert(node, Absent { tried: Some(Instant::now()), lost: None });
        self.session.endpoint.unseat(node);
    }

    /// Tries the lost again, less often the longer they have been gone.
    fn redial(&self) {
        let pace = |(node, absent): (&NodeId, &Absent)| {
            Some((absent.tried, *node, (absent.lost?.elapsed() / 3).max(Duration::from_secs(2))))
        };
        let mut lost: Vec<_> = self.state.lock().absent.iter().filter_map(pace).collect();
        lost.sort_unstable();
        lost.into_iter().filter(|(_, node, pace)| self.dial(*node, *pace)).take(REDIALS).for_each(drop);
    }
}
