//! Catching up on the shards that a node has been given.

use std::collections::HashMap;
use std::sync::Arc;

use amphora_net::{Session, overlay_key};
use amphora_proto::{NodeId, Shard, Space};
use derive_new::new;

use super::duties::Duties;
use super::plan::{Plan, plan_sync};
use super::verdicts::Evidence;
use crate::repair::returning::Returning;
use crate::repair::sync::Aim;
use crate::seats::{Overlay, Part, Seating, Standing};
use crate::shelf::Chronicler;

/// The nodes that a shard has been synced with, and whether each had caught up.
type Synced = HashMap<NodeId, bool>;

/// Knows with whom each shard that is behind has been synced.
#[derive(new)]
pub(super) struct CatchingUp {
    session: Arc<Session>,
    part: Part,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    returning: Arc<Returning>,
    #[new(default)]
    progress: HashMap<Shard, Synced>,
}

/// What a look at the duties has found.
#[derive(Default)]
pub(super) struct Finding {
    pub(super) is_behind: bool,
    /// Whether the node has just caught up on some of the overlay.
    pub(super) has_gained: bool,
}

impl CatchingUp {
    pub(super) fn start_again(&mut self) {
        self.progress.clear();
    }

    /// Each join nearby cuts a zone up. What was done for the whole holds for its parts.
    pub(super) fn follow(&mut self, duties: &Duties) {
        let done = |duty: Shard| {
            let whole = self.progress.iter().find(|(whole, _)| whole.contains(duty));
            whole.map(|(_, synced)| (duty, synced.clone()))
        };
        self.progress = duties.shards().filter_map(done).collect();
    }

    /// Notes a sync of a shard. Returns whether any part of it was being caught up on.
    pub(super) fn note(&mut self, shard: Shard, node: NodeId, ready: bool) -> bool {
        let parts = self.progress.iter_mut().filter(|(part, _)| shard.contains(**part));
        parts.map(|(_, synced)| synced.insert(node, ready)).count() > 0
    }

    /// Marks the shards that have caught up, and plans for the rest.
    pub(super) fn plan(&mut self, duties: &Duties, plan: &mut Plan) -> Finding {
        let mut finding = Finding { is_behind: !self.standing.readiness().may_catch_up(), has_gained: false };
        if finding.is_behind {
            return finding;
        }
        for (shard, holders) in &duties.held {
            if self.standing.readiness().covers(*shard) {
                continue;
            }
            let mut synced = self.progress.remove(shard).unwrap_or_default();
            let mut missing = self.sources(&duties.overlay, *shard, holders);
            missing.retain(|(node, _)| *node != self.session.id() && !synced.contains_key(node));
            let evidence = Evidence {
                holders: holders.len(),
                need: self.seating.seats(*shard).map_or(usize::MAX, |seats| seats.need),
                ready: synced.values().filter(|ready| **ready).count(),
                missing: missing.len(),
                in_group: shard.space.group().is_some(),
            };
            if evidence.suffices(|| self.may_be_empty(&duties.overlay, *shard))
                && self.may_judge(&duties.overlay, *shard)
            {
                self.standing.readiness().add(*shard);
                finding.has_gained |= !evidence.in_group;
                continue;
            }
            if missing.is_empty() {
                // Nobody could vouch for the shard. Asked again, one may.
                synced.clear();
            }
            self.progress.insert(*shard, synced);
            finding.is_behind = true;
            let is_keeper = |(node, _): &(NodeId, Aim)| duties.overlay.is_keeper(*node);
            if self.takes_from_keepers_first(*shard) && missing.iter().any(is_keeper) {
                missing.retain(is_keeper);
            }
            missing.into_iter().for_each(|(node, aim)| plan_sync(plan, node, *shard, aim));
        }
        finding
    }

    /// The shard's holders, and those that may lately have been.
    fn sources(&self, overlay: &Overlay, shard: Shard, holders: &[NodeId]) -> Vec<(NodeId, Aim)> {
        let key = if self.part == Part::Keeper { shard.zone.value } else { overlay_key(self.session.id()) };
        let nearby = if shard.space.group().is_some() { Vec::new() } else { overlay.near(key) };
        let former = nearby.into_iter().filter(|node| !holders.contains(node)).map(|node| (node, Aim::Fetch));
        holders.iter().map(|node| (*node, Aim::Both)).chain(former).collect()
    }

    /// With no ready holder to learn from, a slot is taken to be empty. A small island must not think so, nor must a
    /// node to which a keeper has yet to give the slot, nor a keeper that another has gone on without.
    fn may_be_empty(&self, overlay: &Overlay, shard: Shard) -> bool {
        let is_mainland = self.session.directory_is_up() || 2 * overlay.len() > self.session.holders();
        let awaits_a_keeper = match self.part {
            Part::Keeper => {
                self.chronicler.annals().is_outdated(shard.zone.value, &overlay.keepers(), self.session.now())
            }
            _ => self.chronicler.annals().awaits_a_keeper(shard, self.session.now()),
        };
        is_mainland && !awaits_a_keeper && !self.standing.readiness().is_owed(shard)
    }

    /// Whether what this node has seen of the others can be trusted at all.
    fn may_judge(&self, overlay: &Overlay, shard: Shard) -> bool {
        // One that was alone when it slept cannot know that it still is.
        let is_blind = overlay.len() <= 1 && !self.session.directory_is_up() && !self.standing.is_current();
        let is_unchecked = shard.space.group().is_some() && self.returning.is_unchecked();
        !is_blind && !is_unchecked && !self.standing.was_cut_off()
    }

    /// A keeper learns what was deleted only from another. And the headers of a player that has yet to catch up would each be checked with the keeper.
    fn takes_from_keepers_first(&self, shard: Shard) -> bool {
        shard.space == if self.part == Part::Keeper { Space::Names } else { Space::Tiles }
    }
}
