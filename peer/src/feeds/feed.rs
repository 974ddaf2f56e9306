//! Numbered changes, a holder's or a writer's own, for watchers to follow. Writers only append to a bounded ring, so
//! no watcher can slow one.

use std::collections::VecDeque;
use std::time::Duration;

use amphora_proto::{Filter, NodeId, Position, Record, Shard, Space};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

const CHANGES: usize = 4096;
const BYTES: usize = 4 << 20;
/// Changes are kept for this long after a watcher last looked, so that it can resume.
const RESUMABLE: Duration = Duration::from_secs(60);
/// Content in one message.
const MESSAGE_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) space: Space,
    /// Where the object is, and where it was.
    pub(crate) slots: [u16; 2],
    pub(crate) former: Option<Position>,
    /// The header alone if the object has left this space.
    pub(crate) record: Record,
    /// Whether its writer is rewriting the name.
    pub(crate) rewrite: bool,
    /// Nodes that get it in another way.
    pub(crate) told: Vec<NodeId>,
}

impl Change {
    pub(crate) fn new(space: Space, slots: [u16; 2], former: Option<Position>, record: Record) -> Self {
        Self { space, slots, former, record, rewrite: false, told: Vec::new() }
    }

    fn bytes(&self) -> usize {
        512 + self.record.content().map_or(0, |content| content.len())
    }

    fn concerns(&self, shards: &[Shard], filter: &Filter) -> bool {
        let seen_at = |position| filter.matches(self.record.name(), position);
        (seen_at(self.record.position()) || seen_at(self.former))
            && shards
                .iter()
                .any(|shard| shard.space == self.space && self.slots.iter().any(|slot| shard.zone.contains(*slot)))
    }
}

#[derive(Default)]
struct Ring {
    changes: VecDeque<Change>,
    bytes: usize,
    /// The number of the last change.
    last: u64,
    followed: Option<Instant>,
}

pub(crate) struct Feed {
    /// Numbers from another run of this node mean nothing.
    pub(crate) incarnation: u64,
    ring: Mutex<Ring>,
    pub(crate) grown: watch::Sender<()>,
}

impl Feed {
    pub(crate) fn new() -> Self {
        Self { incarnation: rand::random::<u64>() | 1, ring: Mutex::default(), grown: watch::Sender::new(()) }
    }

    pub(crate) fn publish(&self, mut changes: Vec<Change>) {
        changes.retain(|change| change.space != Space::Segments);
        let ring = &mut *self.ring.lock();
        ring.last += changes.len() as u64;
        if changes.is_empty() {
            return;
        }
        if ring.followed.is_none_or(|followed| followed.elapsed() > RESUMABLE) {
            (ring.changes, ring.bytes) = (VecDeque::new(), 0);
            return;
        }
        ring.bytes += changes.iter().map(Change::bytes).sum::<usize>();
        ring.changes.extend(changes);
        while ring.changes.len() > CHANGES || ring.bytes > BYTES {
            ring.bytes -= ring.changes.pop_front().map_or(ring.bytes, |change| change.bytes());
        }
        self.grown.send_replace(());
    }

    /// The matching changes after change number `after`, and the number that they reach. If the
    /// ring does not go back that far, there are none, and the number is the latest.
    pub(crate) fn read(&self, after: Option<u64>, shards: &[Shard], filter: &Filter) -> (Option<Vec<Change>>, u64) {
        let ring = &mut *self.ring.lock();
        ring.followed = Some(Instant::now());
        let first = ring.last - ring.changes.len() as u64;
        let Some(mut reached) = after.filter(|after| (first..=ring.last).contains(after)) else {
            return (None, ring.last);
        };
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for change in ring.changes.range((reached - first) as usize..) {
            if bytes > MESSAGE_BYTES {
                break;
            }
            reached += 1;
            if change.concerns(shards, filter) {
                bytes += change.bytes();
                changes.push(change.clone());
            }
        }
        (Some(changes), reached)
    }

    /// Whether there are changes after number `after`.
    pub(crate) fn has_more(&self, after: u64) -> bool {
        self.ring.lock().last > after
    }
}
