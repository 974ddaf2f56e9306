//! The three reasons for a sync: catching up, handing strays over, and a fellow holder's turn.

use amphora_net::overlay_key;
use amphora_proto::{Shard, Space, Zone};
use tokio::time::Instant;

use super::{Plan, Progress, Rounds, add};
use crate::repair::sync::Aim;
use crate::shelf::Summary;

impl Rounds {
    /// Marks the shards that have caught up, and plans for the rest. Returns whether any is left.
    pub(super) fn plan_catching_up(&mut self, plan: &mut Plan) -> bool {
        let (peer, mut behind) = (&self.peer, false);
        let (own, session) = (peer.id(), &peer.session);
        // When many join at once, a slot's former holders are these rather than its present ones.
        let nearby = self.overlay.closest_players(overlay_key(own), 2 * session.world().settings.replicas);
        // With no ready holder to learn from, a slot is taken to be empty. A small island must not think so.
        let mainland = session.directory_is_up() || 2 * self.overlay.len() > session.holders();
        // One that was alone when it slept cannot know that it still is.
        let blind = self.overlay.len() <= 1 && !session.directory_is_up() && !peer.is_current();
        for (shard, holders) in self.duties.iter().filter(|(shard, _)| !peer.readiness.lock().covers(*shard)) {
            let (progress, in_group) =
                (self.progress.entry((*shard, false)).or_default(), shard.space.group().is_some());
            let need = peer.seats(*shard).map_or(usize::MAX, |seats| seats.need);
            let ready = progress.synced.values().filter(|ready| **ready).count();
            let sources = holders.iter().map(|node| (*node, Aim::Both)).chain(
                nearby.iter().filter(|node| !in_group && !holders.contains(node)).map(|node| (*node, Aim::Fetch)),
            );
            let missing: Vec<_> =
                sources.filter(|(node, _)| *node != own && !progress.synced.contains_key(node)).collect();
            let complete = missing.is_empty() && holders.len() >= need && (ready > 0 || in_group || mainland);
            // A majority of ready holders has every finished safe write among them.
            if (ready >= need || complete) && !blind && !*peer.cut_off.borrow() {
                peer.readiness.lock().add(*shard);
                self.progress.remove(&(*shard, false));

                continue;
            }
            if missing.is_empty() {
                // Nobody could vouch for the shard. Asked again, one may.
                progress.synced.clear();
            }
            behind = true;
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
            self.duties.iter().filter(|(shard, _)| shard.space == space).map(|(shard, _)| count(*shard)).sum::<u64>()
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
            let missing: Vec<_> = seats.nodes.iter().filter(|node| progress.synced.get(*node) != Some(&true)).collect();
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

    /// Plans a full comparison with the fellow holder that has waited longest for one.
    pub(super) fn plan_turn(&mut self, plan: &mut Plan) {
        let fellows = self
            .duties
            .iter()
            .flat_map(|(_, holders)| holders)
            .filter(|node| **node != self.peer.id() && !self.busy.contains(&(**node, false)));
        let Some(node) = fellows.min_by_key(|node| self.last_turn.get(*node)).copied() else { return };
        self.last_turn.insert(node, Instant::now());

        let shared = self
            .duties
            .iter()
            .filter(|(shard, holders)| holders.contains(&node) && self.peer.readiness.lock().covers(*shard));
        shared.for_each(|(shard, _)| add(plan, node, *shard, Aim::Both));
    }
}
