//! Fast writes of a name that is rewritten many times a second, such as a player's marker.
//!
//! Each version goes once to each watcher that taps this node, and to one holder, its witness. All the
//! holders get the newest about once a second, and the last.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Latest, Session, TakeLatest};
use amphora_proto::wire::Tiers;
use amphora_proto::{Error, Filter, Name, NodeId, Record, Result, Shard, Space};
use derive_new::new;
use futures::StreamExt;
use futures::future::{OptionFuture, join_all};
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::delivery::{Courier, Delivered, Terms};
use super::floors::Floors;
use super::modes::WriteMode;
use super::streaks::{Rewrite, Streaks};
use crate::asking::Links;
use crate::feeds::{Change, Feed, Views};
use crate::seats::Seating;

/// Watchers that may tap one writer. Any more hear what the holders do.
const TAPS: usize = 64;
const FLUSHING: Duration = Duration::from_secs(5);

/// Sends each plain write to as few nodes as its streak allows.
#[derive(new)]
pub(crate) struct Rewriter {
    session: Arc<Session>,
    seating: Arc<Seating>,
    links: Arc<Links>,
    views: Arc<Views>,
    floors: Arc<Floors>,
    courier: Arc<Courier>,
    #[new(default)]
    streaks: Mutex<Streaks>,
    /// No version is owed before this.
    #[new(default)]
    due: watch::Sender<Option<Instant>>,
    /// The rewrites, for those who tap them.
    #[new(value = "Arc::new(Feed::new())")]
    pub(crate) feed: Arc<Feed>,
    /// Once for each tap.
    #[new(default)]
    listeners: Arc<Mutex<Vec<NodeId>>>,
}

/// A watcher's place among the listeners.
pub(crate) struct Tap(Arc<Mutex<Vec<NodeId>>>, NodeId);

impl Drop for Tap {
    fn drop(&mut self) {
        let mut listeners = self.0.lock();
        listeners.iter().position(|node| *node == self.1).map(|at| listeners.swap_remove(at));
    }
}

impl Rewriter {
    pub(crate) fn tap(&self, watcher: NodeId) -> Result<Tap> {
        let mut listeners = self.listeners.lock();
        if listeners.len() >= TAPS {
            return Err(Error::RateLimited(format!("this node is past the limit of {TAPS} taps")));
        }
        listeners.push(watcher);
        Ok(Tap(self.listeners.clone(), watcher))
    }

    /// What a new tap starts with.
    pub(crate) fn newest(&self, filter: &Filter) -> Vec<Record> {
        let streaks = self.streaks.lock();
        streaks
            .newest(Instant::now())
            .filter(|record| filter.matches(record.name(), record.position()))
            .cloned()
            .collect()
    }

    /// This node's own version of a name, if most holders have yet to get it.
    pub(super) fn held_back(&self, name: &Name) -> Option<Record> {
        let any = self.due.latest().is_some();
        any.then(|| self.streaks.lock().held_back(name))?
    }

    /// Makes a write, as part of a streak if it is one.
    pub(super) async fn deliver(&self, record: &Record, mode: WriteMode, deadline: Instant) -> Result<Delivered> {
        let mut terms = Terms::from(mode);
        if mode == WriteMode::Safe || record.tiers() != Tiers::Both || record.header().segmented {
            self.streaks.lock().interrupt(record.name());
            return self.courier.deliver(record.clone(), terms, deadline).await;
        }
        let places = self.session.world().places(record);
        let plan = self.streaks.lock().plan(record, places.clone(), Instant::now());
        let Some(plan) = plan else {
            return self.courier.deliver(record.clone(), terms, deadline).await.inspect_err(|_| self.fail(record));
        };
        (terms.rewrite, terms.witness) = (true, plan.may_wait.then(|| self.witness(places[0], &plan)).flatten());
        let tell = || self.tell(record, &plan, terms.witness, &places);
        // Watchers must not see what the holders refuse, so one that may not fit is told only once it has.
        if plan.fits {
            tell();
        }
        let delivered = self.courier.deliver(record.clone(), terms, deadline).await.map_err(|error| {
            self.fail(record);
            if plan.fits { Error::OutcomeUnknown(error.to_string()) } else { error }
        })?;
        if !plan.fits {
            tell();
        }
        let due = self.streaks.lock().taken(record, terms.witness.filter(|_| !delivered.witnessed));
        due.into_iter().for_each(|due| self.flush_by(due));
        Ok(delivered)
    }

    fn fail(&self, record: &Record) {
        self.streaks.lock().failed(record.name());
        self.flush_by(Instant::now());
    }

    fn flush_by(&self, due: Instant) {
        self.due.send_if_modified(|known| known.is_none_or(|known| due < known) && known.replace(due) != Some(due));
    }

    /// A holder that answers promptly, and if possible one that watches, for it needs the version anyway.
    fn witness(&self, shard: Shard, plan: &Rewrite) -> Option<NodeId> {
        let (listeners, hedge, now) = (self.listeners.lock().clone(), self.links.hedge(), Instant::now());
        let others = self.seating.seats(shard)?.nodes.into_iter().filter(|node| *node != self.session.id());
        others.min_by_key(|node| {
            let (prompt, _) = self.links.appeal(*node, hedge, now);
            (!prompt, plan.shunned.contains(node), !listeners.contains(node), node.short() ^ self.session.id().short())
        })
    }

    /// Gives a version to this node's watches, and to the taps of those that do not get it as holders.
    fn tell(&self, record: &Record, plan: &Rewrite, witness: Option<NodeId>, places: &[Shard]) {
        let with_content = places.iter().filter(|shard| shard.space != Space::Tiles);
        let holders = with_content.filter_map(|shard| self.seating.seats(*shard)).flat_map(|seats| seats.nodes);
        let told = witness.map_or_else(|| holders.collect(), |witness| vec![witness]);
        let change = Change::new(Space::Names, [0; 2], plan.former, record.clone());
        self.feed.publish(vec![Change { rewrite: true, told, ..change }]);
        self.views.offer(record);
    }

    async fn flush(&self, record: Record) {
        // A later write that went to all holders has taken its place.
        if self.floors.admits(&record) {
            let terms = Terms { rewrite: true, ..WriteMode::Fast.into() };
            // If this fails, repair takes it from its witness.
            let _ = self.courier.deliver(record, terms, Instant::now() + FLUSHING).await;
        }
    }

    /// Sends the holders every version that they are owed, and returns once all writes so far have reached them or been given up.
    pub(super) async fn finish(&self) {
        let owed = self.streaks.lock().take_due(None, Instant::now());
        join_all(owed.into_iter().map(|record| self.flush(record))).await;
        self.courier.finish().await;
    }

    pub(super) async fn flush_when_due(self: Arc<Self>) {
        let (mut dues, mut flushing) = (self.due.subscribe(), FuturesUnordered::new());
        loop {
            let due = OptionFuture::from(dues.take_latest().map(sleep_until));
            tokio::select! {
                Some(()) = due => {
                    let (mut streaks, now) = (self.streaks.lock(), Instant::now());
                    flushing.extend(streaks.take_due(Some(now), now).into_iter().map(|record| self.flush(record)));
                    self.due.send_replace(streaks.next_due());
                }
                Some(()) = flushing.next() => {}
                _ = dues.changed() => {}
            }
        }
    }
}
