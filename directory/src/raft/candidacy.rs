//! When a member stands for election: only once a majority has said that it would vote for it (Raft's pre-vote).
//! openraft alone would raise its term whenever it missed the leader, and so depose that leader on its return.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use amphora_net::{Endpoint, Latest};
use amphora_proto::Contact;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::error::Fatal;
use openraft::{ServerState, TokioRuntime};
use tokio::time::{sleep, sleep_until, timeout};

use crate::raft::allegiance::{is_backed, last_heard};
use crate::raft::messages::{Call, deliver};
use crate::raft::provenance::Provenance;
use crate::raft::types::{HEARTBEAT, LEASE, Raft};

/// The wait for the others to say how they would vote.
const SOUNDING: Duration = Duration::from_millis(900);

/// Calls this member's elections.
pub(crate) struct Candidacy {
    pub(crate) raft: Raft,
    pub(crate) endpoint: Endpoint,
    pub(crate) provenance: Provenance,
}

impl Candidacy {
    pub(crate) async fn run(self) {
        while self.turn().await.is_ok() {}
    }

    async fn turn(&self) -> Result<(), Fatal<u64>> {
        let (own, state, members) =
            self.raft.metrics().peek(|metrics| (metrics.id, metrics.state, metrics.membership_config.clone()));
        if self.raft.metrics().peek(is_backed) {
            let _ = self.provenance.vouch().await;
        }
        if state == ServerState::Leader || members.voter_ids().all(|voter| voter != own) {
            sleep(HEARTBEAT).await;
            return Ok(());
        }
        let heard @ (at, is_led) = last_heard(&self.raft).await?;
        // Members draw different waits, so that one of them is first.
        let drawn = Duration::from_millis(self.raft.config().new_rand_election_timeout::<TokioRuntime>());
        if let Some(at) = at.filter(|_| !members.voter_ids().eq([own])) {
            sleep_until(at + drawn + if is_led { LEASE } else { Duration::ZERO }).await;
        }
        if last_heard(&self.raft).await? != heard {
            return Ok(());
        }
        let others = members.nodes().filter(|(id, _)| **id != own).map(|(_, seat)| seat.contact());
        let sounded = timeout(SOUNDING, self.sound(own, others, members.membership().get_joint_config()));
        if sounded.await == Ok(true) && last_heard(&self.raft).await? == heard {
            self.raft.trigger().elect().await?;
        }
        sleep(HEARTBEAT).await;
        Ok(())
    }

    /// Whether a majority of each set of voters would elect this member. There are two sets while the members change.
    async fn sound(&self, own: u64, others: impl Iterator<Item = Contact>, voters: &[BTreeSet<u64>]) -> bool {
        let last = self.raft.data_metrics().peek(|data| data.last_log);
        let ask = |member: Contact| async move {
            self.endpoint.learn(&member);
            let (would, is_copy) = deliver(&self.endpoint, member.id, Call::Sound(last), SOUNDING).await.ok()?;
            bool::then_some(would, (member.id.short(), is_copy))
        };
        let mut answers: FuturesUnordered<_> = others.map(ask).collect();
        let mut backers = BTreeMap::from([(own, self.provenance.is_copy())]);
        while !voters.iter().all(|set| elects(set, &backers)) {
            let Some(backer) = answers.next().await else { return false };
            backers.extend(backer);
        }
        true
    }
}

/// `backers` says of each whether it runs on a copy.
fn elects(voters: &BTreeSet<u64>, backers: &BTreeMap<u64, bool>) -> bool {
    let sound = voters.iter().filter(|voter| backers.get(voter) == Some(&false)).count();
    2 * sound > voters.len() || voters.iter().all(|voter| backers.contains_key(voter))
}
