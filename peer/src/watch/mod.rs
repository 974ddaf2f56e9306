//! Watches: a snapshot, then changes.
//!
//! `cover` follows the feeds of two holders of every shard that matters. Whenever that set changes,
//! `snapshot` compares the `view` with the overlay's index, so nothing is lost in between. `taps` hear
//! the names that are being rewritten from their writers.

mod cover;
mod listening;
mod rate;
mod snapshot;
mod taps;
mod view;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use amphora_proto::{Circle, Contact, Error, Filter, Lineage, Name, Record, Result, Version};
use futures::future::{Fuse, FusedFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, sleep_until};

use crate::Peer;
use cover::Cover;
use rate::Rate;
use taps::Taps;
use view::View;

/// Watches on one node.
const WATCHES: usize = 128;
/// Notices that wait for the game, and records that wait for the watch. Past both, it is reset.
const NOTICES: usize = 256;
const INBOX: usize = 1024;
const FETCHES: usize = 64;
const TICK: Duration = Duration::from_millis(100);
/// After the holders change, writes may go astray for a while, so the view is compared this often for this long.
const RECHECK: Duration = Duration::from_millis(700);
const UNSETTLED: Duration = Duration::from_millis(2000);
/// And this often otherwise, against holders that withhold.
const ROUTINE: Duration = Duration::from_secs(10);
/// An area that follows the player is watched this much wider, so that it is seldom moved.
const MARGIN: f64 = 0.5;
/// A watch that hears each name less often than this is too far behind to answer reads.
const FRESH: Duration = Duration::from_millis(500);

/// What a watch tells.
#[derive(Clone, Debug)]
pub enum Notice {
    /// An object is in view, at this version.
    Put(Record),
    /// An object has left the view. The version is the last that is known.
    Remove(Name, Version),
    /// The snapshot is complete.
    Synced,
    /// Changes were missed. The view starts empty again, and a snapshot follows.
    Reset,
}

/// What reaches a watch from its holders and its snapshots.
enum Heard {
    Record(Record),
    /// The overlay has nothing under a name that the view had at this version.
    Nothing(Name, Version),
    Compared(Instant),
    /// A writer that is rewriting something in view.
    Rewriter(Contact),
}

/// What a watch's tasks share.
struct Shared {
    view: Mutex<View>,
    inbox: mpsc::Sender<Heard>,
    /// The inbox was full.
    overflowed: AtomicBool,
    /// A holder could not resume from the state vector.
    gap: AtomicBool,
    /// Whether the view is complete and its holders are being heard, and the node's pauses before it was begun.
    current: AtomicBool,
    pauses: AtomicU64,
    /// The least time between two versions of a name.
    period: Duration,
    /// The writers that are being heard by a tap, as versions name them.
    tapped: watch::Sender<Vec<u64>>,
}

impl Shared {
    /// Never waits: a feed that is not read would hold up the connection's other calls.
    fn tell(&self, heard: Heard) {
        self.overflowed.fetch_or(self.inbox.try_send(heard).is_err(), Ordering::Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Watches(Vec<Weak<Shared>>);

impl Watches {
    /// Gives a rewrite that has reached this node in some other way to the watches that it concerns.
    pub(crate) fn offer(&self, record: &Record) {
        for watch in self.0.iter().filter_map(Weak::upgrade).filter(|watch| watch.view.lock().concerns(record)) {
            watch.tell(Heard::Record(record.clone()));
        }
    }
}

struct Watch {
    peer: Arc<Peer>,
    shared: Arc<Shared>,
    notices: mpsc::Sender<Notice>,
    /// What the game asked for, and whether its area follows the player.
    wanted: Filter,
    follows: bool,
    /// The area that the cover was last given.
    followed: Option<Circle>,
    cover: Cover,
    taps: Taps,
    rate: Rate,
    synced: bool,
    /// The reign and the number of restores against which the view was last checked.
    lineage: (u64, usize),
    unsettled_until: Instant,
    next_comparison: Instant,
}

fn summary(lineage: &Lineage) -> (u64, usize) {
    (lineage.reign(), lineage.restores())
}

impl Peer {
    /// Starts a watch, which ends when the receiver is dropped. It tells of each name at most once in `period`.
    pub fn watch(self: &Arc<Self>, wanted: Filter, follows: bool, period: Duration) -> Result<mpsc::Receiver<Notice>> {
        let ((notices, receiver), (inbox, heard)) = (mpsc::channel(NOTICES), mpsc::channel(INBOX));
        let flag = || AtomicBool::new(false);
        let shared = Arc::new(Shared {
            view: Mutex::new(View::new(wanted.clone())),
            inbox,
            overflowed: flag(),
            gap: flag(),
            current: flag(),
            pauses: AtomicU64::new(self.vigil.pauses()),
            period,
            tapped: watch::Sender::default(),
        });
        let watches = &mut self.watches.lock().0;
        watches.retain(|watch| watch.strong_count() > 0);
        if watches.len() >= WATCHES {
            return Err(Error::RateLimited(format!("this node is past the limit of {WATCHES} watches")));
        }
        watches.push(Arc::downgrade(&shared));
        let (cover, now) = (Cover::new(self.clone(), shared.clone()), Instant::now());
        let watch = Watch {
            peer: self.clone(),
            taps: Taps::new(self.clone(), shared.clone(), wanted.clone()),
            rate: Rate::new(period),
            shared,
            notices: notices.clone(),
            wanted,
            follows,
            followed: None,
            cover,
            synced: false,
            lineage: summary(&self.session.world().lineage),
            unsettled_until: now,
            next_comparison: now,
        };
        self.tasks().spawn(async move {
            tokio::select! { () = watch.run(heard) => {}, () = notices.closed() => {} }
        });
        Ok(receiver)
    }

    /// A live record that a current watch has.
    pub(crate) fn watched(&self, name: &Name) -> Option<Record> {
        let watches = self.watches.lock();
        let current = watches
            .0
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|watch| watch.current.load(Ordering::Relaxed) && watch.period <= FRESH)
            .filter(|watch| watch.pauses.load(Ordering::Relaxed) == self.vigil.pauses());
        current.filter_map(|watch| watch.view.lock().whole(name)).find(|record| record.is_live(self.session.now()))
    }
}

impl Watch {
    async fn run(mut self, mut inbox: mpsc::Receiver<Heard>) {
        let (mut tick, mut moves) = (tokio::time::interval(TICK), self.peer.position.subscribe());
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut fetches, mut comparison) = (FuturesUnordered::new(), Fuse::terminated());
        loop {
            let mut notices = Vec::new();
            tokio::select! {
                Some(heard) = inbox.recv() => if let Some(name) = self.hear(heard, &mut notices) {
                    if fetches.len() < FETCHES { fetches.push(snapshot::fetch(self.peer.clone(), name)) } else { self.shared.gap.store(true, Ordering::Relaxed) }
                },
                Some(fetched) = fetches.next() => match fetched {
                    Some(record) => _ = self.hear(Heard::Record(record), &mut notices),
                    None => self.shared.gap.store(true, Ordering::Relaxed),
                },
                compared = &mut comparison, if !comparison.is_terminated() => if Result::is_err(&compared) {
                    self.next_comparison = Instant::now() + 2 * TICK;
                },
                Ok(()) = moves.changed(), if self.follows => self.look(&mut notices),
                Some(()) = OptionFuture::from(self.rate.next_due().map(sleep_until)) => {}
                _ = tick.tick() => {
                    if self.is_spoilt() {
                        comparison = Fuse::terminated();
                        while inbox.try_recv().is_ok() {}
                        self.reset(&mut notices);
                    }
                    self.look(&mut notices);
                    if comparison.is_terminated() && self.comparison_is_due() {
                        comparison = snapshot::compare(self.peer.clone(), self.shared.clone(), !self.synced).boxed().fuse();
                    }
                }
            }
            for notice in self.rate.apply(notices, Instant::now()) {
                if self.notices.capacity() == 0 {
                    // While the game does not read, the view stands still.
                    self.shared.current.store(false, Ordering::Relaxed);
                }
                let _ = self.notices.send(notice).await;
            }
        }
    }

    /// Returns a name whose content must be fetched.
    fn hear(&mut self, heard: Heard, notices: &mut Vec<Notice>) -> Option<Name> {
        let (mut view, now) = (self.shared.view.lock(), self.peer.session.now());
        match heard {
            Heard::Record(record) if self.peer.session.world().has_undone(&record) => {}
            Heard::Record(record) => return view.apply(record, now, notices),
            Heard::Nothing(name, version) => view.forget(&name, version, notices),
            Heard::Rewriter(writer) => self.taps.open(&writer),
            Heard::Compared(started) => {
                self.next_comparison =
                    self.next_comparison.min(started + if started < self.unsettled_until { RECHECK } else { ROUTINE });
                if !std::mem::replace(&mut self.synced, true) {
                    notices.push(Notice::Synced);
                }
            }
        }
        None
    }

    /// Whether changes have been missed, or versions undone.
    fn is_spoilt(&mut self) -> bool {
        let (world, shared) = (self.peer.session.world(), &self.shared);
        let checked = std::mem::replace(&mut self.lineage, summary(&world.lineage));
        let undone = checked != self.lineage && (checked.1 != self.lineage.1 || shared.view.lock().has_undone(&world));
        let paused = shared.pauses.load(Ordering::Relaxed) != self.peer.vigil.pauses();
        shared.overflowed.swap(false, Ordering::Relaxed)
            || undone
            || paused
            || (self.synced && *self.peer.cut_off.borrow())
    }

    fn reset(&mut self, notices: &mut Vec<Notice>) {
        self.shared.current.store(false, Ordering::Relaxed);
        self.shared.pauses.store(self.peer.vigil.pauses(), Ordering::Relaxed);
        *self.shared.view.lock() = View::new(self.wanted.clone());
        (self.synced, self.next_comparison) = (false, Instant::now());
        notices.push(Notice::Reset);
    }

    /// Follows the player, the clock and the holders.
    fn look(&mut self, notices: &mut Vec<Notice>) {
        let mut view = self.shared.view.lock();
        if let (Some(area), Some(centre)) = (self.wanted.area.as_mut().filter(|_| self.follows), self.peer.position()) {
            area.centre = centre;
            // Moved while half the margin is left, so that what comes into view is already known.
            if view.kept.area.is_none_or(|kept| {
                kept.radius <= area.radius || kept.centre.distance(centre) > area.radius * MARGIN / 2.0
            }) {
                view.kept.area =
                    Some(Circle { centre, radius: (area.radius * (1.0 + MARGIN)).clamp(f64::MIN_POSITIVE, f64::MAX) });
            }
        }
        view.review(&self.wanted, self.peer.session.now(), notices);
        let kept = view.kept.clone();
        let moved = std::mem::replace(&mut self.followed, kept.area) != kept.area;
        drop(view);
        self.taps.aim(&kept);
        let (changed, complete) = self.cover.update(&kept);
        if changed | self.shared.gap.swap(false, Ordering::Relaxed) {
            // A move of the area leaves the holders as they were, so one more look is enough.
            let unsettled = if moved { RECHECK / 2 } else { UNSETTLED };
            (self.next_comparison, self.unsettled_until) =
                (Instant::now(), self.unsettled_until.max(Instant::now() + unsettled));
        } else if !complete {
            self.unsettled_until = Instant::now() + UNSETTLED;
            self.next_comparison = self.next_comparison.min(Instant::now() + RECHECK);
        }
        self.shared.current.store(self.synced && complete && !*self.peer.cut_off.borrow(), Ordering::Relaxed);
    }

    fn comparison_is_due(&mut self) -> bool {
        let due = Instant::now() >= self.next_comparison;
        if due {
            // Until this one reports, unless something changes meanwhile.
            self.next_comparison = Instant::now() + ROUTINE;
        }
        due
    }
}
