//! The reasons for a sync: catching up, handing strays over, making room, and a fellow holder's turn.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::overlay_key;
use amphora_proto::{Shard, Space, Zone};
use tokio::time::Instant;

use super::{Matter, Plan, Progress, Rounds, add};
use crate::Part;
use crate::repair::sync::Aim;
use crate::shelf::Summary;

/// A node leaves to a keeper the copies that it has no room for this often, and this often while it is pressed.
const RELIEF: Duration = Duration::from_secs(10);
const URGENT_RELIEF: Duration = Duration::from_millis(500);
/// A node with more fellow holders than this gives several their turn at once.
const TURNS: usize = 32;

impl Rounds {
    /// Marks the shards that have caught up, and plans for the rest. Returns whether any is left.
    pub(super) fn plan_catching_up(&mut self, plan: &mut Plan) -> bool {
        let (peer, mut behind) = (&self.peer, false);
        let (own, session) = (peer.id(), &peer.session);
        if !peer.readiness.lock().may_catch_up() {
            return true;
        }
        let (key, is_keeper) = (overlay_key(own), peer.part == Part::Keeper);
        // With no ready holder to learn from, a slot is taken to be empty. A small island must not think so.
        let mainland = session.directory_is_up() || 2 * self.overlay.len() > session.holders();
        // One that was alone when it slept cannot know that it still is.
        let blind = self.overlay.len() <= 1 && !session.directory_is_up() && !peer.is_current();
        for (shard, holders) in self.duties.iter().filter(|(shard, _)| !peer.readiness.lock().covers(*shard)) {
            let (progress, in_group) =
                (self.progress.entry((*shard, false)).or_default(), shard.space.group().is_some());
            let need = peer.seats(*shard).map_or(usize::MAX, |seats| seats.need);
            let ready = progress.synced.values().filter(|ready| **ready).count();
            let nearby =
                if in_group { Vec::new() } else { self.overlay.near(if is_keeper { shard.zone.value } else { key }) };
            let sources = holders
                .iter()
                .map(|node| (*node, Aim::Both))
                .chain(nearby.iter().filter(|node| !holders.contains(node)).map(|node| (*node, Aim::Fetch)));
            let mut missing: Vec<_> =
                sources.filter(|(node, _)| *node != own && !progress.synced.contains_key(node)).collect();
            // Nor must a node to which a keeper has yet to give the slot.
            let awaits = || !is_keeper && peer.annals.lock().awaits_a_keeper(*shard, session.now());
            let is_owed = || peer.readiness.lock().is_owed(*shard);
            let may_be_empty = || mainland && !awaits() && !is_owed();
            let complete = missing.is_empty() && holders.len() >= need && (ready > 0 || in_group || may_be_empty());
            let is_unchecked = in_group && peer.repairs.returning.load(Relaxed);
            // A majority of ready holders has every finished safe write among them.
            if (ready >= need || complete) && !blind && !is_unchecked && !*peer.cut_off.borrow() {
                peer.readiness.lock().add(*shard);
                self.progress.remove(&(*shard, false));
                self.has_news |= !in_group;
                continue;
            }
            if missing.is_empty() {
                // Nobody could vouch for the shard. Asked again, one may.
                progress.synced.clear();
            }
            behind = true;
            // A keeper learns what was deleted only from another. And the headers of a player that has yet to catch up would each be checked with the keeper.
            if shard.space == if is_keeper { Space::Names } else { Space::Tiles }
                && missing.iter().any(|(node, _)| self.overlay.is_keeper(*node))
            {
                missing.retain(|(node, _)| self.overlay.is_keeper(*node));
            }
            missing.into_iter().for_each(|(node, aim)| add(plan, node, *shard, aim));
        }
        behind
    }

    /// The shards of which this node has entries but is no holder.
    fn strays(&self) -> Vec<(Shard, Summary)> {
        let own = |shard: &Shard| {
            self.ledger.as_ref().is_some_and(|ledger| {
                shard.space == Space::Group(ledger.group) && ledger.holders(shard.zone.value).contains(&self.peer.id())
            })
        };
        // Most of the time all that a space has lies in the zones that this node holds.
        let count = |shard: Shard| self.peer.shelf.summary(shard).count;
        let held = |space: Space| {
            let duties = self.duties.iter().map(|(shard, _)| *shard).filter(|shard| shard.space == space);
            duties.chain(self.stand_ins.iter().map(|zone| Shard { space, zone: *zone })).map(count).sum::<u64>()
        };
        let spaces =
            Space::OVERLAY.into_iter().filter(|space| count(Shard { space: *space, zone: Zone::ALL }) != held(*space));
        let zones = spaces.flat_map(|space| self.other_zones.iter().map(move |zone| Shard { space, zone: *zone }));
        let shards = zones.chain(self.peer.buckets().filter(|shard| !own(shard)));
        shards.map(|shard| (shard, self.peer.shelf.summary(shard))).filter(|(_, held)| held.count > 0).collect()
    }

    /// Drops the stray shards that all their holders have, and plans for the rest. Returns whether any is left.
    pub(super) async fn plan_handing_over(&mut self, plan: &mut Plan) -> bool {
        let strays = self.strays();
        self.progress.retain(|(shard, stray), _| !stray || strays.iter().any(|(other, _)| other == shard));
        let (world, mut left) = (self.peer.session.world(), false);
        // What a group that has gone left behind is refiled first.
        for (shard, held) in strays
            .into_iter()
            .filter(|(shard, _)| shard.space.group().is_none_or(|group| world.map.group(group).is_some()))
        {
            let progress = self.progress.entry((shard, true)).or_default();
            if progress.held != held {
                *progress = Progress { held, ..Progress::default() };
            }
            let Some(seats) = self.peer.seats(shard).filter(|seats| !seats.nodes.contains(&self.peer.id())) else {
                shard.space.group().into_iter().for_each(|group| self.peer.refetch_ledger(group));
                left = true;
                continue;
            };
            let must_have =
                |node: &&_| shard.space.group().is_some() || !self.overlay.stands_in(**node, shard.zone.value);
            let missing: Vec<_> =
                seats.nodes.iter().filter(must_have).filter(|node| progress.synced.get(*node) != Some(&true)).collect();
            // One that is resting will be back for its seats, and would have to fetch them again.
            if missing.is_empty() && self.peer.room.stance.borrow().resting {
                continue;
            }
            if missing.is_empty()
                && seats.nodes.len() >= seats.need.max(1)
                && self.peer.drop_shard(shard, held).await.is_ok()
            {
                continue;
            }
            left = true;
            missing.into_iter().for_each(|node| add(plan, *node, shard, Aim::Stray));
        }
        left
    }

    /// Plans to leave to a keeper what this node only stands in for and, if it is pressed for room, its strays.
    pub(super) fn plan_relief(&mut self, plan: &mut Plan) {
        let is_pressed = self.peer.room.is_pressed(self.peer.shelf.bytes()) && self.peer.part != Part::Keeper;
        if self.overlay.keeper_seats() == 0 || self.relieved.elapsed() < if is_pressed { URGENT_RELIEF } else { RELIEF }
        {
            return;
        }
        self.relieved = Instant::now();
        for zone in self.stand_ins.iter().chain(self.other_zones.iter().filter(|_| is_pressed)) {
            let shards = Space::OVERLAY.map(|space| Shard { space, zone: *zone });
            for shard in shards.into_iter().filter(|shard| self.peer.shelf.summary(*shard).count > 0) {
                self.peer.annals.lock().give_up(shard);
                self.overlay
                    .holders(zone.value)
                    .first()
                    .into_iter()
                    .for_each(|keeper| add(plan, *keeper, shard, Aim::Relieve));
            }
        }
    }

    /// Plans a full comparison with the fellow holder that has waited longest for one.
    pub(super) fn plan_turn(&mut self, plan: &mut Plan) {
        let fellows: HashSet<_> = self.duties.iter().flat_map(|(_, holders)| holders).copied().collect();
        let is_free = |node: &_| *node != self.peer.id() && !self.busy.contains(&(*node, Matter::Names));
        let mut due: Vec<_> = fellows.iter().copied().filter(is_free).collect();
        due.sort_by_key(|node| self.last_turn.get(node));
        for node in due.into_iter().take(fellows.len().div_ceil(TURNS)) {
            self.last_turn.insert(node, Instant::now());
            let shared = self
                .duties
                .iter()
                .filter(|(shard, holders)| holders.contains(&node) && self.peer.readiness.lock().covers(*shard));
            shared.for_each(|(shard, _)| add(plan, node, *shard, Aim::Turn));
        }
    }
}
