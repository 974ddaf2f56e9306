//! Bad networks on demand.

mod arrivals;
mod line;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

pub(crate) use arrivals::{Arrivals, RECHECK};
pub use line::Bandwidth;
use line::{Direction, Line};
use parking_lot::{Mutex, RwLock};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::uplink::on_the_wire;

/// Makes the links between nodes slow or narrow, or cuts them, and counts their bytes.
///
/// Give one conditioner to every node of a world. It acts inside each node's transport, on what
/// that node receives, so everything above sees a bad network. It loses no packets. Nodes are named by their ids.
#[derive(Clone)]
pub struct Conditioner(Arc<Shared>);

struct Shared {
    in_memory: bool,
    faults: RwLock<Faults>,
    random: Mutex<SmallRng>,
    meters: Mutex<HashMap<String, Arc<Meter>>>,
    /// Nodes on one machine have the same.
    lines: Mutex<HashMap<String, Arc<Mutex<Line>>>>,
}

#[derive(Default)]
struct Faults {
    delay: Duration,
    jitter: Duration,
    bandwidth: Option<Bandwidth>,
    /// Whether any machine has been given a bandwidth of its own.
    uneven: bool,
    isolated: HashSet<String>,
    /// For each sender, the receivers that it cannot reach.
    cuts: HashMap<String, HashSet<String>>,
}

#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
}

/// The bytes that a node's streams have carried, without the headers of QUIC, TCP and IP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Bytes sent.
    pub sent: u64,
    /// Bytes received.
    pub received: u64,
}

impl Meter {
    pub(crate) fn read(&self) -> Traffic {
        Traffic { sent: self.sent.load(Ordering::Relaxed), received: self.received.load(Ordering::Relaxed) }
    }
}

impl Conditioner {
    /// A conditioner with perfect links. `seed` drives its jitter.
    pub fn new(seed: u64) -> Self {
        Self::over(false, seed)
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        self.0.in_memory
    }

    fn over(in_memory: bool, seed: u64) -> Self {
        let random = Mutex::new(SmallRng::seed_from_u64(seed));
        let (meters, lines) = Default::default();
        Self(Arc::new(Shared { in_memory, faults: RwLock::default(), random, meters, lines }))
    }

    /// Delays every link by `delay` each way, and by up to `jitter` more. Order is kept.
    pub fn set_delay(&self, delay: Duration, jitter: Duration) {
        let mut faults = self.0.faults.write();
        (faults.delay, faults.jitter) = (delay, jitter);
    }

    /// Gives every machine a connection of this speed, or one with no limit. A member of the directory and its keeper share one.
    pub fn set_bandwidth(&self, bandwidth: Option<Bandwidth>) {
        self.0.lines.lock().values().for_each(|line| line.lock().bandwidth = None);
        let mut faults = self.0.faults.write();
        (faults.bandwidth, faults.uneven) = (bandwidth, false);
    }

    /// The same for one node's machine, until the next [`Conditioner::set_bandwidth`].
    pub fn set_bandwidth_of(&self, node: &str, bandwidth: Option<Bandwidth>) {
        self.line(node).lock().bandwidth = Some(bandwidth);
        self.0.faults.write().uneven = true;
    }

    /// The round trip that a game on a node's machine would see now to a well-connected server: the delay, and the queues in its router.
    pub fn ping(&self, node: &str) -> Duration {
        let (delay, line, now) = (2 * self.0.faults.read().delay, self.line(node), Instant::now());
        let line = line.lock();
        delay + line.backlog(Direction::Up, now) + line.backlog(Direction::Down, now)
    }

    /// Stops what `from` sends from reaching `to`. The other direction still works.
    pub fn cut(&self, from: &str, to: &str) {
        self.0.faults.write().cuts.entry(from.into()).or_default().insert(to.into());
    }

    /// Cuts every link between the two sides, both ways.
    pub fn partition(&self, one: &[impl AsRef<str>], other: &[impl AsRef<str>]) {
        for (a, b) in one.iter().flat_map(|a| other.iter().map(move |b| (a.as_ref(), b.as_ref()))) {
            self.cut(a, b);
            self.cut(b, a);
        }
    }

    /// Cuts a node off from everyone. It does not even see its connections close.
    pub fn isolate(&self, node: &str) {
        self.0.faults.write().isolated.insert(node.into());
    }

    /// Undoes [`Conditioner::isolate`].
    pub fn reconnect(&self, node: &str) {
        self.0.faults.write().isolated.remove(node);
    }

    /// Ends every cut and partition. Isolated nodes stay so.
    pub fn heal_cuts(&self) {
        self.0.faults.write().cuts.clear();
    }

    /// Ends every cut, partition and isolation. The delay and the bandwidth stay.
    pub fn heal(&self) {
        let mut faults = self.0.faults.write();
        faults.cuts.clear();
        faults.isolated.clear();
    }

    /// What a node has sent and received.
    pub fn traffic(&self, node: &str) -> Traffic {
        self.0.meters.lock().get(node).map(|meter| meter.read()).unwrap_or_default()
    }

    pub(crate) fn meter(&self, node: &str) -> Arc<Meter> {
        self.0.meters.lock().entry(node.into()).or_default().clone()
    }

    fn line(&self, node: &str) -> Arc<Mutex<Line>> {
        self.0.lines.lock().entry(node.into()).or_default().clone()
    }

    /// Puts `node` on the machine of `host`.
    pub(crate) fn lodge(&self, node: &str, host: &str) {
        let line = self.line(host);
        self.0.lines.lock().insert(node.into(), line);
    }

    /// Whether any link has a rate.
    pub(crate) fn limits_bandwidth(&self) -> bool {
        let faults = self.0.faults.read();
        faults.bandwidth.is_some() || faults.uneven
    }

    pub(crate) fn crossing(&self, from: String, to: String) -> Crossing {
        Crossing { conditioner: self.clone(), lines: [self.line(&from), self.line(&to)], from, to }
    }

    fn is_cut(&self, from: &str, to: &str) -> bool {
        let faults = self.0.faults.read();
        faults.isolated.contains(from)
            || faults.isolated.contains(to)
            || faults.cuts.get(from).is_some_and(|cut| cut.contains(to))
    }

    fn latency(&self) -> Duration {
        let faults = self.0.faults.read();
        if faults.jitter.is_zero() {
            faults.delay
        } else {
            faults.delay + faults.jitter.mul_f64(self.0.random.lock().random())
        }
    }
}

/// The way from one node to another.
pub(crate) struct Crossing {
    conditioner: Conditioner,
    from: String,
    to: String,
    /// The sender's, which is crossed upward, and the receiver's.
    lines: [Arc<Mutex<Line>>; 2],
}

impl Crossing {
    pub(crate) fn is_cut(&self) -> bool {
        self.conditioner.is_cut(&self.from, &self.to)
    }

    fn is_instant(&self) -> bool {
        let has_delay = |faults: &Faults| !(faults.delay + faults.jitter).is_zero();
        let is_delayed = has_delay(&self.conditioner.0.faults.read());
        !is_delayed && !self.is_cut()
    }

    fn is_limited(&self) -> bool {
        self.conditioner.limits_bandwidth() && !Arc::ptr_eq(&self.lines[0], &self.lines[1])
    }

    fn full_for(&self, now: Instant) -> Option<Duration> {
        let usual = self.conditioner.0.faults.read().bandwidth;
        let full_for = |direction| self.lines[direction as usize].lock().full_for(direction, usual, now);
        full_for(Direction::Up).max(full_for(Direction::Down))
    }

    fn pass(&self, direction: Direction, bytes: usize, at: Instant) -> Instant {
        let usual = self.conditioner.0.faults.read().bandwidth;
        self.lines[direction as usize].lock().pass(direction, usual, on_the_wire(bytes), at)
    }
}

/// A conditioner whose nodes connect in memory and open no socket. For worlds of thousands in one process.
pub fn conditioner_in_memory(seed: u64) -> Conditioner {
    Conditioner::over(true, seed)
}
