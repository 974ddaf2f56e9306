//! One watch, from its start until the game drops it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Circle, Filter, Name, Result, World};
use derive_new::new;
use futures::future::{Fuse, FusedFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, sleep_until};

use super::cover::{Cover, Surroundings};
use super::rate::Rate;
use super::snapshot::Snapshots;
use super::taps::{Tapper, Taps};
use crate::feeds::{Heard, Notice, SharedView, View, Views};
use crate::seats::{Standing, Whereabouts};

/// Notices that wait for the game.
const NOTICES: usize = 256;
const FETCHES: usize = 64;
const TICK: Duration = Duration::from_millis(100);
/// After the holders change, writes may go astray for a while, so the view is compared this often for this long.
const RECHECK: Duration = Duration::from_millis(700);
const UNSETTLED: Duration = Duration::from_millis(2000);
/// And this often otherwise, against holders that withhold.
const ROUTINE: Duration = Duration::from_secs(10);
/// An area that follows the player is watched this much wider, so that it is seldom moved.
const MARGIN: f64 = 0.5;

/// Starts watches.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub struct Watcher {
    session: Arc<Session>,
    whereabouts: Arc<Whereabouts>,
    standing: Arc<Standing>,
    views: Arc<Views>,
    snapshots: Arc<Snapshots>,
    surroundings: Arc<Surroundings>,
    tapper: Arc<Tapper>,
}

impl Watcher {
    /// Starts a watch, which ends when the receiver is dropped. It tells of each name at most once in `period`.
    pub fn watch(self: &Arc<Self>, wanted: Filter, follows: bool, period: Duration) -> Result<mpsc::Receiver<Notice>> {
        let (shared, heard) = self.views.open(wanted.clone(), period, self.standing.pauses())?;
        let ((notices, receiver), now) = (mpsc::channel(NOTICES), Instant::now());
        let watch = Watch {
            watcher: self.clone(),
            cover: Cover::new(self.surroundings.clone(), shared.clone()),
            taps: Taps::new(self.tapper.clone(), shared.clone(), wanted.clone()),
            rate: Rate::new(period),
            shared,
            notices: notices.clone(),
            wanted,
            follows,
            followed: None,
            synced: false,
            lineage: summary(&self.session.world()),
            unsettled_until: now,
            next_comparison: now,
        };
        self.session.tasks().spawn(async move {
            tokio::select! { () = watch.run(heard) => {}, () = notices.closed() => {} }
        });
        Ok(receiver)
    }
}

struct Watch {
    watcher: Arc<Watcher>,
    shared: Arc<SharedView>,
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
    /// The reign, the number of restores and the last erasure against which the view was last checked.
    lineage: (u64, usize, u64),
    unsettled_until: Instant,
    next_comparison: Instant,
}

fn summary(world: &World) -> (u64, usize, u64) {
    (world.lineage.reign(), world.lineage.restores(), world.erasures.last)
}

impl Watch {
    async fn run(mut self, mut inbox: mpsc::Receiver<Heard>) {
        let (mut tick, mut moves) = (tokio::time::interval(TICK), self.watcher.whereabouts.moves());
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut fetches, mut comparison) = (FuturesUnordered::new(), Fuse::terminated());
        loop {
            let mut notices = Vec::new();
            tokio::select! {
                Some(heard) = inbox.recv() => if let Some(name) = self.hear(heard, &mut notices) {
                    if fetches.len() < FETCHES { fetches.push(self.watcher.snapshots.clone().fetch(name)) } else { self.shared.gap.store(true, Ordering::Relaxed) }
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
                        comparison = self.watcher.snapshots.clone().compare(self.shared.clone(), !self.synced).boxed().fuse();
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
        let (mut view, now) = (self.shared.view.lock(), self.watcher.session.now());
        let (world, own) = (self.watcher.session.world(), self.watcher.session.certificate());
        match heard {
            Heard::Record(record) if world.has_undone(&record) || !world.shows(record.name(), &own) => {}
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
        let (world, shared) = (self.watcher.session.world(), &self.shared);
        let checked = std::mem::replace(&mut self.lineage, summary(&world));
        let undone = checked != self.lineage && (checked.1 != self.lineage.1 || shared.view.lock().has_undone(&world));
        let paused = shared.pauses.load(Ordering::Relaxed) != self.watcher.standing.pauses();
        shared.overflowed.swap(false, Ordering::Relaxed)
            || undone
            || paused
            || (self.synced && self.watcher.standing.was_cut_off())
    }

    fn reset(&mut self, notices: &mut Vec<Notice>) {
        self.shared.current.store(false, Ordering::Relaxed);
        self.shared.pauses.store(self.watcher.standing.pauses(), Ordering::Relaxed);
        *self.shared.view.lock() = View::new(self.wanted.clone());
        (self.synced, self.next_comparison) = (false, Instant::now());
        notices.push(Notice::Reset);
    }

    /// Follows the player, the clock and the holders.
    fn look(&mut self, notices: &mut Vec<Notice>) {
        let mut view = self.shared.view.lock();
        if let (Some(area), Some(centre)) =
            (self.wanted.area.as_mut().filter(|_| self.follows), self.watcher.whereabouts.position())
        {
            area.centre = centre;
            // Moved while half the margin is left, so that what comes into view is already known.
            if view.kept.area.is_none_or(|kept| {
                kept.radius <= area.radius || kept.centre.distance(centre) > area.radius * MARGIN / 2.0
            }) {
                view.kept.area =
                    Some(Circle { centre, radius: (area.radius * (1.0 + MARGIN)).clamp(f64::MIN_POSITIVE, f64::MAX) });
            }
        }
        view.review(&self.wanted, self.watcher.session.now(), notices);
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
        self.shared.current.store(self.synced && complete && !self.watcher.standing.was_cut_off(), Ordering::Relaxed);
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
