//! What a super-peer may do to the map: put sites in its own cell, and appoint players who have agreed to that. This only decides.

use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Certificate, Contact, Error, Group, NodeId, Result, World, WorldTime, wire};
use prost::Message;

/// A map of this size takes no more groups, and only short contacts. A keeper is sent all of it in one message.
const MAP_BYTES: usize = 1 << 20;
const SHORT_CONTACT: usize = 128;
/// What a group takes without its addresses, with its share of a sheet's signature.
const BARE_GROUP: usize = 88;

/// Refuses a change that the super-peer of `group` has no right to. `key` is the world's.
pub(crate) fn check(
    world: &World,
    key: NodeId,
    group: &Group,
    request: &wire::ReshapeRequest,
    now: WorldTime,
) -> Result<()> {
    let site = |point: Option<wire::Point>| {
        let site = world.settings.bounds.check(point.unwrap_or_default().into())?;
        let outside = || Error::Forbidden(format!("the site {site} is outside the cell of group {}", group.id));
        world.map.is_within(group, site).then_some(()).ok_or_else(outside)
    };
    let appointee = |named: Option<&wire::Contact>| {
        let unproved = || Error::Forbidden("a super-peer may appoint only a player who has agreed to that".into());
        let candidacy = request.candidacy.as_ref().ok_or_else(unproved)?;
        let (contact, certificate) =
            (candidacy.verify(key, group)?, Certificate::verify(key, &candidacy.certificate).map_err(|_| unproved())?);
        let is_player = certificate.key == contact.id && certificate.role.plays() && certificate.covers(now);
        if named != Some(&(&contact).into())
            || !is_player
            || world.check_standing(&certificate, WorldTime::NEVER).is_err()
        {
            return Err(unproved());
        }
        check_room(world, &contact)
    };
    match &request.change {
        Some(Change::MoveSite(point)) => site(Some(*point)),
        Some(Change::HandOver(heir)) => appointee(Some(heir)),
        Some(Change::Split(_)) if is_full(world) => Err(full()),
        Some(Change::Split(split)) => {
            site(split.kept).and(site(split.site)).and_then(|()| appointee(split.super_peer.as_ref()))
        }
        Some(Change::Found(_) | Change::Claim(_) | Change::Dissolve(_)) | None => Ok(()),
    }
}

/// Refuses a super-peer whose addresses the map has no room for.
pub(crate) fn check_room(world: &World, contact: &Contact) -> Result<()> {
    let fits = wire::Contact::from(contact).encoded_len() <= SHORT_CONTACT || !is_full(world);
    fits.then_some(()).ok_or_else(full)
}

fn is_full(world: &World) -> bool {
    let addresses = world.map.groups.iter().flat_map(|group| &group.super_peer.addresses);
    world.map.groups.len() * BARE_GROUP + addresses.map(|address| address.len() + 2).sum::<usize>() > MAP_BYTES
}

fn full() -> Error {
    Error::TooLarge(format!("the map is past the limit of {MAP_BYTES} bytes"))
}
