//! What the leader has lately heard from super-peers and keepers. None of it goes through the
//! log; a new leader hears it all again within a second or two.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::{Contact, GroupId, Map, NodeId, Position, World};

/// A super-peer that has been silent this long may be succeeded by the longest-standing member.
const SUCCESSION: Duration = Duration::from_millis(2200);
/// Each later member waits this much longer.
const PER_RANK: Duration = Duration::from_millis(400);
const LAST_RANK: u32 = 6;
/// Members notice a silence up to a beat apart, so the heir has this long after anyone's first claim.
const HEAD_START: Duration = Duration::from_millis(1400);
/// A group that nobody has claimed, or a keeper that has been silent, is given up after this.
const ABANDONED: Duration = Duration::from_secs(7);
/// The same for a group whose super-peer has said that it is alone. Safe writes to its cell wait meanwhile, and only
/// a member that has joined since could claim it, who has the first turn.
const DESERTED: Duration = SUCCESSION.saturating_add(HEAD_START);

/// What a super-peer says of its members.
#[derive(Clone, Copy)]
pub(crate) struct Count {
    pub(crate) members: u32,
    pub(crate) metered: u32,
    pub(crate) middle: Option<Position>,
}

impl Count {
    /// That of a group that has yet to report.
    const NEW: Self = Self { members: 1, metered: 0, middle: None };
}

/// A group's last report, or its super-peer's appointment.
struct Heard {
    at: Instant,
    count: Count,
    /// The silence after which the group is given up.
    patience: Duration,
}

pub(crate) struct Liveness {
    /// When this leader began to listen.
    since: Instant,
    groups: BTreeMap<GroupId, Heard>,
    /// The members in those groups, and those of them that are metered.
    totals: (u32, u32),
    /// The map, when it was last looked at.
    map: Option<Arc<Map>>,
    /// The first claim since each group was heard of.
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
            totals: (0, 0),
            map: None,
            claimed: BTreeMap::new(),
            keepers: BTreeMap::new(),
            forbearance: Duration::ZERO,
        }
    }

    pub(crate) fn hear_group(&mut self, group: GroupId, count: Count, now: Instant) {
        // It may have left the map while the report was being heard.
        if self.map.as_ref().is_some_and(|map| map.group(group).is_none()) {
            return;
        }
        self.note(group, Heard { at: now, count, patience: if count.members > 1 { ABANDONED } else { DESERTED } });
    }

    fn note(&mut self, group: GroupId, heard: Heard) {
        self.forget(group);
        self.totals = (self.totals.0 + heard.count.members, self.totals.1 + heard.count.metered);
        self.groups.insert(group, heard);
    }

    fn forget(&mut self, group: GroupId) {
        self.claimed.remove(&group);
        if let Some(Heard { count, .. }) = self.groups.remove(&group) {
            self.totals = (self.totals.0 - count.members, self.totals.1 - count.metered);
        }
    }

    /// Gives each super-peer that has been appointed since the last look the time to report, and forgets the groups that have gone.
    pub(crate) fn follow(&mut self, world: &World, now: Instant) {
        if self.map.as_ref().is_some_and(|map| map.revision >= world.map.revision) {
            return;
        }
        let Some(before) = self.map.replace(world.map.clone()) else { return };
        for amendment in world.map.since(&before.groups) {
            match amendment {
                (Some(gone), None) => self.forget(gone.id),
                (old, Some(new)) if old.as_ref().is_none_or(|old| old.epoch != new.epoch) => {
                    let count = self.groups.get(&new.id).map_or(Count::NEW, |heard| heard.count);
                    self.note(new.id, Heard { at: now, count, patience: ABANDONED })
                }
                _ => {}
            }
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
        now.saturating_duration_since(self.groups.get(&group).map_or(self.since, |heard| heard.at))
    }

    pub(crate) fn may_claim(&mut self, group: GroupId, rank: u32, now: Instant) -> bool {
        let first = *self.claimed.entry(group).or_insert(now);
        (rank == 0 || now >= first + HEAD_START + self.forbearance / 2)
            && self.silence(group, now) >= SUCCESSION + PER_RANK * rank.min(LAST_RANK)
    }

    /// Groups that have gone, with their epochs.
    pub(crate) fn abandoned(&mut self, world: &World, now: Instant) -> Vec<(GroupId, u64)> {
        self.follow(world, now);
        let patience = |group| self.groups.get(&group).map_or(ABANDONED, |heard| heard.patience);
        world
            .map
            .groups
            .iter()
            .filter(|group| self.silence(group.id, now) >= patience(group.id) + 2 * self.forbearance)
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
        let of_groups = world.map.groups.iter().map(|group| self.groups.get(&group.id).map(|heard| heard.at));
        let of_keepers = world.keepers.iter().map(|keeper| self.keepers.get(&keeper.id).and_then(|(heard, _)| *heard));
        of_groups.chain(of_keepers).all(|heard| heard >= Some(since))
    }

    pub(crate) fn size(&self, group: GroupId) -> Option<u32> {
        self.groups.get(&group).map(|heard| heard.count.members)
    }

    /// Where the groups' members are, and how many.
    pub(crate) fn players(&self) -> Vec<(Position, u32)> {
        self.groups.values().filter_map(|Heard { count, .. }| Some((count.middle?, count.members))).collect()
    }

    /// The players and keepers, and those of them that are metered. Both are 0 while some group has yet to be counted.
    pub(crate) fn census(&mut self, world: &World, now: Instant) -> (u32, u32) {
        self.follow(world, now);
        let is_complete = self.map.as_ref().is_some_and(|map| map.groups.len() == self.groups.len());
        if is_complete { (self.totals.0 + world.keepers.len() as u32, self.totals.1) } else { (0, 0) }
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
        liveness.hear_group(1, Count::NEW, start + ABANDONED);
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
    fn only_a_group_that_was_last_reported_to_have_no_heir_is_given_up_early() {
        let (key, mut world) = (amphora_proto::Keypair::generate(), amphora_proto::WorldFile::default().genesis());
        let super_peer = Some((&Contact { id: key.id(), addresses: Vec::new() }).into());
        let group = |id| amphora_proto::wire::Group { id, site: None, epoch: 1, super_peer: super_peer.clone() };
        let (alone, joined, unheard, reappointed, founded) = (1, 2, 3, 4, 5);
        world.groups.extend([alone, joined, unheard, reappointed].map(group));
        let now = Instant::now();
        let mut liveness = Liveness::new(now);
        liveness.follow(&World::sign(&key, &world).unwrap(), now);
        for (group, members) in [(alone, 1), (joined, 1), (joined, 2), (reappointed, 1)] {
            liveness.hear_group(group, Count { members, metered: 0, middle: None }, now);
        }
        world.groups[3].epoch += 1;
        world.groups.push(group(founded));
        world.revision += 1;
        let world = World::sign(&key, &world).unwrap();

        assert!(liveness.abandoned(&world, now).is_empty());
        let newcomers_turn = now + DESERTED - PER_RANK / 2;
        assert!(liveness.abandoned(&world, newcomers_turn).is_empty() && liveness.may_claim(alone, 0, newcomers_turn));
        assert_eq!(liveness.abandoned(&world, now + DESERTED), [(alone, 1)]);
        assert_eq!(liveness.abandoned(&world, now + ABANDONED).len(), 5);
    }

    #[test]
    fn the_census_waits_for_every_group_and_follows_reports_and_the_map() {
        let (key, mut world) = (amphora_proto::Keypair::generate(), amphora_proto::WorldFile::default().genesis());
        let super_peer = Some((&Contact { id: key.id(), addresses: Vec::new() }).into());
        world.groups.extend([1, 2].map(|id| amphora_proto::wire::Group {
            id,
            site: None,
            epoch: 1,
            super_peer: super_peer.clone(),
        }));
        let (both, now) = (World::sign(&key, &world).unwrap(), Instant::now());
        let mut liveness = Liveness::new(now);
        let mut hear = |world: &World, group, members, metered| {
            liveness.hear_group(group, Count { members, metered, middle: None }, now);
            liveness.census(world, now)
        };
        assert_eq!([hear(&both, 1, 5, 1), hear(&both, 2, 3, 0), hear(&both, 1, 4, 2)], [(0, 0), (8, 1), (7, 2)]);
        world.groups.remove(0);
        world.revision += 1;
        let one = World::sign(&key, &world).unwrap();
        assert_eq!([hear(&one, 2, 3, 0), hear(&one, 1, 4, 2)], [(3, 0); 2]);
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
