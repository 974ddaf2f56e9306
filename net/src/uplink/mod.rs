//! A machine's connection to the internet, which its nodes share with the game.
//!
//! `pacer` keeps the lanes that yield from filling the router's queue, and `smoother` bursts of play. `budget` caps everything at
//! what the player allows, and `flows` counts it. Each stream pays through a `toll`. What a member carries for others waits in `relay`.

mod budget;
mod flows;
mod gauge;
mod pacer;
mod path;
mod relay;
mod smoother;
mod toll;
mod window;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::{Error, NodeId, Result, limits};
use budget::Budget;
pub use flows::Flow;
use flows::Flows;
use pacer::Pacer;
pub(crate) use pacer::{Demand, Receipt, Turn};
use parking_lot::Mutex;
use relay::RelayBudget;
pub(crate) use relay::{Held, Share};
use tokio::sync::watch;
pub(crate) use toll::{Payer, Toll};

use crate::{Latest, Purpose};

/// The stream bytes that fit in one packet, and what QUIC, UDP and IP add to them.
const PACKET: usize = 1360;
const HEADERS: usize = 63;

/// About how many bytes on the wire it takes to send these.
pub(crate) fn on_the_wire(bytes: usize) -> usize {
    bytes + HEADERS * bytes.div_ceil(PACKET + 16)
}

/// What a machine may send, and what it has. Clones are the same uplink.
#[derive(Clone)]
pub struct Uplink(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    metered: watch::Sender<bool>,
}

struct State {
    pacer: Pacer,
    budget: Option<Budget>,
    relay: RelayBudget,
    download_limit: Option<u64>,
    flows: Flows,
    /// The nodes behind it. What they send each other does not cross it.
    tenants: Vec<NodeId>,
}

impl Default for Uplink {
    fn default() -> Self {
        let now = Instant::now();
        let state = State {
            pacer: Pacer::new(now),
            budget: None,
            relay: RelayBudget::new(now),
            download_limit: None,
            flows: Flows::new(now),
            tenants: Vec::new(),
        };
        Self(Arc::new(Shared { state: Mutex::new(state), metered: watch::Sender::default() }))
    }
}

impl Uplink {
    /// Caps the bytes sent in a second, or lifts the cap.
    pub fn set_budget(&self, bytes: Option<u64>) -> Result<()> {
        if let Some(bytes) = bytes.filter(|bytes| *bytes < limits::LEAST_UPLOAD_BUDGET) {
            return Err(Error::BadRequest(format!(
                "an upload budget of {bytes} bytes a second is too small to keep a place in a world; the least is {}",
                limits::LEAST_UPLOAD_BUDGET
            )));
        }
        let budget = &mut self.0.state.lock().budget;
        if budget.as_ref().map(Budget::allowed) != bytes {
            *budget = bytes.map(|bytes| Budget::new(bytes, Instant::now()));
        }
        Ok(())
    }

    /// Caps the bytes that a member's relay passes on in a second, or lifts the cap.
    pub fn set_relay_budget(&self, bytes: Option<u64>) -> Result<()> {
        if let Some(bytes) = bytes.filter(|bytes| *bytes < limits::LEAST_UPLOAD_BUDGET) {
            return Err(Error::BadRequest(format!(
                "a relay budget of {bytes} bytes a second is too small to carry a player; the least is {}",
                limits::LEAST_UPLOAD_BUDGET
            )));
        }
        self.0.state.lock().relay.rate = bytes.filter(|bytes| *bytes < u64::MAX);
        Ok(())
    }

    pub(crate) fn relay_share(&self, player: &str) -> Share {
        self.0.state.lock().relay.share(player)
    }

    /// The cap, in bytes a second.
    pub fn budget(&self) -> Option<u64> {
        self.0.state.lock().budget.as_ref().map(Budget::allowed)
    }

    /// Sets what the node may download in an hour for others' sake. None and `u64::MAX` are no limit.
    pub fn set_download_limit(&self, bytes: Option<u64>) {
        self.0.state.lock().download_limit = bytes.filter(|bytes| *bytes < u64::MAX);
    }

    /// See [`Uplink::set_download_limit`].
    pub fn download_limit(&self) -> Option<u64> {
        self.0.state.lock().download_limit
    }

    /// Says whether the player pays for each byte, so that the node should do nothing for others.
    pub fn set_metered(&self, metered: bool) {
        self.0.metered.send_if_modified(|was| std::mem::replace(was, metered) != metered);
    }

    /// See [`Uplink::set_metered`].
    pub fn is_metered(&self) -> bool {
        self.0.metered.latest()
    }

    /// Each change of [`Uplink::is_metered`].
    pub fn watch_metered(&self) -> watch::Receiver<bool> {
        self.0.metered.subscribe()
    }

    /// What has crossed it, for every purpose.
    pub fn flows(&self) -> BTreeMap<Purpose, Flow> {
        self.0.state.lock().flows.read(Instant::now())
    }

    /// Notes that a node is behind it, and returns the first that was.
    pub(crate) fn lodge(&self, node: NodeId) -> NodeId {
        let tenants = &mut self.0.state.lock().tenants;
        if !tenants.contains(&node) {
            tenants.push(node);
        }
        tenants[0]
    }

    pub(crate) fn is_tenant(&self, node: NodeId) -> bool {
        self.0.state.lock().tenants.contains(&node)
    }

    /// How much of a stream that yields may go now, or when to ask again.
    pub(crate) fn admit(&self, demand: Demand, turn: &mut Option<Turn>, now: Instant) -> Result<usize, Instant> {
        let State { pacer, budget, .. } = &mut *self.0.state.lock();
        pacer.admit(demand, turn, budget.as_mut(), now)
    }

    /// Notes that bytes which were admitted have arrived.
    pub(crate) fn acknowledge(&self, path: u64, receipt: Receipt, now: Instant) {
        self.0.state.lock().pacer.acknowledge(path, receipt, now);
    }

    /// Notes that bytes which were admitted will never be acknowledged.
    pub(crate) fn abandon(&self, path: u64, bytes: usize) {
        self.0.state.lock().pacer.abandon(path, bytes);
    }

    /// The bytes that a path is known to carry in `time`. With no path, only the budget limits them.
    pub(crate) fn carries(&self, path: Option<u64>, time: Duration) -> usize {
        let state = self.0.state.lock();
        let rate = path.map_or(f64::INFINITY, |path| state.pacer.rate(path));
        (state.budget.as_ref().map_or(rate, |budget| rate.min(budget.allowed() as f64)) * time.as_secs_f64()) as usize
    }
}
