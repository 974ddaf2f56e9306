//! Bans, releases, demotions and erasures. The directory remembers them for good, and the map only while they void a certificate.

use amphora_proto::wire::revoke::Measure;
use amphora_proto::{Certificate, WorldTime, wire};
use prost::Message;

use crate::state::tables::{Fault, Table, Tables};

fn key(player: &str) -> Vec<u8> {
    Table::Sanctions.key(&[player.as_bytes()])
}

/// What has been done about a player. Earlier releases wrote that on the map alone.
pub(crate) fn of(tables: &impl Tables, on_map: &[wire::Revocation], player: &str) -> Result<wire::Sanctions, Fault> {
    let mut sanctions: wire::Sanctions = tables.message(&key(player))?.unwrap_or_default();
    for revocation in on_map.iter().filter(|revocation| revocation.player == player && !revocation.demoted) {
        sanctions.banned |= revocation.banned;
        sanctions.released = sanctions.released.max(if revocation.banned { 0 } else { revocation.since });
    }
    Ok(sanctions)
}

/// The first `limit` players whose bans are in the table.
pub(crate) fn banned(tables: &impl Tables, limit: usize) -> Result<Vec<String>, Fault> {
    let mut banned = Vec::new();
    tables.each(Table::Sanctions, |player, value| {
        if wire::Sanctions::decode(value)?.banned {
            banned.push(String::from_utf8_lossy(player).into());
        }
        Ok(banned.len() < limit)
    })?;
    Ok(banned)
}

pub(crate) fn revoke(
    tables: &impl Tables,
    world: &mut wire::World,
    revoke: wire::Revoke,
    since: u64,
) -> Result<(), Fault> {
    let (measure, wire::Revoke { player, wall, .. }) = (revoke.measure(), revoke);
    let (mut sanctions, owner) = (of(tables, &world.revocations, &player)?, Table::Players.key(&[player.as_bytes()]));
    // Guests are not all recorded, and a restore forgets those who joined since its backup.
    let was_restored =
        world.undone.iter().any(|undone| WorldTime(since) < WorldTime(undone.through) + Certificate::TERM);
    let may_be_certified = tables.get(&owner)?.is_some() || player.starts_with("guest-") || was_restored;
    let voids_any = may_be_certified && !(sanctions.banned && measure == Measure::Ban);
    match measure {
        Measure::Ban => sanctions.banned = true,
        Measure::Demote => (sanctions.demoted, sanctions.demoted_wall) = (since, wall),
        Measure::Erase => {
            // A ban outlasts it, or it would be a way back in.
            if let Some(key) = tables.get(&owner)?.filter(|_| !sanctions.banned) {
                tables.remove(&Table::Keys.key(&[&key]))?;
            }
            tables.remove(&owner)?;
            (sanctions.released, sanctions.erased) = (since, since);
            world.erase(&player, since);
        }
        Measure::Release => {
            tables.remove(&owner)?;
            (sanctions.banned, sanctions.released) = (false, since);
            // That lifts a ban for certificates to come; the old ones stay void.
            world
                .revocations
                .iter_mut()
                .filter(|earlier| earlier.player == player)
                .for_each(|earlier| earlier.banned = false);
        }
    }
    tables.put(&key(&player), &sanctions.encode_to_vec())?;
    let (banned, demoted) = (measure == Measure::Ban, measure == Measure::Demote);
    world.revocations.extend(voids_any.then_some(wire::Revocation { player, since, banned, demoted }));
    Ok(())
}

/// Takes off the map the revocations whose certificates have all ended.
pub(crate) fn prune(tables: &impl Tables, world: &mut wire::World, now: WorldTime) -> Result<(), Fault> {
    for spent in world.revocations.extract_if(.., |revocation| revocation.is_spent(now)) {
        tables.put(&key(&spent.player), &of(tables, std::slice::from_ref(&spent), &spent.player)?.encode_to_vec())?;
    }
    Ok(())
}
