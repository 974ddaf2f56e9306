//! What a node does when it is asked as a holder.

mod admission;
mod feed;
mod following;
mod lies;
mod orphans;
mod reading;
mod service;
mod writing;

use std::collections::VecDeque;
use std::sync::Arc;

use amphora_proto::wire::request::Op;
use amphora_proto::{Certificate, Error, NodeId, Record, Rejection, Result, Shard, status, wire};
use prost::Message;

pub(crate) use admission::relayed_allowance;
pub(crate) use feed::{Change, Feed};
pub use lies::Lie;
pub(crate) use service::Service;
pub(crate) use writing::Evictions;

use crate::limits::{BATCH_BYTES, SHARDS};
use crate::{Peer, quorum};

/// Nodes that one reply points to.
const HINTS: usize = 32;

fn refusal(error: &Error, again: bool) -> wire::Reply {
    wire::Reply { refusal: Some(status::to_refusal(error)), again, ..Default::default() }
}

fn changes_the_shelf(request: &wire::Request) -> bool {
    matches!(request.op, Some(Op::Put(_) | Op::Evict(_) | Op::Vacate(_)))
}

impl Peer {
    /// Answers the first of the requests, and as many more as fit in one message.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        caller: Arc<Certificate>,
        requests: &mut VecDeque<wire::Request>,
    ) -> Result<Vec<wire::Reply>> {
        if !self.shelf.is_on_disk() || requests.iter().all(|request| request.op.is_none()) {
            tokio::task::coop::consume_budget().await;
            return Ok(self.answer_now(&caller, requests));
        }
        let (peer, mut taken) = (self.clone(), std::mem::take(requests));
        let replies;
        (replies, *requests) = self.tasks().blocking(move || (peer.answer_now(&caller, &mut taken), taken)).await?;
        Ok(replies)
    }

    fn answer_now(self: &Arc<Self>, caller: &Certificate, requests: &mut VecDeque<wire::Request>) -> Vec<wire::Reply> {
        // All the writes of a message go first and together, to share one commit and one sync. No
        // caller minds: requests that are in flight at once have no order.
        let take = |request: &mut wire::Request| {
            (std::mem::take(&mut request.shards), request.op.replace(Op::Put(wire::Put::default())))
        };
        let writes = requests.iter_mut().filter(|request| changes_the_shelf(request)).map(take).collect();
        let mut written = self.write_all(caller, writes).into_iter();
        let (mut replies, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        while (bytes < BATCH_BYTES || written.len() > 0)
            && let Some(request) = requests.pop_front()
        {
            let reply = match changes_the_shelf(&request) {
                true => written.next().unwrap_or_default(),
                false if bytes > 8 * BATCH_BYTES => {
                    refusal(&Error::Unavailable("too much was asked at once".into()), true)
                }
                false => self.read_one(caller, request).unwrap_or_else(|error| refusal(&error, false)),
            };
            bytes += reply.encoded_len();
            replies.push(reply);
        }
        replies
    }

    /// Starts a reply: this node's standing in each shard, and what the asker seems not to know.
    fn standings(self: &Arc<Self>, asked: &[wire::Shard]) -> Result<(Vec<Shard>, wire::Reply)> {
        if asked.len() > SHARDS {
            return Err(Error::TooLarge(format!("a request is past the limit of {SHARDS} shards")));
        }
        let (mut shards, mut reply, mut closer) = (Vec::with_capacity(asked.len()), wire::Reply::default(), Vec::new());
        for named in asked {
            let (shard, mut seated) = (Shard::try_from(named)?, true);
            self.each_holders(shard, |holders| {
                let own = holders.contains(&self.id());
                seated &= own;
                if quorum::digest(holders) == named.seats || (named.seats == 0 && !holders.is_empty()) {
                    return;
                }
                if shard.space.group().is_some() {
                    reply.other_ledger = true;
                } else if closer.len() < HINTS {
                    closer.extend(
                        holders
                            .iter()
                            .filter(|holder| **holder != self.id() && !closer.contains(*holder))
                            .collect::<Vec<_>>(),
                    );
                    if !own {
                        // The asker may have found one of them dead.
                        self.suspect(holders);
                    }
                }
            });
            let ready = seated && self.is_ready_in(shard);
            reply.standings.push(wire::Standing {
                seated,
                ready,
                doubtful: (!ready && !self.is_current()) || self.shelf.is_failing(),
                crowded: shard.space.group().is_some() && self.room.is_crowded(self.shelf.bytes()),
                ..Default::default()
            });
            shards.push(shard);
        }
        reply.closer = closer.into_iter().map(|node: NodeId| (&self.session.endpoint.contact(node)).into()).collect();
        Ok((shards, reply))
    }

    /// Checks a record that `sender` sent, and counts it against the sender if it is forged.
    pub fn verify(&self, sender: NodeId, record: wire::Record) -> Result<Record, Rejection> {
        let verified = self.verifier.verify(record, &self.session.world(), self.session.now());
        verified.inspect(|record| self.session.note_reign(record)).inspect_err(|rejection| {
            if let Rejection::Forged(_) = rejection {
                self.note_forgery(sender, rejection);
            }
        })
    }
}
