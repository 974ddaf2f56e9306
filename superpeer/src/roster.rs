//! A group's members, as its super-peer knows them, and the ledger that follows from them.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use amphora_proto::{Contact, Group, GroupId, Ledger, NodeId, Position, World, WorldTime, wire};

use crate::auction::{Bid, auction};
use crate::shape::{Surroundings, centroid};

/// A member whose last beat is older than this is probed.
const SUSPECT: Duration = Duration::from_millis(2000);
/// One that answers probes but does not beat has gone to another group.
const ABSENT: Duration = Duration::from_secs(8);
/// How long a member that a split sent away is kept from coming back.
const SENT_AWAY: Duration = Duration::from_secs(2);
/// A member that cannot be dialled directly bids as if it offered this share of its space.
const SHELTERED_SHARE: f64 = 1.0 / 16.0;

pub(crate) struct Member {
    pub(crate) contact: Contact,
    /// None for a member that this super-peer knows only from its predecessor's ledger.
    pub(crate) beat: Option<Beat>,
    /// Whether it holds nothing, by its last beat or by that ledger.
    metered: bool,
    heard: Instant,
    /// The last group that it was told to go to.
    told: GroupId,
}

#[derive(Clone)]
pub(crate) struct Beat {
    pub(crate) player: String,
    pub(crate) position: Position,
    pub(crate) space: u32,
    pub(crate) holding: u64,
    pub(crate) sheltered: bool,
    pub(crate) metered: bool,
    pub(crate) accuses: Vec<String>,
    pub(crate) rate: f32,
    pub(crate) latency: f32,
    /// Bytes a second, sent and received.
    pub(crate) traffic: (u32, u32),
    /// Checked, and with the member's certificate.
    pub(crate) candidacy: Option<wire::Candidacy>,
}

impl Member {
    fn new(contact: &Contact, beat: Beat, now: Instant) -> Self {
        Self { contact: contact.clone(), metered: beat.metered, beat: Some(beat), heard: now, told: 0 }
    }

    /// The lower, the better it would lead: a player who pays for each byte comes after one who cannot be dialled.
    pub(crate) fn handicap(&self) -> (bool, bool) {
        (self.metered, self.beat.as_ref().is_some_and(|beat| beat.sheltered))
    }

    pub(crate) fn candidacy(&self) -> Option<&wire::Candidacy> {
        self.beat.as_ref()?.candidacy.as_ref()
    }

    fn weight(&self) -> Option<f64> {
        self.beat.as_ref().map(|beat| f64::from(beat.space.max(1)) * if beat.sheltered { SHELTERED_SHARE } else { 1.0 })
    }
}

pub(crate) struct Roster {
    super_peer: NodeId,
    /// In join order.
    pub(crate) members: Vec<Member>,
    pub(crate) ledger: Ledger,
    pub(crate) sizes: BTreeMap<GroupId, u32>,
    /// A newcomer that found the group full, for whom it should split.
    pub(crate) waiting: Option<wire::Candidacy>,
    sent_away: HashMap<NodeId, (GroupId, Instant)>,
    /// Whether members or their offers have changed since the last auction, and its `replicas`.
    unsettled: bool,
    replicas: usize,
}

impl Roster {
    /// Takes over a group, with the ledger that this node had as a member of it.
    pub(crate) fn new(group: &Group, standby: Option<&Ledger>, now: Instant) -> Self {
        let standby = standby.filter(|ledger| ledger.group == group.id);
        // They beat as soon as they learn of the new super-peer, so the dead are soon known.
        let heard = now.checked_sub(SUSPECT / 2).unwrap_or(now);
        let mut members: Vec<_> = standby.iter().flat_map(|ledger| &ledger.members).cloned().collect();
        if members.iter().all(|member| member.id != group.super_peer.id) {
            members.insert(0, group.super_peer.clone());
        }
        let buckets = standby.map(|ledger| ledger.buckets.clone()).unwrap_or_default();
        let metered = standby.map(|ledger| ledger.metered.clone()).unwrap_or_default();
        let member =
            |contact: Contact| Member { metered: metered.contains(&contact.id), contact, beat: None, heard, told: 0 };
        Self {
            super_peer: group.super_peer.id,
            members: members.into_iter().map(member).collect(),
            ledger: Ledger { group: group.id, epoch: group.epoch, revision: 0, members: Vec::new(), buckets, metered },
            sizes: BTreeMap::new(),
            waiting: None,
            sent_away: HashMap::new(),
            unsettled: true,
            replicas: 0,
        }
    }

    pub(crate) fn surroundings<'a>(&'a self, world: &'a World) -> Option<Surroundings<'a>> {
        Some(Surroundings {
            map: &world.map,
            own: world.map.group(self.ledger.group)?,
            limit: world.settings.group_size,
            sizes: &self.sizes,
        })
    }

    fn find(&mut self, node: NodeId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.contact.id == node)
    }

    /// The one that a member last gave.
    pub(crate) fn candidacy_of(&mut self, node: NodeId) -> Option<&wire::Candidacy> {
        self.find(node)?.candidacy()
    }

    /// Takes in a beat, and admits its sender if there is room. A member's candidacy holds until it gives another.
    pub(crate) fn beat(&mut self, contact: &Contact, mut beat: Beat, world: &World, now: Instant) {
        self.sent_away.retain(|_, (_, at)| now.saturating_duration_since(*at) < SENT_AWAY);
        if let Some(member) = self.members.iter_mut().find(|member| member.contact.id == contact.id) {
            let before = (member.weight(), member.metered);
            beat.candidacy = beat.candidacy.or_else(|| member.beat.take()?.candidacy);
            (member.metered, member.beat, member.heard) = (beat.metered, Some(beat), now);
            self.unsettled |= before != (member.weight(), member.metered);
            if member.contact != *contact {
                (member.contact, self.unsettled) = (contact.clone(), true);
            }
            return;
        }
        if self.sent_away.contains_key(&contact.id) {
            return;
        }
        if self.members.len() < world.settings.group_size {
            self.unsettled = true;
            self.members.push(Member::new(contact, beat, now));
        } else if self.surroundings(world).is_some_and(|around| around.overflow(beat.position).is_none()) {
            self.waiting = beat.candidacy.or(self.waiting.take());
        }
    }

    /// Whether a node is a member, the group that it should go to if any, and whether that is news to it.
    pub(crate) fn verdict(&mut self, node: NodeId, position: Position, world: &World) -> (bool, GroupId, bool) {
        let is_member = self.find(node).is_some();
        let elsewhere = self
            .surroundings(world)
            .and_then(|around| if is_member { around.migration(position) } else { around.overflow(position) });
        let (sent, super_peer) = (self.sent_away.get(&node).map(|(group, _)| *group), self.super_peer);
        match self.find(node) {
            Some(member) => {
                // The super-peer hands the group over before it migrates.
                let go = elsewhere.filter(|_| node != super_peer).unwrap_or(0);
                (true, go, std::mem::replace(&mut member.told, go) != go && go != 0)
            }
            None => (false, sent.or(elsewhere).unwrap_or(0), sent.or(elsewhere).is_some()),
        }
    }

    pub(crate) fn remove(&mut self, node: NodeId) {
        self.members.retain(|member| member.contact.id != node || node == self.super_peer);
        self.unsettled = true;
    }

    pub(crate) fn send_away(&mut self, node: NodeId, group: GroupId, now: Instant) {
        self.remove(node);
        self.sent_away.insert(node, (group, now));
    }

    /// The members to probe.
    pub(crate) fn suspects(&self, now: Instant) -> Vec<NodeId> {
        self.members
            .iter()
            .filter(|member| member.contact.id != self.super_peer && self.silence(member, now) > SUSPECT)
            .map(|member| member.contact.id)
            .collect()
    }

    fn silence(&self, member: &Member, now: Instant) -> Duration {
        now.saturating_duration_since(member.heard)
    }

    /// Removes a suspect, unless it has beaten since, or answered the probe and may yet.
    pub(crate) fn probed(&mut self, node: NodeId, answered: bool, now: Instant, forbearance: Duration) {
        let limit = if answered { ABSENT + 2 * forbearance } else { SUSPECT };
        if self.members.iter().any(|member| member.contact.id == node && self.silence(member, now) > limit) {
            self.remove(node);
        }
    }

    /// Of these members, the longest-standing one that beats and has agreed to lead, of those with the least handicap.
    pub(crate) fn fittest<'a>(&self, members: impl Iterator<Item = &'a Member>, now: Instant) -> Option<&'a Member> {
        members
            .filter(|member| {
                member.contact.id != self.super_peer
                    && member.candidacy().is_some()
                    && self.silence(member, now) <= SUSPECT
            })
            .min_by_key(|member| member.handicap())
    }

    /// Every member's position, once all have given one.
    pub(crate) fn positions(&self) -> Option<Vec<Position>> {
        self.members.iter().map(|member| member.beat.as_ref().map(|beat| beat.position)).collect()
    }

    /// Where the members are on average, of those who have said.
    pub(crate) fn middle(&self) -> Option<Position> {
        let positions = self.members.iter().filter_map(|member| Some(member.beat.as_ref()?.position));
        positions.clone().next().map(|_| centroid(positions))
    }

    pub(crate) fn players(&self) -> Vec<wire::Player> {
        let player = |member: &Member| {
            member.beat.as_ref().map(|beat| wire::Player {
                id: member.contact.id.to_bytes(),
                name: beat.player.clone(),
                position: Some(beat.position.into()),
                accuses: beat.accuses.clone(),
                holding: beat.holding,
                rate: beat.rate,
                latency: beat.latency,
                sheltered: beat.sheltered,
                sent: beat.traffic.0,
                received: beat.traffic.1,
            })
        };
        self.members.iter().filter_map(player).collect()
    }

    /// Holds the auction if its terms have changed, and returns whether the ledger did.
    pub(crate) fn revise(&mut self, replicas: usize, now: WorldTime) -> bool {
        if !std::mem::take(&mut self.unsettled) && replicas == self.replicas {
            return false;
        }
        self.replicas = replicas;
        let usual = self.members.iter().find_map(Member::weight).unwrap_or(1.0);
        let bid = |member: &Member| Bid {
            node: member.contact.id,
            space: member.weight().unwrap_or(usual),
            holding: member.beat.as_ref().map_or(0, |beat| beat.holding),
        };
        let able = || self.members.iter().filter(|member| !member.metered);
        let spare_the_super_peer = able().count() > replicas;
        let bids: Vec<_> =
            able().filter(|member| !spare_the_super_peer || member.contact.id != self.super_peer).map(bid).collect();
        let buckets = auction(&bids, replicas, &self.ledger.buckets);
        let mut succession: Vec<_> = self.members.iter().collect();
        succession.sort_by_key(|member| member.handicap());
        let members: Vec<_> = succession.into_iter().map(|member| member.contact.clone()).collect();
        let mut metered: Vec<_> =
            self.members.iter().filter(|member| member.metered).map(|member| member.contact.id).collect();
        metered.sort_unstable();
        let changed =
            (&members, &buckets, &metered) != (&self.ledger.members, &self.ledger.buckets, &self.ledger.metered);
        if changed {
            // From world time, so that a super-peer that restarts still counts upward.
            self.ledger =
                Ledger { revision: now.0.max(self.ledger.revision + 1), members, buckets, metered, ..self.ledger };
        }
        changed
    }
}
