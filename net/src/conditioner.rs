use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// Makes the links between nodes slow or cuts them, and counts their bytes.
///
/// Give one conditioner to every node of a world. It acts inside each node's transport, on what
/// that node receives, so everything above sees a bad network. Nodes are named by their ids.
#[derive(Clone)]
pub struct Conditioner(Arc<Shared>);

struct Shared {
    in_memory: bool,
    faults: RwLock<Faults>,
    random: Mutex<SmallRng>,
    meters: Mutex<HashMap<String, Arc<Meter>>>,
}

#[derive(Default)]
struct Faults {
    delay: Duration,
    jitter: Duration,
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

    /// The same, but its nodes connect in memory and open no socket. For worlds of thousands in one process.
    #[doc(hidden)]
    pub fn in_memory(seed: u64) -> Self {
        Self::over(true, seed)
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        self.0.in_memory
    }

    fn over(in_memory: bool, seed: u64) -> Self {
        let random = Mutex::new(SmallRng::seed_from_u64(seed));
        Self(Arc::new(Shared { in_memory, faults: RwLock::default(), random, meters: Mutex::default() }))
    }

    /// Delays every link by `delay` each way, and by up to `jitter` more. Order is kept.
    pub fn set_delay(&self, delay: Duration, jitter: Duration) {
        let mut faults = self.0.faults.write();
        (faults.delay, faults.jitter) = (delay, jitter);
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

    /// Ends every cut, partition and isolation. The delay stays.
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

    pub(crate) fn is_cut(&self, from: &str, to: &str) -> bool {
        let faults = self.0.faults.read();
        faults.isolated.contains(from)
            || faults.isolated.contains(to)
            || faults.cuts.get(from).is_some_and(|cut| cut.contains(to))
    }

    pub(crate) fn latency(&self) -> Duration {
        let faults = self.0.faults.read();
        if faults.jitter.is_zero() {
            faults.delay
        } else {
            faults.delay + faults.jitter.mul_f64(self.0.random.lock().random())
        }
    }
}
