//! Answering a message of requests.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use amphora_net::Session;
use amphora_proto::wire::request::Op;
use amphora_proto::{Certificate, Error, Result, status, wire};
use derive_new::new;
use futures::future::BoxFuture;
use prost::Message;

use super::admission::allowance;
use super::chores::Chores;
use super::lookups::Lookups;
use super::merging::{Effects, Merging};
use super::misfiled::Misfiled;
use super::reading::Reading;
use super::screening::{Checked, Screening, lasting};
use crate::asking::OwnHolder;
use crate::feeds::{Feed, Views};
use crate::records::BATCH_BYTES;
use crate::shelf::{Room, Shelf};

fn refusal(error: &Error, again: bool) -> wire::Reply {
    wire::Reply { refusal: Some(status::to_refusal(error)), again, ..Default::default() }
}

fn changes_the_shelf(request: &wire::Request) -> bool {
    matches!(request.op, Some(Op::Put(_) | Op::Evict(_) | Op::Vacate(_)))
}

/// A node as a holder.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub(crate) struct Holder {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    screening: Screening,
    merging: Merging,
    lookups: Lookups,
    feed: Arc<Feed>,
    views: Arc<Views>,
    chores: Arc<Chores>,
    misfiled: Arc<Misfiled>,
    #[new(default)]
    repaired: AtomicU64,
    #[new(default)]
    reading: Reading,
}

impl OwnHolder for Holder {
    fn answer_own(self: Arc<Self>, requests: &mut VecDeque<wire::Request>) -> BoxFuture<'_, Result<Vec<wire::Reply>>> {
        Box::pin(async move { self.answer(self.session.certificate(), requests).await })
    }
}

impl Holder {
    /// Copies that repair or a hand-over has brought.
    pub(crate) fn repaired(&self) -> u64 {
        self.repaired.load(Relaxed)
    }

    /// Bytes of segments that it has sent to readers.
    pub(crate) fn served(&self) -> u64 {
        self.lookups.served.load(Relaxed)
    }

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
        let (holder, mut taken) = (self.clone(), std::mem::take(requests));
        let replies;
        (replies, *requests) =
            self.session.tasks().blocking(move || (holder.answer_now(&caller, &mut taken), taken)).await?;
        Ok(replies)
    }

    fn answer_now(&self, caller: &Certificate, requests: &mut VecDeque<wire::Request>) -> Vec<wire::Reply> {
        // All the writes of a message go first and together, to share one commit and one sync. No
        // caller minds: requests that are in flight at once have no order.
        let take = |request: &mut wire::Request| {
            (std::mem::take(&mut request.shards), request.op.replace(Op::Put(wire::Put::default())))
        };
        let writes = requests.iter_mut().filter(|request| changes_the_shelf(request)).map(take).collect();
        let mut written = self.write_all(caller, writes).into_iter();
        let is_limited = caller.role.plays() && caller.key != self.session.id();
        let terms = is_limited.then(|| (self.session.world().settings.read_rate, self.session.now()));
        let (mut replies, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        while (bytes < BATCH_BYTES || written.len() > 0)
            && let Some(request) = requests.pop_front()
        {
            let reply = match changes_the_shelf(&request) {
                true => written.next().unwrap_or_default(),
                false if bytes > 8 * BATCH_BYTES => {
                    refusal(&Error::Unavailable("too much was asked at once".into()), true)
                }
                false => {
                    let answer = |request| self.lookups.read_one(caller, request).map_err(lasting);
                    let answered = match terms {
                        Some(terms) => self.reading.limit(caller, request, terms, answer),
                        None => answer(request),
                    };
                    answered.unwrap_or_else(|(error, again)| refusal(&error, again))
                }
            };
            bytes += reply.encoded_len();
            replies.push(reply);
        }
        replies
    }

    fn write_all(&self, caller: &Certificate, requests: Vec<(Vec<wire::Shard>, Option<Op>)>) -> Vec<wire::Reply> {
        if requests.is_empty() {
            return Vec::new();
        }
        let (world, now) = (self.session.world(), self.session.now());
        if caller.key != self.session.id() {
            self.room.note_download(requests.iter().filter_map(|(_, op)| op.as_ref()).map(Op::encoded_len).sum());
        }
        let check = |(shards, op): (Vec<_>, _)| match self.screening.check(caller, &world, now, &shards, op) {
            Ok((reply, checked)) => (reply, Some(checked)),
            Err((error, again)) => (refusal(&error, again), None),
        };
        let (mut replies, checked): (Vec<_>, Vec<_>) = requests.into_iter().map(check).unzip();
        let sync = checked.iter().flatten().any(|checked| checked.put.as_ref().is_some_and(|put| put.sync));
        let mut effects = Effects::default();
        let committed = self.shelf.change(sync, |batch| {
            for (reply, checked) in replies.iter_mut().zip(&checked) {
                let done = match checked {
                    Some(checked @ Checked { put: Some(put), .. }) => {
                        let allowance =
                            allowance(&checked.record, put, caller, caller.key == self.session.id(), &world.settings);
                        self.merging.put(batch, &world, now, checked, (put, allowance), reply, &mut effects)
                    }
                    Some(checked) => self.merging.evict(batch, checked, &mut effects).map_err(lasting),
                    None => Ok(()),
                };
                if let Err((error, again)) = done {
                    *reply = refusal(&error, again);
                }
            }
        });
        if let Err(error) = committed {
            return replies
                .into_iter()
                .map(|reply| if reply.refusal.is_some() { reply } else { refusal(&error, false) })
                .collect();
        }
        // Only now would repair find these copies. It may have followed a new map while they were being stored.
        let is_outdated = !Arc::ptr_eq(&world.map, &self.session.world().map);
        if is_outdated || checked.iter().flatten().any(|checked| checked.is_misfiled) {
            self.misfiled.note();
        }
        self.feed.publish(effects.changes);
        self.room.note_held(self.shelf.bytes());
        effects.rewrites.iter().for_each(|record| self.views.offer(record));
        effects.chores.into_iter().for_each(|chore| self.chores.queue(chore));
        self.repaired.fetch_add(effects.repaired, Relaxed);
        replies
    }
}
