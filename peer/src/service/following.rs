//! One watcher's place in a feed: that of what this node holds, or by a tap, that of what it is rewriting.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Caller, Session};
use amphora_proto::{
    Error, Filter, Ledger, NodeId, Record, Refusals, Result, Shard, Space, VersionParts, Zone, status, wire,
};
use derive_new::new;
use futures::future::OptionFuture;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tonic::Streaming;

use crate::calls::{Rewriter, Tap};
use crate::feeds::{Change, Feed, Thinning};
use crate::holder::Standings;
use crate::records::{Abbreviator, FOLLOW_HEARTBEAT, Liar, Lie, SHARDS, TAPPED, as_told};
use crate::seats::Ledgers;

/// A rewrite that the watcher hears from its writer is sent only if no later one has come in this time.
const LAST_WORD: Duration = Duration::from_secs(2);
/// A tap ends when nothing that it is for has been rewritten for this long.
const DRY: Duration = Duration::from_secs(5);
/// Names of which a version may be waiting for one watcher.
const WAITING: usize = 1024;
/// Of those that have waited, the most in one message.
const RELEASED: usize = 64;
const LONGEST_PERIOD: Duration = Duration::from_secs(3600);

/// Gives watchers their places in this node's feeds.
#[derive(new)]
pub(super) struct Publisher {
    session: Arc<Session>,
    ledgers: Arc<Ledgers>,
    feed: Arc<Feed>,
    standings: Arc<Standings>,
    liar: Arc<Liar>,
    rewriter: Arc<Rewriter>,
}

impl Publisher {
    pub(super) async fn follow(
        self: Arc<Self>,
        caller: Caller,
        mut requests: Streaming<wire::FollowRequest>,
    ) -> Result<Following> {
        let first = tokio::time::timeout(DRY, requests.message()).await.unwrap_or(Ok(None));
        let first =
            first.map_err(status::from_status)?.ok_or_else(|| Error::malformed("a follower that asks nothing"))?;
        let tap = first.tap.then(|| self.rewriter.tap(caller.contact().id)).transpose()?;
        let (feed, shards) = match tap {
            Some(_) => (&self.rewriter.feed, vec![Shard { space: Space::Names, zone: Zone::ALL }]),
            None => (&self.feed, first.shards.iter().take(SHARDS).map(Shard::try_from).collect::<Result<_>>()?),
        };
        let mut following = Following {
            after: (first.incarnation == feed.incarnation).then_some(first.after),
            grown: feed.grown.subscribe(),
            ledgers: self.ledgers.watch_own(),
            // A renewal must reach the watcher before the version that it has expires.
            thinning: Thinning::new(Duration::from_micros(first.period).min(LONGEST_PERIOD), WAITING)
                .sooner_for(|record: &Record| record.ends().since(record.version().time()) / 3),
            tap: tap.map(|tap| (tap, Instant::now())),
            named: first.shards.clone(),
            filter: Filter::default(),
            tapped: Vec::new(),
            abbreviator: Abbreviator::default(),
            heartbeat: Instant::now(),
            requests: Some(requests),
            publisher: self.clone(),
            caller,
            shards,
        };
        following.amend(first).map(|()| following)
    }
}

pub(super) struct Following {
    publisher: Arc<Publisher>,
    caller: Caller,
    /// None once the watcher has no more to say.
    requests: Option<Streaming<wire::FollowRequest>>,
    named: Vec<wire::Shard>,
    shards: Vec<Shard>,
    filter: Filter,
    tapped: Vec<u64>,
    /// For a tap, when something last concerned it.
    tap: Option<(Tap, Instant)>,
    after: Option<u64>,
    thinning: Thinning<Record>,
    abbreviator: Abbreviator,
    grown: watch::Receiver<()>,
    ledgers: watch::Receiver<Option<Arc<Ledger>>>,
    /// The first message goes at once, since the watcher takes its snapshot only after it.
    heartbeat: Instant,
}

impl Following {
    fn amend(&mut self, request: wire::FollowRequest) -> Result<()> {
        if request.filter.is_some() {
            self.filter = Filter::from_wire(request.filter, &self.publisher.session.world().settings.bounds)?;
        }
        // A node's watches hear its own rewrites.
        self.tapped = request.tapped.into_iter().take(TAPPED).chain([self.caller.contact().id.short()]).collect();
        Ok(())
    }

    fn feed(&self) -> &Feed {
        if self.tap.is_some() { &self.publisher.rewriter.feed } else { &self.publisher.feed }
    }

    pub(super) async fn next(mut self) -> Result<Option<(wire::Changes, Self)>> {
        loop {
            self.grown.mark_unchanged();
            if self.tap.as_ref().is_some_and(|(_, concerned)| concerned.elapsed() > DRY) {
                return Ok(None);
            }
            if let Some(changes) = self.gather(Instant::now())? {
                return Ok(Some((changes, self)));
            }
            if self.after.is_some_and(|after| self.feed().has_more(after)) {
                continue;
            }
            let due = self.thinning.next_due().map_or(self.heartbeat, |due| due.min(self.heartbeat));
            tokio::select! {
                _ = self.grown.changed() => {}
                _ = self.ledgers.changed(), if self.tap.is_none() => self.heartbeat = Instant::now(),
                Some(request) = OptionFuture::from(self.requests.as_mut().map(Streaming::message)) => {
                    match request.map_err(status::from_status)? {
                        Some(request) => self.amend(request)?,
                        None => self.requests = None,
                    }
                }
                () = sleep_until(due) => {}
            }
        }
    }

    /// The next message, if there is anything to say.
    fn gather(&mut self, now: Instant) -> Result<Option<wire::Changes>> {
        let (changes, sequence) = self.feed().read(self.after, &self.shards, &self.filter);
        self.after = Some(sequence);
        let mut message = wire::Changes { gap: changes.is_none() && self.tap.is_none(), ..Default::default() };
        let mut records = match changes {
            Some(changes) => self.sift(changes, &mut message.rewriters, now),
            None if self.tap.is_some() => {
                self.publisher.rewriter.newest(&self.filter).into_iter().take(RELEASED).collect()
            }
            None => Vec::new(),
        };
        records.extend(std::iter::from_fn(|| self.thinning.release(now)).take(RELEASED));
        let (world, watcher) = (self.publisher.session.world(), self.caller.certificate()?);
        records.retain(|record| world.shows(record.name(), &watcher));
        let beats = self.heartbeat <= now;
        if records.is_empty() && !message.gap && !beats {
            return Ok(None);
        }
        let lie = self.publisher.liar.lie_to(watcher.key);
        message.records =
            records.iter().filter(|_| lie != Some(Lie::Withhold)).map(|record| as_told(lie, record)).collect();
        message.records.iter_mut().for_each(|record| self.abbreviator.shorten(record));
        if beats || self.tap.is_some() {
            self.heartbeat = now + FOLLOW_HEARTBEAT;
        }
        if self.tap.is_none() {
            message.sequence = sequence;
        }
        if self.tap.is_none() && beats {
            let (_, standing) = self.publisher.standings.of(&self.named)?;
            (message.closer, message.other_ledger) = (standing.closer, standing.other_ledger);
            message.incarnation = self.feed().incarnation;
        }
        Ok(Some(message))
    }

    /// The records to send now. The writers of those that are rewrites are added to `rewriters`.
    fn sift(&mut self, mut changes: Vec<Change>, rewriters: &mut Vec<wire::Contact>, now: Instant) -> Vec<Record> {
        if let Some((_, concerned)) = self.tap.as_mut().filter(|_| !changes.is_empty()) {
            *concerned = now;
        }
        // A watcher that is behind needs only the newest rewrite of each name.
        let mut later = HashSet::new();
        changes.reverse();
        changes.retain(|change| !change.rewrite || later.insert(change.record.name().clone()));
        let (watcher, mut writers, mut records) = (self.caller.contact().id, HashSet::<NodeId>::new(), Vec::new());
        for Change { record, rewrite, told, .. } in changes.into_iter().rev() {
            let name = record.name().clone();
            if told.contains(&watcher) {
                self.thinning.withdraw(&name);
                continue;
            }
            let writer = record.signer().map(|signer| signer.key).filter(|_| rewrite && self.tap.is_none());
            let heard = writer.is_some_and(|writer| self.tapped.contains(&writer.short()));
            writers.extend(writer.filter(|_| !heard));
            if !heard && (record.header().deleted || !self.filter.matches(&name, record.position())) {
                self.thinning.withdraw(&name);
                records.push(record);
                continue;
            }
            records.extend(self.thinning.offer(&name, record, if heard { LAST_WORD } else { Duration::ZERO }, now));
        }
        rewriters.extend(writers.into_iter().map(|writer| (&self.publisher.session.endpoint.contact(writer)).into()));
        records
    }
}
