//! What a holder owes to the copies in groups and tiles, and to the segments of what it has replaced.

use std::collections::BTreeSet;
use std::time::Duration;

use amphora_proto::{NameKey, Record, SEGMENT_RUN, Shard, Space, VersionParts, World, limits, wire};
use tokio::sync::mpsc;
use tokio::time::Instant;

const WAITING: usize = 4096;
/// An object that has not been written for this long may be missing from its group.
const STANDING: Duration = Duration::from_secs(10);

pub(crate) struct Chore {
    pub(crate) record: Record,
    pub(crate) task: Task,
    pub(crate) made: Instant,
    pub(crate) attempts: u8,
    /// Whether it is another holder's, and this one only sees that it gets done.
    pub(crate) in_reserve: bool,
    /// Whether a group that is not on this node's map is left to a keeper, which has all of it.
    pub(crate) spares_the_far: bool,
}

pub(crate) enum Task {
    /// Tell the places of an older version that the object has left them.
    Evict(Record),
    /// Send the record to its holders; perhaps only to those in its group and its tile.
    Spread { derived_only: bool },
    /// Drop this node's copy in a group or a tile if the overlay should have its version, and has not.
    Doubt(Space),
    /// Tell the holders of a large value's segments that its record has been replaced.
    Release(u64),
}

/// The chores that wait for repair to do them.
pub struct Chores {
    /// Evictions, on which fresh reads depend, do not wait behind the others.
    urgent: mpsc::Sender<Chore>,
    others: mpsc::Sender<Chore>,
}

/// The far ends of the queues.
pub(crate) type Backlog = [mpsc::Receiver<Chore>; 2];

impl Chores {
    pub(crate) fn new() -> (Self, Backlog) {
        let [(urgent, urgent_end), (others, others_end)] = [(); 2].map(|()| mpsc::channel(WAITING));
        (Self { urgent, others }, [urgent_end, others_end])
    }

    /// A chore that finds no room is left to the slower nets.
    pub(crate) fn queue(&self, chore: Chore) {
        let queue = if chore.is_urgent() { &self.urgent } else { &self.others };
        let _ = queue.try_send(chore);
    }

    /// Goes on with a write that may lack a tier, and that may have been replaced by now.
    pub fn pursue(&self, record: Record) {
        self.queue(Chore { attempts: 1, ..Chore::spread(record, false) });
    }
}

fn has_moved(old: &Record, new: &Record) -> bool {
    let placing =
        |record: &Record| (record.header().position, record.header().home, record.header().grain, record.tiers());
    placing(old) != placing(new)
}

/// The group and tile that `old` is in and `new` is not.
fn vacated(world: &World, old: &Record, new: &Record) -> Vec<Shard> {
    if !has_moved(old, new) {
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
        Self { record, task, made: Instant::now(), attempts: 0, in_reserve: false, spares_the_far: false }
    }

    /// What is owed when `new` replaces `old`, if anything.
    pub(crate) fn evict(world: &World, old: &Record, new: &Record) -> Option<Self> {
        let may_have_left = || has_moved(old, new) && world.uncharted(old).is_some();
        (!vacated(world, old, new).is_empty() || may_have_left())
            .then(|| Self::new(new.header_only(), Task::Evict(old.header_only())))
    }

    pub(crate) fn in_reserve(self) -> Self {
        Self { in_reserve: true, ..self }
    }

    /// The same chore at a holder that may have a keeper beside it, unless nothing of it is left then.
    pub(crate) fn beside(self, has_keeper: bool, world: &World) -> Option<Self> {
        let is_all_far = has_keeper && self.uncharted(world).is_some() && self.shards(world).is_empty();
        (!is_all_far).then_some(Self { spares_the_far: has_keeper, ..self })
    }

    /// A place that the map must show first.
    pub(crate) fn uncharted(&self, world: &World) -> Option<wire::Home> {
        match &self.task {
            _ if self.spares_the_far => None,
            Task::Evict(old) => world.uncharted(old),
            Task::Spread { .. } => world.uncharted(&self.record),
            Task::Doubt(_) | Task::Release(_) => None,
        }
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
    pub(crate) fn is_urgent(&self) -> bool {
        matches!(self.task, Task::Evict(_)) && !self.in_reserve
    }

    pub(crate) fn shards(&self, world: &World) -> Vec<Shard> {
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
