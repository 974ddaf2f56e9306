//! Parting with copies: the strays that others hold now, and those that this node has no room for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Latest, Session};
use amphora_proto::{NodeId, Shard, Space, Zone};
use derive_new::new;
use tokio::time::Instant;

use super::duties::Duties;
use super::plan::{Plan, plan_sync};
use super::verdicts::HandOver;
use crate::repair::sync::Aim;
use crate::seats::{Ledgers, Part, Seating};
use crate::shelf::{Chronicler, Room, Shelf, Summary};

/// A node leaves to a keeper the copies that it has no room for this often, and this often while it is pressed.
const RELIEF: Duration = Duration::from_secs(10);
const URGENT_RELIEF: Duration = Duration::from_millis(500);

/// A shard that is being handed over.
#[derive(Default)]
struct Stray {
    /// What it held when the hand-over began.
    held: Summary,
    /// The nodes that it has been synced with, and whether each had caught up.
    synced: HashMap<NodeId, bool>,
}

/// Knows which holders each stray has been given to.
#[derive(new)]
pub(super) struct HandingOver {
    session: Arc<Session>,
    part: Part,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    ledgers: Arc<Ledgers>,
    seating: Arc<Seating>,
    #[new(default)]
    progress: HashMap<Shard, Stray>,
    /// When it last left copies to a keeper.
    #[new(value = "Instant::now()")]
    relieved: Instant,
}

impl HandingOver {
    pub(super) fn start_again(&mut self) {
        self.progress.clear();
    }

    pub(super) fn follow(&mut self, duties: &Duties) {
        duties.shards().for_each(|duty| _ = self.progress.remove(&duty));
    }

    /// Notes a sync of a shard that `held` this much before. Returns whether that is what is being handed over.
    pub(super) fn note(&mut self, shard: Shard, held: Summary, node: NodeId, ready: bool) -> bool {
        let stray = self.progress.get_mut(&shard).filter(|stray| stray.held == held);
        stray.map(|stray| stray.synced.insert(node, ready)).is_some()
    }

    /// The shards of which this node has entries but is no holder.
    fn strays(&self, duties: &Duties) -> Vec<(Shard, Summary)> {
        let own = |shard: &Shard| {
            duties.ledger.as_ref().is_some_and(|ledger| {
                shard.space == Space::Group(ledger.group)
                    && ledger.holders(shard.zone.value).contains(&self.session.id())
            })
        };
        // Most of the time all that a space has lies in the zones that this node holds.
        let count = |shard: Shard| self.shelf.summary(shard).count;
        let held = |space: Space| {
            let held = duties.shards().filter(|shard| shard.space == space);
            held.chain(duties.stand_ins.iter().map(|zone| Shard { space, zone: *zone })).map(count).sum::<u64>()
        };
        let spaces =
            Space::OVERLAY.into_iter().filter(|space| count(Shard { space: *space, zone: Zone::ALL }) != held(*space));
        let zones = spaces.flat_map(|space| duties.other_zones.iter().map(move |zone| Shard { space, zone: *zone }));
        let shards = zones.chain(self.shelf.buckets().filter(|shard| !own(shard)));
        shards.map(|shard| (shard, self.shelf.summary(shard))).filter(|(_, held)| held.count > 0).collect()
    }

    /// Drops the stray shards that all their holders have, and plans for the rest. Returns whether any is left.
    pub(super) async fn plan(&mut self, duties: &Duties, plan: &mut Plan) -> bool {
        let mut strays = self.strays(duties);
        self.progress.retain(|shard, _| strays.iter().any(|(other, _)| other == shard));
        // What a group that has gone left behind is refiled first.
        let world = self.session.world();
        strays.retain(|(shard, _)| shard.space.group().is_none_or(|group| world.map.group(group).is_some()));
        let mut left = false;
        for (shard, held) in strays {
            let stray = self.progress.entry(shard).or_default();
            if stray.held != held {
                *stray = Stray { held, ..Stray::default() };
            }
            let Some(seats) = self.seating.seats(shard).filter(|seats| !seats.nodes.contains(&self.session.id()))
            else {
                shard.space.group().into_iter().for_each(|group| self.ledgers.refetch(group));
                left = true;
                continue;
            };
            let stands_in = |node| shard.space.group().is_none() && duties.overlay.stands_in(node, shard.zone.value);
            let is_served = |node| stands_in(node) || stray.synced.get(&node) == Some(&true);
            let is_resting = self.room.stance.latest().resting;
            left |= match HandOver::decide(&seats, is_served, is_resting) {
                HandOver::Send(nodes) => {
                    nodes.into_iter().for_each(|node| plan_sync(plan, node, shard, Aim::Stray));
                    true
                }
                HandOver::Wait => true,
                HandOver::Keep => false,
                HandOver::Drop => self.chronicler.drop_shard(shard, held).await.is_err(),
            };
        }
        left
    }

    /// Plans to leave to a keeper what this node only stands in for and, if it is pressed for room, its strays.
    pub(super) fn plan_relief(&mut self, duties: &Duties, plan: &mut Plan) {
        let is_pressed = self.room.is_pressed(self.shelf.bytes()) && self.part != Part::Keeper;
        if duties.overlay.keeper_seats() == 0
            || self.relieved.elapsed() < if is_pressed { URGENT_RELIEF } else { RELIEF }
        {
            return;
        }
        self.relieved = Instant::now();
        for zone in duties.stand_ins.iter().chain(duties.other_zones.iter().filter(|_| is_pressed)) {
            let shards = Space::OVERLAY.map(|space| Shard { space, zone: *zone });
            for shard in shards.into_iter().filter(|shard| self.shelf.summary(*shard).count > 0) {
                self.chronicler.annals().give_up(shard);
                duties
                    .overlay
                    .holders(zone.value)
                    .first()
                    .into_iter()
                    .for_each(|keeper| plan_sync(plan, *keeper, shard, Aim::Relieve));
            }
        }
    }
}
