//! What the leader has lately heard from super-peers and keepers. None of it goes through the
//! log; a new leader hears it all again within a second or two.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use amphora_proto::{Contact, Group, GroupId, NodeId, World};

/// A super-peer that has been silent this long may be succeeded by the longest-standing member.
const SUCCESSION: Duration = Duration::from_millis(2200);
/// Each later member waits this much longer.
const PER_RANK: Duration = Duration::from_millis(400);
const LAST_RANK: u32 = 6;
/// Members notice a silence up to a beat apart, so the heir has this long after anyone's first claim.
const HEAD_START: Duration = Duration::from_millis(1400);
/// A group that nobody has claimed, or a keeper that has been silent, is given up after this.
const ABANDONED: Duration = Duration::from_secs(7);

pub(crate) struct Liveness {
    /// When this leader began to listen.
    since: Instant,
    /// The last report, the members in it, and those of them that are metered.
    groups: BTreeMap<GroupId, (Instant, u32, u32)>,
    /// Each group's epoch when the map was last looked at, and that map's revision.
    epochs: Option<(u64, BTreeMap<GroupId, u64>)>,
    /// The first claim since that report.
    claimed: BTreeMap<GroupId, Instant>,
    /// The last report, or none after a farewell.
    keepers: BTreeMap<NodeId, (Option<Instant>, Contact)>,
    /// How much of any silence may be the leader's own lateness.
    pub(crate) forbearance: Duration,
}

impl Liveness {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            since: now,
            groups: BTreeMap::new(),
            epochs: None,
            claimed: BTreeMap::new(),
            keepers: BTreeMap::new(),
            forbearance: Duration::ZERO,
        }
    }

    pub(crate) fn hear_group(&mut self, group: GroupId, members: u32, metered: u32, now: Instant) {
        self.groups.insert(group, (now, members, metered.min(members)));
        self.claimed.remove(&group);
    }

    /// Gives each super-peer that has been appointed since the last look the time to report.
    pub(crate) fn follow(&mut self, world: &World, now: Instant) {
        if self.epochs.as_ref().is_some_and(|(revision, _)| *revision >= world.revision) {
            return;
        }
        let epochs = world.map.groups.iter().map(|group| (group.id, group.epoch)).collect();
        let Some((_, before)) = self.epochs.replace((world.revision, epochs)) else { return };
        for group in world.map.groups.iter().filter(|group| before.get(&group.id) != Some(&group.epoch)) {
            self.groups.entry(group.id).or_insert((now, 1, 0)).0 = now;
            self.claimed.remove(&group.id);
        }
    }

    pub(crate) fn hear_keeper(&mut self, keeper: Contact, now: Instant) {
        self.keepers.insert(keeper.id, (Some(now), keeper));
    }

    /// Notes that a keeper has left.
    pub(crate) fn dismiss(&mut self, keeper: NodeId) {
        self.keepers.entry(keeper).and_modify(|(heard, _)| *heard = None);
    }

    fn silence(&self, group: GroupId, now: Instant) -> Duration {
        now.saturating_duration_since(self.groups.get(&group).map_or(self.since, |(heard, ..)| *heard))
    }

    pub(crate) fn may_claim(&mut self, group: GroupId, rank: u32, now: Instant) -> bool {
        let first = *self.claimed.entry(group).or_insert(now);
        (rank == 0 || now >= first + HEAD_START + self.forbearance / 2)
            && self.silence(group, now) >= SUCCESSION + PER_RANK * rank.min(LAST_RANK)
    }

    /// Groups that have gone, with their epochs. Forgets those that are no longer on the map.
    pub(crate) fn abandoned(&mut self, world: &World, now: Instant) -> Vec<(GroupId, u64)> {
        self.follow(world, now);
        let newest = world.map.groups.last().map_or(0, |group| group.id);
        self.groups.retain(|id, _| *id > newest || world.map.group(*id).is_some());
        self.claimed.retain(|id, _| world.map.group(*id).is_some());
        world
            .map
            .groups
            .iter()
            .filter(|group| self.silence(group.id, now) >= ABANDONED + 2 * self.forbearance)
            .map(|group| (group.id, group.epoch))
            .collect()
    }

    /// The keepers that the world should list, in order of id.
    pub(crate) fn keepers(&mut self, world: &World, now: Instant) -> Vec<Contact> {
        for keeper in &world.keepers {
            self.keepers.entry(keeper.id).or_insert_with(|| (Some(self.since), keeper.clone()));
        }
        let limit = ABANDONED + self.forbearance;
        let recent = |heard: &Option<Instant>| heard.is_some_and(|heard| now.saturating_duration_since(heard) < limit);
        self.keepers.retain(|id, (heard, _)| recent(heard) || world.keepers.iter().any(|keeper| keeper.id == *id));
        self.keepers.values().filter(|(heard, _)| recent(heard)).map(|(_, keeper)| keeper.clone()).collect()
    }

    pub(crate) fn have_all_reported(&self, world: &World, since: Instant) -> bool {
        let of_groups = world.map.groups.iter().map(|group| self.groups.get(&group.id).map(|(heard, ..)| *heard));
        let of_keepers = world.keepers.iter().map(|keeper| self.keepers.get(&keeper.id).and_then(|(heard, _)| *heard));
        of_groups.chain(of_keepers).all(|heard| heard >= Some(since))
    }

    pub(crate) fn sizes(&self, world: &World) -> BTreeMap<GroupId, u32> {
        world.map.groups.iter().filter_map(|group| Some((group.id, self.groups.get(&group.id)?.1))).collect()
    }

    /// The players and keepers, and those of them that are metered. Both are 0 while some group has yet to be counted.
    pub(crate) fn census(&self, world: &World) -> (u32, u32) {
        let add = |(all, metered): (u32, u32), group: &Group| {
            self.groups.get(&group.id).map(|counted| (all + counted.1, metered + counted.2))
        };
        world.map.groups.iter().try_fold((world.keepers.len() as u32, 0), add).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::Genesis;

    use super::*;

    #[test]
    fn the_longest_standing_member_may_claim_first_and_nobody_while_the_super_peer_reports() {
        let start = Instant::now();
        let mut liveness = Liveness::new(start);
        liveness.hear_group(1, 5, 0, start + ABANDONED);
        assert!(!liveness.may_claim(1, 0, start + ABANDONED + SUCCESSION / 2));
        assert!(
            liveness.may_claim(1, 0, start + ABANDONED + SUCCESSION)
                && !liveness.may_claim(1, 1, start + ABANDONED + SUCCESSION)
        );
        assert!(
            liveness.may_claim(1, u32::MAX, start + 2 * ABANDONED - PER_RANK),
            "anyone may claim before the group is given up"
        );
    }

    #[test]
    fn a_late_leader_keeps_a_group_until_members_as_late_have_had_time_to_claim_it() {
        let (key, mut world) = (amphora_proto::Keypair::generate(), amphora_proto::WorldFile::default().genesis());
        let super_peer = Some((&Contact { id: key.id(), addresses: Vec::new() }).into());
        world.groups.push(amphora_proto::wire::Group { id: 1, site: None, epoch: 1, super_peer });
        let world = World::sign(&key, &world).unwrap();
        let mut liveness = Liveness { forbearance: Duration::from_secs(10), ..Liveness::new(Instant::now()) };
        let noticed = liveness.since + SUCCESSION + liveness.forbearance;
        let claimed = noticed + HEAD_START + liveness.forbearance / 2;
        assert!(!liveness.may_claim(1, 1, noticed) && !liveness.may_claim(1, 1, noticed + HEAD_START));
        assert!(liveness.may_claim(1, 1, claimed) && liveness.abandoned(&world, claimed).is_empty());
        assert_eq!(liveness.abandoned(&world, claimed + 2 * ABANDONED), [(1, 1)]);
    }

    #[test]
    fn a_group_that_is_seen_before_its_founder_has_been_answered_has_its_time_to_report() {
        let (key, mut world) = (amphora_proto::Keypair::generate(), amphora_proto::WorldFile::default().genesis());
        let mut liveness = Liveness::new(Instant::now());
        liveness.follow(&World::sign(&key, &world).unwrap(), liveness.since);
        let super_peer = Some((&Contact { id: key.id(), addresses: Vec::new() }).into());
        world.groups.push(amphora_proto::wire::Group { id: 1, site: None, epoch: 1, super_peer });
        world.revision += 1;
        let (world, founded) = (World::sign(&key, &world).unwrap(), liveness.since + 10 * ABANDONED);
        assert!(liveness.abandoned(&world, founded).is_empty());
        assert_eq!(liveness.abandoned(&world, founded + ABANDONED), [(1, 1)]);
    }

    #[test]
    fn an_heir_that_notices_a_beat_later_than_another_member_still_comes_first() {
        let mut liveness = Liveness::new(Instant::now());
        let noticed = liveness.since + 2 * SUCCESSION;
        let later = noticed + Duration::from_secs(1);
        assert!(!liveness.may_claim(1, 1, noticed) && !liveness.may_claim(1, 1, later));
        assert!(liveness.may_claim(1, 0, later) && liveness.may_claim(1, 1, noticed + HEAD_START));
    }
}
