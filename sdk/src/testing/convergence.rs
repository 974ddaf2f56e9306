//! Whether a cluster is at rest: every node in a group, and every copy just where it belongs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use amphora_proto::{Name, NodeId, Shard, Space, VersionParts};

use super::{Cluster, Holding, until};
use crate::{Node, Role};

fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(complaint()) }
}

/// For each shard and name, the nodes that hold it and what they hold.
type Copies = BTreeMap<(Shard, Name), Vec<(Node, Holding)>>;

impl Cluster {
    /// Waits until the cluster is at rest. The error is the last thing that was amiss.
    pub async fn settle(&self, patience: Duration) -> Result<(), String> {
        until(patience, async || {
            self.check_groups()?;
            self.check_copies().await
        })
        .await
    }

    fn holders(&self) -> Vec<Node> {
        self.live().into_iter().map(|(_, node)| node).chain(self.keepers()).collect()
    }

    /// Every player is in one group that is within the limit and has one super-peer, and all agree on the count.
    pub fn check_groups(&self) -> Result<(), String> {
        ensure(!self.awaits_a_keeper(), || "a keeper has yet to join".into())?;
        let (holders, mut groups) = (self.holders(), BTreeMap::<_, Vec<_>>::new());
        for node in &holders {
            let status = node.status();
            ensure(status.connected && node.peer().placement.standing.is_caught_up(), || {
                format!("{node:?} is cut off, or has yet to catch up")
            })?;
            ensure(status.population == holders.len(), || {
                format!("{node:?} counts {} nodes of {}", status.population, holders.len())
            })?;
            if status.role != Role::Keeper {
                groups
                    .entry(status.group.ok_or_else(|| format!("{node:?} is in no group"))?)
                    .or_default()
                    .push((status, node.peer().placement.ledgers.own()));
            }
        }
        for (group, members) in &groups {
            let leaders = members.iter().filter(|(status, _)| status.role == Role::SuperPeer).count();
            let agreed =
                members.iter().all(|(status, ledger)| status.members == members.len() && *ledger == members[0].1);
            ensure(leaders == 1 && agreed && members.len() <= holders[0].settings().group_size, || {
                format!("group {group} has {} members and {leaders} super-peers, or they disagree", members.len())
            })?;
        }
        ensure(
            holders.iter().map(|node| node.peer().session.world().map.clone()).all(|map| {
                map.groups.iter().all(|group| groups.contains_key(&group.id))
                    && (!map.is_whole() || map.groups.len() == groups.len())
            }),
            || "the map has other groups than the players do".into(),
        )
    }

    async fn copies(&self) -> Result<Copies, String> {
        let mut copies = Copies::new();
        for node in self.holders() {
            let holdings = node.peer().inspector().holdings().await.map_err(|error| error.to_string())?;
            // What it only stands in for is on its way to the keeper.
            for holding in holdings
                .into_iter()
                .filter(|held| held.shard.space.group().is_some() || !node.peer().inspector().lacks_room_in(held.shard))
            {
                copies.entry((holding.shard, holding.name.clone())).or_default().push((node.clone(), holding));
            }
        }
        Ok(copies)
    }

    /// The overlay's entry for each name, at its highest version.
    pub async fn overlay(&self) -> Result<BTreeMap<Name, Holding>, String> {
        let newest = |copies: Vec<(Node, Holding)>| {
            copies.into_iter().map(|(_, holding)| holding).max_by_key(|holding| holding.version)
        };
        Ok(self
            .copies()
            .await?
            .into_iter()
            .filter(|((shard, _), _)| shard.space == Space::Names)
            .filter_map(|((_, name), copies)| Some((name, newest(copies)?)))
            .collect())
    }

    /// Each object is held by all its holders that have room, and by no other node, at one version in every tier.
    pub async fn check_copies(&self) -> Result<(), String> {
        let (copies, nodes) = (self.copies().await?, self.holders());
        let statuses: Vec<_> = nodes.iter().map(Node::status).filter(|status| !status.metered).collect();
        let tier = |shard: Shard| {
            statuses.iter().filter(|status| shard.space.group().is_none_or(|group| status.group == Some(group))).count()
        };
        let lacks_room = |id, shard| {
            nodes.iter().any(|node| node.peer().session.id() == id && node.peer().inspector().lacks_room_in(shard))
        };
        for ((shard, name), held) in &copies {
            let (node, first) = &held[0];
            let actual: BTreeSet<NodeId> = held.iter().map(|(node, _)| node.peer().session.id()).collect();
            let expected: BTreeSet<NodeId> = node.peer().inspector().holders(*shard).into_iter().collect();
            // Repair no longer spreads a marker that is past its time, though those who have it may keep it for a while.
            let is_spent =
                !first.live && first.version.time() + node.settings().forget_after < node.peer().session.now();
            let is_in_place = expected.is_superset(&actual)
                && (is_spent || expected.difference(&actual).all(|id| lacks_room(*id, *shard)));
            ensure(is_in_place && expected.len() == tier(*shard).min(node.settings().replicas), || {
                format!("{name} in {:?} is on {actual:?}, and belongs on {expected:?}", shard.space)
            })?;
            ensure(held.iter().all(|(_, other)| other.version == first.version), || {
                format!("the holders of {name} in {:?} disagree", shard.space)
            })?;
            ensure(first.places.contains(shard), || {
                format!("{name} is in {:?}, where it does not belong", shard.space)
            })?;
            // A group that has lost an object with no position has no way to find it again.
            let owed = |place: &&Shard| first.live && (place.space == Space::Names || first.position.is_some());
            for place in first.places.iter().filter(owed).filter(|place| tier(**place) > 0) {
                let there = copies.get(&(*place, name.clone())).map(|held| held[0].1.version);
                // The super-peer fills its group only until most holders of some bucket have no room.
                let members = nodes
                    .iter()
                    .filter(|node| place.space.group().is_some_and(|group| node.status().group == Some(group)));
                let is_left_out =
                    there.is_none() && members.into_iter().any(|node| node.peer().inspector().lacks_room_in(*place));
                ensure(there == Some(first.version) || is_left_out, || {
                    format!(
                        "{name} is at {} in {:?}, and at {there:?} in {:?}",
                        first.version, shard.space, place.space
                    )
                })?;
            }
        }
        Ok(())
    }
}
