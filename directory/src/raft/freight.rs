//! Entries that take longer to send than openraft waits.
//!
//! openraft gives each call one heartbeat interval, and then makes it again from the start. So such entries
//! travel apart, in a call that outlives openraft's. Meanwhile each of its calls becomes a heartbeat, and
//! is answered as a success that has brought no new entry, so that neither side thinks the other gone.

use std::time::Duration;

use amphora_net::Endpoint;
use amphora_proto::{Error, NodeId};
use openraft::error::RaftError;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::raft::messages::{Call, deliver, haul};
use crate::raft::types::{LogId, Types};

const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) type Appended = Result<Result<AppendEntriesResponse<u64>, RaftError<u64>>, Error>;

/// Entries on their way to one follower. Dropping it stops them.
pub(crate) struct Freight {
    previous: Option<LogId>,
    last: Option<LogId>,
    reply: oneshot::Receiver<Appended>,
}

fn last_of(request: &AppendEntriesRequest<Types>) -> Option<LogId> {
    request.entries.last().map(|entry| entry.log_id)
}

fn is_success(appended: &Appended) -> bool {
    matches!(appended, Ok(Ok(AppendEntriesResponse::Success)))
}

impl Freight {
    pub(crate) fn send(endpoint: &Endpoint, member: NodeId, request: AppendEntriesRequest<Types>) -> Self {
        let (mut arrived, reply) = oneshot::channel();
        let freight = Self { previous: request.prev_log_id, last: last_of(&request), reply };
        let sender = endpoint.clone();
        endpoint.tasks().spawn(async move {
            tokio::select! {
                appended = haul(&sender, member, Call::Append(request), PATIENCE) => drop(arrived.send(appended)),
                () = arrived.closed() => {}
            }
        });
        freight
    }

    /// Whether it is the start of what openraft asks for.
    pub(crate) fn serves(&self, request: &AppendEntriesRequest<Types>) -> bool {
        self.previous == request.prev_log_id && self.last <= last_of(request)
    }

    /// The answer to one of openraft's calls, and whether that is the end of this freight.
    pub(crate) async fn answer(
        &mut self,
        endpoint: &Endpoint,
        member: NodeId,
        request: AppendEntriesRequest<Types>,
        ttl: Duration,
    ) -> (Appended, bool) {
        let (rested, holds) = (Instant::now() + ttl / 2, |last| Ok(Ok(AppendEntriesResponse::PartialSuccess(last))));
        let heartbeat = Call::Append(AppendEntriesRequest { entries: Vec::new(), ..request });
        let beat = async {
            let beaten: Appended = deliver(endpoint, member, heartbeat, ttl).await;
            // openraft calls again as soon as it has an answer.
            if is_success(&beaten) {
                sleep_until(rested).await;
            }
            beaten
        };
        tokio::select! {
            biased;
            landed = &mut self.reply => {
                let landed = landed.unwrap_or_else(|_| Err(Error::Unavailable("this member has stopped".into())));
                (if is_success(&landed) { holds(self.last) } else { landed }, true)
            }
            beaten = beat => match beaten {
                beaten if is_success(&beaten) => (holds(self.previous), false),
                // One lost heartbeat is no reason to start again.
                Err(lost) => (Err(lost), false),
                refused => (refused, true),
            },
        }
    }
}
