//! What a node gives to others, and what it does when that runs out: its space, and what it may download.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use amphora_net::Uplink;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::intake::Intake;

/// How a node takes part in holding.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Stance {
    /// It has room only for the slots that share this many leading bits with its key.
    pub(crate) depth: u8,
    /// It has downloaded all that it may, and leaves its seats to others for a while.
    pub(crate) resting: bool,
}

/// The marks in a node's space, in eighths:
///
/// | Mark | What happens there |
/// | --- | --- |
/// | 4 | It takes more of the overlay's slots if they would stay under this |
/// | 5 | It yields slots that would pass this |
/// | 6 | It stops filling in its group's copies. Shedding goes back to this |
/// | 7 | It sheds what others have: copies that it only stands in for, then its group's |
///
/// One copy may be larger than the gaps between those. So space that is reserved for one counts toward the last two.
pub(crate) struct Room {
    pub(crate) capacity: u64,
    intake: Mutex<Intake>,
    /// Where its download limit is set; none for a keeper.
    uplink: Option<Uplink>,
    pub(crate) stance: watch::Sender<Stance>,
    /// Whether it has been offered more than fits, and whether it has had to refuse a write for that.
    strained: AtomicBool,
    overrun: AtomicBool,
    /// The largest copy that it has had a seat and no room for, and the space that is kept free for such a one.
    declined: AtomicU64,
    reserved: AtomicU64,
    stirred: Notify,
    /// The most that it has held.
    peak: AtomicU64,
}

impl Room {
    pub(crate) fn new(capacity: u64, uplink: Option<Uplink>) -> Self {
        let intake = Mutex::new(Intake::new(Instant::now()));
        Self {
            capacity,
            intake,
            uplink,
            stance: watch::Sender::default(),
            strained: false.into(),
            overrun: false.into(),
            declined: AtomicU64::new(0),
            reserved: AtomicU64::new(0),
            stirred: Notify::new(),
            peak: AtomicU64::new(0),
        }
    }

    pub(crate) fn mark(&self, eighths: u64) -> u64 {
        self.capacity / 8 * eighths
    }

    /// Whether a node that holds `bytes` takes no more copies than are written to it.
    pub(crate) fn is_crowded(&self, bytes: u64) -> bool {
        bytes + self.reserved() >= self.mark(6) || !self.may_download()
    }

    pub(crate) fn is_pressed(&self, bytes: u64) -> bool {
        bytes + self.reserved() > self.mark(7)
    }

    pub(crate) fn reserved(&self) -> u64 {
        self.reserved.load(Relaxed)
    }

    /// Keeps this much free, in place of what it kept before.
    pub(crate) fn reserve(&self, bytes: u64) {
        self.reserved.store(bytes, Relaxed);
    }

    /// Whether it may download what it could do without. The rest of the limit is kept for the writes that it is sent.
    pub(crate) fn may_download(&self) -> bool {
        self.download_limit().is_none_or(|limit| self.downloaded() < limit / 4 * 3)
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.download_limit().is_some_and(|limit| self.downloaded() >= limit)
    }

    pub(crate) fn note_download(&self, bytes: usize) {
        self.intake.lock().note(bytes as u64, Instant::now());
    }

    /// In the last hour.
    pub(crate) fn downloaded(&self) -> u64 {
        self.intake.lock().total(Instant::now())
    }

    pub(crate) fn download_limit(&self) -> Option<u64> {
        self.uplink.as_ref()?.download_limit()
    }

    pub(crate) fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    /// Notes that the node holds this much.
    pub(crate) fn note_held(&self, bytes: u64) {
        self.peak.fetch_max(bytes, Relaxed);
        if bytes > self.mark(5) {
            self.stirred.notify_one();
        }
    }

    /// Notes that the overlay's slots in which it has a seat come to this much.
    pub(crate) fn note_owed(&self, bytes: u64) {
        if bytes > self.mark(5) {
            self.strained.store(true, Relaxed);
            self.stirred.notify_one();
        }
    }

    /// Whether it has been offered more than fits since this was last asked.
    pub(crate) fn take_strain(&self) -> bool {
        self.strained.swap(false, Relaxed)
    }

    /// Notes that it has left to a keeper a copy of this weight, for which it has a seat.
    pub(crate) fn note_declined(&self, weight: u64) {
        self.declined.fetch_max(weight, Relaxed);
        self.stirred.notify_one();
    }

    /// The largest of those since this was last asked, or 0.
    pub(crate) fn take_declined(&self) -> u64 {
        self.declined.swap(0, Relaxed)
    }

    /// Whether it has refused a write since this was last asked.
    pub(crate) fn take_overrun(&self) -> bool {
        self.overrun.swap(false, Relaxed)
    }

    /// Returns when the node's reach is worth another look.
    pub(crate) async fn stirred(&self) {
        self.stirred.notified().await;
    }

    /// Notes that it has refused a write in a slot that another could take.
    pub(crate) fn note_overrun(&self) {
        self.overrun.store(true, Relaxed);
        self.stirred.notify_one();
    }
}
