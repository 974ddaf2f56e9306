//! How every reply begins.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::{Error, NodeId, Result, Shard, wire};
use derive_new::new;

use crate::asking::Links;
use crate::records::SHARDS;
use crate::seats::{Seating, Standing, holders_digest};
use crate::shelf::{Room, Shelf};

/// Nodes that one reply points to.
const HINTS: usize = 32;

/// Says where this node stands in the shards that it is asked about.
#[derive(new)]
pub(crate) struct Standings {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    links: Arc<Links>,
}

impl Standings {
    /// Starts a reply: this node's standing in each shard, and what the asker seems not to know.
    pub(crate) fn of(&self, asked: &[wire::Shard]) -> Result<(Vec<Shard>, wire::Reply)> {
        if asked.len() > SHARDS {
            return Err(Error::TooLarge(format!("a request is past the limit of {SHARDS} shards")));
        }
        let (mut shards, mut reply, mut closer) = (Vec::with_capacity(asked.len()), wire::Reply::default(), Vec::new());
        for named in asked {
            let (shard, mut seated) = (Shard::try_from(named)?, true);
            self.seating.each_holders(shard, |holders| {
                let own = holders.contains(&self.session.id());
                seated &= own;
                if holders_digest(holders) == named.seats || (named.seats == 0 && !holders.is_empty()) {
                    return;
                }
                if shard.space.group().is_some() {
                    reply.other_ledger = true;
                } else if closer.len() < HINTS {
                    closer.extend(
                        holders
                            .iter()
                            .filter(|holder| **holder != self.session.id() && !closer.contains(*holder))
                            .collect::<Vec<_>>(),
                    );
                    if !own {
                        // The asker may have found one of them dead.
                        self.links.suspect(holders);
                    }
                }
            });
            let ready = seated && self.standing.is_ready_in(shard);
            reply.standings.push(wire::Standing {
                seated,
                ready,
                doubtful: (!ready && !self.standing.is_current()) || self.shelf.is_failing(),
                crowded: shard.space.group().is_some() && self.room.is_crowded(self.shelf.bytes()),
                ..Default::default()
            });
            shards.push(shard);
        }
        reply.closer = closer.into_iter().map(|node: NodeId| (&self.session.endpoint.contact(node)).into()).collect();
        Ok((shards, reply))
    }
}
