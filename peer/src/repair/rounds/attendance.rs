//! Writing the annals, once a second and whenever the node's standing changes.

use std::sync::atomic::Ordering::Relaxed;

use amphora_proto::{NodeId, Shard, Space, WorldTime, Zone};
use tokio::time::Instant;

use super::{Rounds, TURN};
use crate::Part;
use crate::annals::{Presence, coalesce};

fn names(zone: Zone) -> Shard {
    Shard { space: Space::Names, zone }
}

impl Rounds {
    pub(super) async fn attend(&mut self) {
        let (peer, pauses) = (self.peer.clone(), self.peer.vigil.pauses());
        let has_slept = self.attended.is_some_and(|(_, before)| before != pauses) || !peer.is_alert();
        if !std::mem::take(&mut self.has_news) && !has_slept && self.attended.is_some_and(|(at, _)| at.elapsed() < TURN)
        {
            return;
        }
        let is_first = self.attended.replace((Instant::now(), pauses)).is_none();
        let (world, now) = (peer.session.world(), peer.session.now());
        let is_back = is_first || has_slept || peer.session.directory_is_up();
        if is_back && peer.annals.lock().has_long_been_away(world.settings.forget_after, now) {
            // One that was beyond a partition with others has been ready all along.
            if !is_first && !has_slept {
                peer.readiness.lock().clear();
                self.survey();
            }
            peer.repairs.returning.store(true, Relaxed);
            peer.repairs.returned.notify_one();
        }
        if has_slept {
            peer.annals.lock().pause(peer.shelf.newest());
        } else if peer.session.directory_is_up() {
            let (presence, in_step) = (self.presence(), self.in_step_until(now));
            let mut annals = peer.annals.lock();
            // A keeper that is away may hold what has been deleted, and will take no player's word for that.
            if peer.part == Part::Keeper || presence.keeper_in_reach || !annals.expects_a_keeper(now) {
                annals.note_in_step(in_step);
            }
            annals.attend(presence, now);
        } else {
            peer.annals.lock().part();
            peer.readiness.lock().retain_shown(std::iter::empty());
        }
        let _ = peer.save_annals(false).await;
    }

    fn presence(&self) -> Presence {
        let mut readiness = self.peer.readiness.lock();
        let duties = self.duties.iter().filter(|(shard, _)| shard.space == Space::Names);
        let ready: Vec<_> = duties.clone().filter(|(shard, _)| readiness.covers(*shard)).collect();
        let seats: Vec<_> = duties.map(|(shard, _)| *shard).chain(self.stand_ins.iter().copied().map(names)).collect();
        // There is nothing to show, or nobody to show it to.
        let empty = seats.iter().copied().filter(|shard| self.peer.shelf.summary(*shard).count == 0);
        let (alone, era) =
            (ready.iter().filter(|(_, holders)| holders.len() == 1).map(|(shard, _)| *shard), readiness.era);
        empty.chain(alone).for_each(|shard| readiness.note_shown(shard, era));
        readiness.retain_shown(seats.iter().copied());
        // A keeper that is nearly full may have turned down what players have.
        let is_complete = self.peer.part != Part::Keeper || !self.peer.room.is_pressed(self.peer.shelf.bytes());
        let zones = ready.iter().map(|(shard, _)| shard.zone).filter(|_| is_complete);
        let is_whole =
            |zone: &Zone| Space::OVERLAY.into_iter().all(|space| readiness.covers(Shard { space, zone: *zone }));
        Presence {
            ready: coalesce(zones.clone()),
            whole: coalesce(zones.filter(is_whole)),
            shown: coalesce(seats.into_iter().filter(|shard| readiness.has_shown(*shard)).map(|shard| shard.zone)),
            keeper_in_reach: self.overlay.keeper_seats() > 0,
        }
    }

    /// The time up to which every fellow holder of names has been compared with.
    fn in_step_until(&self, now: WorldTime) -> WorldTime {
        let readiness = self.peer.readiness.lock();
        let ready = self.duties.iter().filter(|(shard, _)| shard.space == Space::Names && readiness.covers(*shard));
        let since = |node: &NodeId| {
            if *node == self.peer.id() { now } else { self.in_step.get(node).copied().unwrap_or_default() }
        };
        ready.flat_map(|(_, holders)| holders).map(since).min().unwrap_or_default()
    }
}
