//! Doing the chores that holders and writers leave.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{NameKey, Shard, wire};
use derive_new::new;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use rand::seq::IndexedRandom;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::vetting::Vetting;
use crate::asking::{Canvasser, Links, Poll};
use crate::holder::{Chore, Chores, Task};
use crate::seats::Seating;

const AT_ONCE: usize = 256;
/// One attempt's patience, and how many are made. Together they outlast a short partition.
const ATTEMPT: Duration = Duration::from_secs(5);
const ATTEMPTS: u8 = 24;
/// A record that has waited this long may have been replaced.
const LATE: Duration = Duration::from_secs(1);
/// The time that another holder is given for an eviction, beyond a round trip.
const RESERVE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Attempt {
    Done,
    /// Done, but most of the group's holders have declined the copy.
    Crowded,
    Failed,
}

/// Tries each chore until a majority has heard of it.
#[derive(new)]
pub(super) struct Janitor {
    session: Arc<Session>,
    seating: Arc<Seating>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    chores: Arc<Chores>,
    vetting: Arc<Vetting>,
}

impl Janitor {
    pub(super) async fn do_chores(self: Arc<Self>, mut waiting: mpsc::Receiver<Chore>) {
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(()) = running.next() => {}
                Some(chore) = waiting.recv(), if running.len() < self.session.lag().share(AT_ONCE) => running.push(self.do_chore(chore).map(drop)),
                else => return,
            }
        }
    }

    /// Makes one attempt, and queues the next if it fails.
    pub(super) async fn do_chore(&self, chore: Chore) -> Attempt {
        let is_charted = match chore.uncharted(&self.session.world()) {
            Some(place) => self.chart(place).await,
            None => true,
        };
        if chore.in_reserve {
            if !is_charted || !self.has_been_done(&chore).await {
                self.chores.queue(Chore { in_reserve: false, ..chore });
            }
            return Attempt::Done;
        }
        let attempt = self.attempt(&chore).await;
        // A far place may have left the map meanwhile, and its group the canvass.
        let attempt =
            if is_charted && chore.uncharted(&self.session.world()).is_none() { attempt } else { Attempt::Failed };
        if attempt == Attempt::Failed && chore.attempts < ATTEMPTS {
            self.chores.queue(Chore { attempts: chore.attempts + 1, ..chore });
        }
        attempt
    }

    /// Whether the map comes to show a place. If not, it takes as long as an attempt does.
    async fn chart(&self, place: wire::Home) -> bool {
        let deadline = Instant::now() + ATTEMPT;
        self.session.survey(place, deadline).await || sleep_until(deadline).map(|()| false).await
    }

    /// Whether a holder of each of its shards, this node or one at random, has been sent the eviction.
    async fn has_been_done(&self, chore: &Chore) -> bool {
        let patience = RESERVE + self.links.hedge();
        sleep_until(chore.made + patience + self.session.lag().get()).await;
        let stub = wire::Stub {
            name: chore.record.name().key(),
            version: chore.record.header().version,
            ..Default::default()
        };
        let told = async |shard: Shard| {
            let holders = self.seating.seats(shard).map(|seats| seats.nodes).unwrap_or_default();
            let own = holders.iter().find(|node| **node == self.session.id());
            let Some(node) = own.or_else(|| holders.choose(&mut rand::rng())).copied() else { return false };
            let request = wire::Request { shards: vec![shard.to_wire(0)], op: Some(Op::Told(stub.clone())) };
            matches!(timeout(patience, self.links.ask(node, Lane::Play, request)).await, Ok(Ok(reply)) if reply.told)
        };
        join_all(chore.shards(&self.session.world()).into_iter().map(told)).await.into_iter().all(|told| told)
    }

    /// Once a majority has it, repair brings the other holders in step.
    async fn attempt(&self, chore: &Chore) -> Attempt {
        let op = match chore.task {
            // Whoever doubted it will again, so one attempt is enough.
            Task::Doubt(space) => {
                let _ = self.vetting.retract(&chore.record, space).await;
                return Attempt::Done;
            }
            Task::Release(upload) => Op::Doubt(chore.record.name().upload(upload).key()),
            Task::Evict(ref old) => {
                Op::Vacate(wire::Vacate { record: Some(chore.record.to_wire()), former: old.header().position })
            }
            Task::Spread { derived_only } => {
                // A late copy must not bring back what a newer version has evicted meanwhile.
                if (chore.attempts > 0 || chore.made.elapsed() > LATE)
                    && let Ok(Some(newest)) = self.vetting.in_overlay(&chore.record).await
                    && newest.rank() > chore.record.rank()
                {
                    // The overlay may never have seen this version, and then nobody else knows where it went.
                    if let Some(eviction) = Chore::evict(&self.session.world(), &chore.record, &newest) {
                        self.chores.queue(eviction);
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
        let mut canvass = self.canvasser.start(lane, chore.shards(&self.session.world()), op);
        while !canvass.polls.iter().all(|poll| poll.is_heard() && poll.is_settled())
            && !canvass.is_past(canvass.started + self.session.lag().stretch(ATTEMPT))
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
