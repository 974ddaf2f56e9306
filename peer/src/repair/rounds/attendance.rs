//! Writing the annals, once a second and whenever the node's standing changes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{NodeId, Shard, Space, WorldTime, Zone};
use derive_new::new;
use tokio::time::Instant;

use super::duties::Duties;
use crate::repair::returning::Returning;
use crate::seats::{Part, Standing};
use crate::shelf::{Chronicler, Posture, Room, Shelf, coalesce};

const PERIOD: Duration = Duration::from_secs(1);

fn names(zone: Zone) -> Shard {
    Shard { space: Space::Names, zone }
}

/// Enters the node's posture in its annals.
#[derive(new)]
pub(super) struct Attendance {
    session: Arc<Session>,
    part: Part,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    standing: Arc<Standing>,
    returning: Arc<Returning>,
    /// When the annals were last written, and the node's pauses by then.
    #[new(default)]
    attended: Option<(Instant, u64)>,
    /// Whether its standing has changed since.
    #[new(default)]
    has_news: bool,
    /// When the last turn began that settled all the names shared with each node.
    #[new(default)]
    in_step: HashMap<NodeId, WorldTime>,
}

impl Attendance {
    /// Notes that the node's standing has changed.
    pub(super) fn note_news(&mut self) {
        self.has_news = true;
    }

    pub(super) fn follow(&mut self, duties: &Duties, fellows: &HashSet<NodeId>) {
        duties.stand_ins.iter().for_each(|zone| self.chronicler.annals().give_up(names(*zone)));
        self.in_step.retain(|node, _| fellows.contains(node));
        self.note_news();
    }

    /// Notes a turn that `began` then, and settled all the names that this node shares with another.
    pub(super) fn note_in_step(&mut self, node: NodeId, began: WorldTime) {
        self.in_step.insert(node, began);
    }

    /// Writes the annals, if that is due.
    pub(super) async fn attend(&mut self, duties: &Duties) {
        let pauses = self.standing.pauses();
        let has_slept = self.attended.is_some_and(|(_, before)| before != pauses) || !self.standing.is_alert();
        let is_recent = self.attended.is_some_and(|(at, _)| at.elapsed() < PERIOD);
        if !std::mem::take(&mut self.has_news) && !has_slept && is_recent {
            return;
        }
        let is_first = self.attended.replace((Instant::now(), pauses)).is_none();
        let (forget_after, now) = (self.session.world().settings.forget_after, self.session.now());
        let is_back = is_first || has_slept || self.session.directory_is_up();
        if is_back && self.chronicler.annals().has_long_been_away(forget_after, now) {
            // One that was beyond a partition with others has been ready all along.
            if !is_first && !has_slept {
                self.standing.readiness().clear();
            }
            self.returning.begin();
        }
        if has_slept {
            self.chronicler.annals().pause(self.shelf.newest());
        } else if self.session.directory_is_up() {
            let (posture, in_step) = (self.posture(duties), self.in_step_until(duties, now));
            let mut annals = self.chronicler.annals();
            // A keeper that is away may hold what has been deleted, and will take no player's word for that.
            if self.part == Part::Keeper || !posture.keepers_in_reach.is_empty() || !annals.expects_a_keeper(now) {
                annals.note_in_step(in_step);
            }
            annals.attend(posture, now);
        } else {
            self.chronicler.annals().part();
            self.standing.readiness().retain_shown(std::iter::empty());
        }
        let _ = self.chronicler.save(false).await;
    }

    fn posture(&self, duties: &Duties) -> Posture {
        let mut readiness = self.standing.readiness();
        let held = duties.held.iter().filter(|(shard, _)| shard.space == Space::Names);
        let ready: Vec<_> = held.clone().filter(|(shard, _)| readiness.covers(*shard)).collect();
        let is_sound_keeper = self.part == Part::Keeper && !ready.is_empty() && ready.len() == held.clone().count();
        let seats: Vec<_> = held.map(|(shard, _)| *shard).chain(duties.stand_ins.iter().copied().map(names)).collect();
        // There is nothing to show, or nobody to show it to.
        let empty = seats.iter().copied().filter(|shard| self.shelf.summary(*shard).count == 0);
        let (alone, era) =
            (ready.iter().filter(|(_, holders)| holders.len() == 1).map(|(shard, _)| *shard), readiness.era);
        empty.chain(alone).for_each(|shard| readiness.note_shown(shard, era));
        readiness.retain_shown(seats.iter().copied());
        // A keeper that is nearly full may have turned down what players have, and writes pass a failing store by.
        let is_pressed = self.part == Part::Keeper && self.room.is_pressed(self.shelf.bytes());
        let is_complete = !is_pressed && !self.shelf.is_failing();
        let zones = ready.iter().map(|(shard, _)| shard.zone).filter(|_| is_complete);
        let is_whole =
            |zone: &Zone| Space::OVERLAY.into_iter().all(|space| readiness.covers(Shard { space, zone: *zone }));
        Posture {
            ready: coalesce(zones.clone()),
            whole: coalesce(zones.filter(is_whole)),
            shown: coalesce(seats.into_iter().filter(|shard| readiness.has_shown(*shard)).map(|shard| shard.zone)),
            keepers_in_reach: duties.overlay.keepers(),
            is_sound_keeper,
        }
    }

    /// The time up to which every fellow holder of names has been compared with.
    fn in_step_until(&self, duties: &Duties, now: WorldTime) -> WorldTime {
        let readiness = self.standing.readiness();
        let ready = duties.held.iter().filter(|(shard, _)| shard.space == Space::Names && readiness.covers(*shard));
        let since = |node: &NodeId| {
            if *node == self.session.id() { now } else { self.in_step.get(node).copied().unwrap_or_default() }
        };
        ready.flat_map(|(_, holders)| holders).map(since).min().unwrap_or_default()
    }
}
