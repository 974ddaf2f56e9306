//! Comparing with each fellow holder in turn, in case anything has been missed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::NodeId;
use derive_new::new;
use tokio::time::Instant;

use super::duties::Duties;
use super::plan::{Matter, Plan, Tracks, plan_sync};
use crate::repair::sync::{Aim, Syncer};
use crate::seats::Standing;

/// One fellow holder is compared with this often, each in turn.
pub(super) const TURN: Duration = Duration::from_millis(1000);
/// Writes in flight make holders differ all the time, so a turn that had much to compare puts off the next.
const TURN_PER_STUB: Duration = Duration::from_micros(500);
/// So does one that met rewrites on their way, as it is sure to again.
const TURN_AMONG_REWRITES: Duration = Duration::from_secs(4);
const LONGEST_TURN: Duration = Duration::from_secs(30);
/// A node with more fellow holders than this gives several their turn at once.
const TURNS: usize = 32;

/// Knows whose turn it is, and when.
#[derive(new)]
pub(super) struct Turns {
    session: Arc<Session>,
    standing: Arc<Standing>,
    syncer: Arc<Syncer>,
    #[new(value = "Instant::now() + TURN")]
    pub(super) next: Instant,
    /// When each node last had its turn.
    #[new(default)]
    last: HashMap<NodeId, Instant>,
}

impl Turns {
    pub(super) fn follow(&mut self, fellows: &HashSet<NodeId>) {
        self.last.retain(|node, _| fellows.contains(node));
    }

    /// If it is time, plans a full comparison with the fellow holder that has waited longest for one.
    pub(super) fn plan(&mut self, duties: &Duties, tracks: &Tracks, plan: &mut Plan) {
        if Instant::now() < self.next {
            return;
        }
        let (compared, premature) = self.syncer.take_effort();
        let earned = (TURN_PER_STUB * compared).min(LONGEST_TURN).max(TURN_AMONG_REWRITES * premature.into());
        self.next = Instant::now() + earned.max(self.session.lag().stretch(TURN));
        if earned >= TURN {
            return;
        }
        let fellows = duties.fellows();
        let is_free = |node: &NodeId| *node != self.session.id() && !tracks.is_busy((*node, Matter::Names));
        let mut due: Vec<_> = fellows.iter().copied().filter(is_free).collect();
        due.sort_by_key(|node| self.last.get(node));
        for node in due.into_iter().take(fellows.len().div_ceil(TURNS)) {
            self.last.insert(node, Instant::now());
            for (shard, holders) in &duties.held {
                if holders.contains(&node) && self.standing.readiness().covers(*shard) {
                    plan_sync(plan, node, *shard, Aim::Turn);
                }
            }
        }
    }
}
