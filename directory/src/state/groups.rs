//! Changes to the map. The epoch in a request makes each a compare-and-swap.

use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Contact, Error, Refusals, Result, Settings, wire};

/// Applies a change that the leader has found its caller entitled to.
pub(crate) fn reshape(world: &mut wire::World, wire::Reshaping { request, caller }: wire::Reshaping) -> Result<()> {
    let (request, bounds) =
        (request.unwrap_or_default(), Settings::from(world.settings.clone().unwrap_or_default()).bounds);
    let site =
        |point: Option<wire::Point>| bounds.check(point.unwrap_or_default().into()).map(|site| Some(site.into()));
    let change = request.change.ok_or_else(|| Error::malformed("a change to the map"))?;
    if let Change::Found(point) = change {
        // Of several who find the world empty, only the first founds a group.
        if !world.groups.is_empty() {
            return Err(stale());
        }
        return add(world, site(Some(point))?, caller);
    }
    let at = world
        .groups
        .iter()
        .position(|group| (group.id, group.epoch) == (request.group, request.epoch))
        .ok_or_else(stale)?;
    match change {
        Change::Claim(_) => succeed(world, at, caller)?,
        Change::HandOver(successor) => succeed(world, at, Some(successor))?,
        Change::MoveSite(point) => world.groups[at].site = site(Some(point))?,
        Change::Dissolve(_) => _ = world.groups.remove(at),
        Change::Split(split) => {
            world.groups[at].site = site(split.kept)?;
            add(world, site(split.site)?, split.super_peer)?;
        }
        Change::Found(_) => {}
    }
    Ok(())
}

fn stale() -> Error {
    Error::Unavailable("the map has changed since".into())
}

/// Refuses a node that leads a group already, which also makes a repeated request harmless.
fn vet(world: &wire::World, leader: Option<wire::Contact>) -> Result<Option<wire::Contact>> {
    let leader = Contact::try_from(&leader.unwrap_or_default())?;
    if world.groups.iter().filter_map(|group| group.super_peer.as_ref()).any(|other| other.id[..] == leader.id.0) {
        return Err(stale());
    }
    Ok(Some((&leader).into()))
}

fn add(world: &mut wire::World, site: Option<wire::Point>, leader: Option<wire::Contact>) -> Result<()> {
    let super_peer = vet(world, leader)?;
    world.last_group += 1;
    world.groups.push(wire::Group { id: world.last_group, site, epoch: 1, super_peer });
    Ok(())
}

fn succeed(world: &mut wire::World, at: usize, leader: Option<wire::Contact>) -> Result<()> {
    // A super-peer that has restarted succeeds itself, with its new address.
    world.groups[at].super_peer = None;
    world.groups[at].super_peer = vet(world, leader)?;
    world.groups[at].epoch += 1;
    Ok(())
}

#[cfg(test)]
mod tests {
    use amphora_proto::Genesis;

    use super::*;

    fn ask(world: &mut wire::World, caller: u8, group: u64, epoch: u64, change: Change) -> bool {
        let (mut changed, caller) = (world.clone(), wire::Contact { id: vec![caller; 32].into(), addresses: vec![] });
        let request = wire::ReshapeRequest { group, epoch, change: Some(change), candidacy: None };
        reshape(&mut changed, wire::Reshaping { request: Some(request), caller: Some(caller) })
            .map(|()| *world = changed)
            .is_ok()
    }

    #[test]
    fn of_two_rivals_only_the_first_founds_or_succeeds() {
        let (mut world, origin) = (amphora_proto::WorldFile::default().genesis(), wire::Point::default());
        assert!(ask(&mut world, 1, 0, 0, Change::Found(origin)) && !ask(&mut world, 2, 0, 0, Change::Found(origin)));
        assert!(ask(&mut world, 2, 1, 1, Change::Claim(0)) && !ask(&mut world, 3, 1, 1, Change::Claim(1)));
        assert!(!ask(&mut world, 1, 1, 1, Change::Dissolve(wire::Empty {})), "an older epoch is refused");
        assert!(!ask(&mut world, 2, 1, 2, Change::MoveSite(wire::Point { x: f64::NAN, y: 0.0 })));
        assert_eq!((world.groups.len(), world.groups[0].epoch), (1, 2));
    }
}
