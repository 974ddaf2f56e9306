//! What a holder owes to the copies in groups and tiles.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Record, SEGMENT_RUN, Shard, Space, World, limits, wire};
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use crate::Peer;
use crate::canvass::Canvass;
use crate::quorum::Poll;

const WAITING: usize = 4096;
const AT_ONCE: usize = 256;
/// One attempt's patience, and how many are made. Together they outlast a short partition.
const ATTEMPT: Duration = Duration::from_secs(5);
const ATTEMPTS: u8 = 24;
/// A record that has waited this long may have been replaced.
const LATE: Duration = Duration::from_secs(1);
/// An object that has not been written for this long may be missing from its group.
const STANDING: Duration = Duration::from_secs(10);
/// The time that another holder is given for an eviction, beyond a round trip.
const RESERVE: Duration = Duration::from_millis(250);

pub(crate) struct Chore {
    record: Record,
    task: Task,
    made: Instant,
    attempts: u8,
    /// Whether it is another holder's, and this one only sees that it gets done.
    in_reserve: bool,
}

enum Task {
    /// Tell the places of an older version that the object has left them.
    Evict(Record),
    /// Send the record to its holders; perhaps only to those in its group and its tile.
    Spread { derived_only: bool },
    /// Drop this node's copy in a group or a tile if the overlay should have its version, and has not.
    Doubt(Space),
    /// Tell the holders of a large value's segments that its record has been replaced.
    Release(u64),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Attempt {
    Done,
    /// Done, but most of the group's holders have declined the copy.
    Crowded,
    Failed,
}

pub(super) struct Queue {
    sender: mpsc::Sender<Chore>,
    waiting: Mutex<Option<mpsc::Receiver<Chore>>>,
}

impl Queue {
    pub(super) fn new() -> Self {
        let (sender, waiting) = mpsc::channel(WAITING);
        Self { sender, waiting: Mutex::new(Some(waiting)) }
    }

    /// A chore that finds no room is left to the slower nets.
    pub(super) fn push(&self, chore: Chore) {
        let _ = self.sender.try_send(chore);
    }
}

/// The group and tile that `old` is in and `new` is not.
fn vacated(world: &World, old: &Record, new: &Record) -> Vec<Shard> {
    let placing = |record: &Record| (record.header().position, record.header().home, record.tiers());
    if placing(old) == placing(new) {
        return Vec::new();
    }
    let occupied = world.places(new);
    // Its group may have yet to fill in an object that stood still, or have had no room, and would then not know whom to tell.
    let has_stood = old.position().is_some() && new.version().time().since(old.version().time()) > STANDING;
    let is_left = |shard: &Shard| !occupied.contains(shard) || (has_stood && shard.space.group().is_some());
    world.places(old).into_iter().filter(|shard| shard.space.is_derived() && is_left(shard)).collect()
}

impl Chore {
    fn new(record: Record, task: Task) -> Self {
        Self { record, task, made: Instant::now(), attempts: 0, in_reserve: false }
    }

    /// What is owed when `new` replaces `old`, if anything.
    pub(crate) fn evict(world: &World, old: &Record, new: &Record) -> Option<Self> {
        (!vacated(world, old, new).is_empty()).then(|| Self::new(new.header_only(), Task::Evict(old.header_only())))
    }

    pub(crate) fn in_reserve(self) -> Self {
        Self { in_reserve: true, ..self }
    }

    pub(crate) fn spread(record: Record, derived_only: bool) -> Self {
        Self::new(record, Task::Spread { derived_only })
    }

    pub(crate) fn doubt(record: Record, space: Space) -> Self {
        Self::new(record, Task::Doubt(space))
    }

    /// What is owed to the segments of a version that has been replaced, if it has any.
    pub(crate) fn release(old: &Record) -> Option<Self> {
        Some(Self::new(old.header_only(), Task::Release(old.manifest().ok()??.upload)))
    }

    /// Whether fresh reads depend on it.
    pub(super) fn is_urgent(&self) -> bool {
        matches!(self.task, Task::Evict(_)) && !self.in_reserve
    }

    /// Whether a holder of each of its shards, this node or one at random, has been sent the eviction.
    async fn has_been_done(&self, peer: &Arc<Peer>) -> bool {
        let patience = RESERVE + peer.detector.hedge();
        sleep_until(self.made + patience + peer.lag().get()).await;
        let stub =
            wire::Stub { name: self.record.name().key(), version: self.record.header().version, ..Default::default() };
        let told = async |shard: Shard| {
            let holders = peer.seats(shard).map(|seats| seats.nodes).unwrap_or_default();
            let own = holders.iter().find(|node| **node == peer.id());
            let Some(node) = own.or_else(|| holders.choose(&mut rand::rng())).copied() else { return false };
            let request = wire::Request { shards: vec![shard.to_wire(0)], op: Some(Op::Told(stub.clone())) };
            matches!(timeout(patience, peer.ask(node, Lane::Play, request)).await, Ok(Ok(reply)) if reply.told)
        };
        join_all(self.shards(&peer.session.world()).into_iter().map(told)).await.into_iter().all(|told| told)
    }

    fn shards(&self, world: &World) -> Vec<Shard> {
        match &self.task {
            Task::Evict(old) => vacated(world, old, &self.record),
            Task::Doubt(_) => Vec::new(),
            Task::Release(upload) => {
                let count = self.record.header().size.div_ceil(limits::SEGMENT_BYTES as u64);
                let runs = (0..count + count.div_ceil(limits::FAN_OUT)).step_by(SEGMENT_RUN as usize);
                let shards = runs.map(|index| world.overlay_shard(&self.record.name().segment(*upload, index)));
                shards.collect::<BTreeSet<_>>().into_iter().collect()
            }
            Task::Spread { derived_only } => world
                .places(&self.record)
                .into_iter()
                .filter(|shard| shard.space.is_derived() || !derived_only)
                .collect(),
        }
    }
}

impl Peer {
    /// Goes on with a write that may lack a tier, and that may have been replaced by now.
    pub fn pursue(&self, record: Record) {
        self.repairs.queue(Chore { attempts: 1, ..Chore::spread(record, false) });
    }

    pub(crate) fn start_chores(self: &Arc<Self>) {
        let queues = [&self.repairs.evictions, &self.repairs.chores].map(|queue| queue.waiting.lock().take());
        queues.into_iter().flatten().for_each(|waiting| self.spawn(|peer| peer.do_chores(waiting)));
    }

    async fn do_chores(self: Arc<Self>, mut waiting: mpsc::Receiver<Chore>) {
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(()) = running.next() => {}
                Some(chore) = waiting.recv(), if running.len() < self.lag().share(AT_ONCE) => running.push(self.do_chore(chore).map(drop)),
                else => return,
            }
        }
    }

    /// Makes one attempt, and queues the next if it fails.
    pub(super) async fn do_chore(self: &Arc<Self>, chore: Chore) -> Attempt {
        if chore.in_reserve {
            if !chore.has_been_done(self).await {
                self.repairs.queue(Chore { in_reserve: false, ..chore });
            }
            return Attempt::Done;
        }
        let attempt = self.attempt(&chore).await;
        if attempt == Attempt::Failed && chore.attempts < ATTEMPTS {
            self.repairs.queue(Chore { attempts: chore.attempts + 1, ..chore });
        }
        attempt
    }

    /// Once a majority has it, repair brings the other holders in step.
    async fn attempt(self: &Arc<Self>, chore: &Chore) -> Attempt {
        let op = match chore.task {
            // Whoever doubted it will again, so one attempt is enough.
            Task::Doubt(space) => {
                let _ = self.retract(&chore.record, space).await;
                return Attempt::Done;
            }
            Task::Release(upload) => Op::Doubt(chore.record.name().upload(upload).key()),
            Task::Evict(ref old) => {
                Op::Vacate(wire::Vacate { record: Some(chore.record.to_wire()), former: old.header().position })
            }
            Task::Spread { derived_only } => {
                // A late copy must not bring back what a newer version has evicted meanwhile.
                if (chore.attempts > 0 || chore.made.elapsed() > LATE)
                    && let Ok(Some(newest)) = self.in_overlay(&chore.record).await
                    && newest.rank() > chore.record.rank()
                {
                    // The overlay may never have seen this version, and then nobody else knows where it went.
                    if let Some(eviction) = Chore::evict(&self.session.world(), &chore.record, &newest) {
                        self.repairs.queue(eviction);
                    }
                    return Attempt::Done;
                }
                Op::Put(wire::Put {
                    record: Some(chore.record.to_wire()),
                    sync: !derived_only,
                    repair: derived_only,
                    ..Default::default()
                })
            }
        };
        let lane = if chore.is_urgent() { Lane::Play } else { Lane::Repair };
        let mut canvass = Canvass::new(self, lane, chore.shards(&self.session.world()), op);
        while !canvass.polls.iter().all(|poll| poll.is_heard() && poll.is_settled())
            && !canvass.is_past(canvass.started + self.lag().stretch(ATTEMPT))
        {
            match canvass.next().await {
                Some(answer) => canvass.count(&answer, false),
                None => canvass.retarget(chore.shards(&self.session.world())),
            }
        }
        let is_crowded = |poll: &Poll| poll.shard.space.group().is_some() && poll.deferring() > poll.counted();
        match canvass.polls.iter().all(Poll::is_heard) {
            true if canvass.polls.iter().any(is_crowded) => Attempt::Crowded,
            true => Attempt::Done,
            false => Attempt::Failed,
        }
    }
}
