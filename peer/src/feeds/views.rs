//! The views of a node's watches, which its holder and its own writes tell of rewrites, and which answer its fast reads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use amphora_proto::{Contact, Error, Filter, Name, Record, Result, Version, WorldTime};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::view::View;

/// Watches on one node.
const WATCHES: usize = 128;
/// Records that wait for a watch. Past this, it is reset.
const INBOX: usize = 1024;
/// A watch that hears each name less often than this is too far behind to answer reads.
const FRESH: Duration = Duration::from_millis(500);

/// What reaches a watch from its holders and its snapshots.
pub(crate) enum Heard {
    Record(Record),
    /// The overlay has nothing under a name that the view had at this version.
    Nothing(Name, Version),
    Compared(Instant),
    /// A writer that is rewriting something in view.
    Rewriter(Contact),
}

/// What a watch's tasks share.
pub(crate) struct SharedView {
    pub(crate) view: Mutex<View>,
    pub(crate) inbox: mpsc::Sender<Heard>,
    /// The inbox was full.
    pub(crate) overflowed: AtomicBool,
    /// A holder could not resume from the state vector.
    pub(crate) gap: AtomicBool,
    /// Whether the view is complete and its holders are being heard, and the node's pauses before it was begun.
    pub(crate) current: AtomicBool,
    pub(crate) pauses: AtomicU64,
    /// The least time between two versions of a name.
    pub(crate) period: Duration,
    /// The writers that are being heard by a tap, as versions name them.
    pub(crate) tapped: watch::Sender<Vec<u64>>,
}

impl SharedView {
    /// Never waits: a feed that is not read would hold up the connection's other calls.
    pub(crate) fn tell(&self, heard: Heard) {
        self.overflowed.fetch_or(self.inbox.try_send(heard).is_err(), Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Views(Mutex<Vec<Weak<SharedView>>>);

impl Views {
    /// Makes a view, which lasts as long as its watch holds it, and returns its inbox too. `pauses` are the node's so far.
    pub(crate) fn open(
        &self,
        wanted: Filter,
        period: Duration,
        pauses: u64,
    ) -> Result<(Arc<SharedView>, mpsc::Receiver<Heard>)> {
        let mut views = self.0.lock();
        views.retain(|view| view.strong_count() > 0);
        if views.len() >= WATCHES {
            return Err(Error::RateLimited(format!("this node is past the limit of {WATCHES} watches")));
        }
        let (inbox, heard) = mpsc::channel(INBOX);
        let shared = Arc::new(SharedView {
            view: Mutex::new(View::new(wanted)),
            inbox,
            overflowed: false.into(),
            gap: false.into(),
            current: false.into(),
            pauses: pauses.into(),
            period,
            tapped: watch::Sender::default(),
        });
        views.push(Arc::downgrade(&shared));
        Ok((shared, heard))
    }

    /// Gives a rewrite that has reached this node in some other way to the watches that it concerns.
    pub(crate) fn offer(&self, record: &Record) {
        let views = self.0.lock();
        for watch in views.iter().filter_map(Weak::upgrade).filter(|watch| watch.view.lock().concerns(record)) {
            watch.tell(Heard::Record(record.clone()));
        }
    }

    /// A record that a current watch has, if it is live `now`. A view that was begun before the last of the node's `pauses` is not current.
    pub(crate) fn find(&self, name: &Name, pauses: impl Fn() -> u64, now: impl Fn() -> WorldTime) -> Option<Record> {
        let is_current = |watch: &Arc<SharedView>| {
            watch.current.load(Relaxed) && watch.period <= FRESH && watch.pauses.load(Relaxed) == pauses()
        };
        let views = self.0.lock();
        let current = views.iter().filter_map(Weak::upgrade).filter(is_current);
        current.filter_map(|watch| watch.view.lock().whole(name)).find(|record| record.is_live(now()))
    }
}
