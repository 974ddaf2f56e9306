//! Changes to the map. The epoch in a request makes each a compare-and-swap. This only decides.

use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Contact, Error, Group, GroupId, Map, Refusals, Result, wire};

/// Groups as they are to be; none for one that goes.
pub(crate) type Changes = Vec<(GroupId, Option<Group>)>;

/// What comes of a request that the leader has found its caller entitled to. A new group's id is `next`.
pub(crate) fn reshape(
    map: &Map,
    next: GroupId,
    wire::Reshaping { request, caller }: wire::Reshaping,
) -> Result<Changes> {
    let request = request.unwrap_or_default();
    let site = |point: Option<wire::Point>| map.bounds.check(point.unwrap_or_default().into());
    let group = || map.group(request.group).filter(|group| group.epoch == request.epoch).cloned().ok_or_else(stale);
    let add = |point, leader| {
        Ok::<_, Error>(Group { id: next, site: site(point)?, epoch: 1, super_peer: vet(map, leader, None)? })
    };
    let moved = |point| group().and_then(|group| Ok(Group { site: site(point)?, ..group }));
    // A super-peer that has restarted succeeds itself, with its new address.
    let succeeded = |leader| {
        group().and_then(|group| {
            Ok(Group { epoch: group.epoch + 1, super_peer: vet(map, leader, Some(group.id))?, ..group })
        })
    };
    let groups = match request.change.ok_or_else(|| Error::malformed("a change to the map"))? {
        // Of several who find the world empty, only the first founds a group.
        Change::Found(_) if !map.groups.is_empty() => return Err(stale()),
        Change::Found(point) => vec![add(Some(point), caller)?],
        Change::Claim(_) => vec![succeeded(caller)?],
        Change::HandOver(successor) => vec![succeeded(Some(successor))?],
        Change::MoveSite(point) => vec![moved(Some(point))?],
        Change::Split(split) => vec![moved(split.kept)?, add(split.site, split.super_peer)?],
        Change::Dissolve(_) => return Ok(vec![(group()?.id, None)]),
    };
    Ok(groups.into_iter().map(|group| (group.id, Some(group))).collect())
}

fn stale() -> Error {
    Error::Unavailable("the map has changed since".into())
}

/// Refuses a node that leads any group but `own`, which also makes a repeated request harmless.
fn vet(map: &Map, leader: Option<wire::Contact>, own: Option<GroupId>) -> Result<Contact> {
    let leader = Contact::try_from(&leader.unwrap_or_default())?;
    map.led_by(leader.id).is_none_or(|led| Some(led.id) == own).then_some(leader).ok_or_else(stale)
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Grouping, Settings};

    use super::*;

    fn contact(node: u8) -> wire::Contact {
        wire::Contact { id: vec![node; 32].into(), addresses: vec![] }
    }

    fn ask(map: &mut Map, caller: u8, group: u64, epoch: u64, change: Change) -> bool {
        let request = Some(wire::ReshapeRequest { group, epoch, change: Some(change), candidacy: None });
        reshape(map, map.groups.len() as u64 + 1, wire::Reshaping { request, caller: Some(contact(caller)) })
            .map(|changes| *map = map.amended(changes, map.revision + 1))
            .is_ok()
    }

    fn empty() -> Map {
        Map::new(Settings::default().bounds, Grouping::Voronoi, Vec::new(), 1)
    }

    #[test]
    fn of_two_rivals_only_the_first_founds_or_succeeds() {
        let (mut map, origin) = (empty(), wire::Point::default());
        assert!(ask(&mut map, 1, 0, 0, Change::Found(origin)) && !ask(&mut map, 2, 0, 0, Change::Found(origin)));
        assert!(ask(&mut map, 2, 1, 1, Change::Claim(0)) && !ask(&mut map, 3, 1, 1, Change::Claim(1)));
        assert!(!ask(&mut map, 1, 1, 1, Change::Dissolve(wire::Empty {})), "an older epoch is refused");
        assert!(!ask(&mut map, 2, 1, 2, Change::MoveSite(wire::Point { x: f64::NAN, y: 0.0 })));
        assert_eq!((map.groups.len(), map.groups[0].epoch), (1, 2));
    }

    #[test]
    fn nobody_leads_two_groups_and_a_super_peer_may_succeed_itself() {
        let (mut map, split) =
            (empty(), |heir| Change::Split(wire::Split { super_peer: Some(contact(heir)), ..Default::default() }));
        assert!(ask(&mut map, 1, 0, 0, Change::Found(Default::default())) && !ask(&mut map, 1, 1, 1, split(1)));
        assert!(ask(&mut map, 1, 1, 1, split(2)) && !ask(&mut map, 1, 1, 1, split(2)));
        assert!(!ask(&mut map, 1, 1, 1, Change::HandOver(contact(2))) && !ask(&mut map, 1, 2, 1, Change::Claim(0)));
        assert!(ask(&mut map, 2, 2, 1, Change::Claim(0)) && ask(&mut map, 1, 1, 1, Change::HandOver(contact(3))));
        assert!(ask(&mut map, 2, 2, 2, Change::HandOver(contact(1))), "it has handed its own over");
    }
}
