//! Whether a member has a leader, and so whether it would vote for another.

use amphora_net::Latest;
use openraft::error::Fatal;
use openraft::{RaftMetrics, ServerState};
use tokio::time::Instant;

use crate::raft::types::{LEASE, LogId, Raft, Seat};

/// A leader that a majority has not heard for this long stops serving. openraft does not depose it.
const QUORUM_MILLIS: u64 = 1800;

/// Whether a member leads with a majority behind it.
pub(crate) fn is_backed(metrics: &RaftMetrics<u64, Seat>) -> bool {
    let heard = metrics.millis_since_quorum_ack.is_some_and(|millis| millis < QUORUM_MILLIS);
    metrics.state == ServerState::Leader && heard && metrics.running_state.is_ok()
}

/// When a member last heard from a leader or cast a vote, and whether it was the former.
pub(crate) async fn last_heard(raft: &Raft) -> Result<(Option<Instant>, bool), Fatal<u64>> {
    raft.with_raft_state(|state| (state.vote_last_modified(), state.vote_ref().is_committed())).await
}

/// Whether a member would vote for one whose log ends so. Saying so binds it to nothing.
pub(crate) async fn would_vote(raft: &Raft, last: Option<LogId>) -> bool {
    let Ok((heard, is_led)) = last_heard(raft).await else { return false };
    let follows = is_led && heard.is_some_and(|at| at.elapsed() <= LEASE);
    // One that believes itself alone may run on a copy from before the others joined, which only their leader can show it.
    let leads_others =
        |metrics: &RaftMetrics<_, _>| is_backed(metrics) && metrics.membership_config.nodes().count() > 1;
    !follows && !raft.metrics().peek(leads_others) && last >= raft.data_metrics().peek(|data| data.last_log)
}
