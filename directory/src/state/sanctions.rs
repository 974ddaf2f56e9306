//! Bans, releases, demotions and erasures. The directory remembers them for good, and the map only while they void a certificate.

use amphora_proto::wire::revoke::Measure;
use amphora_proto::{Certificate, NodeId, WorldTime, wire};
use prost::Message;

use crate::state::tables::{Fault, Table, Tables};

fn key(player: &str) -> Vec<u8> {
    Table::Sanctions.key(&[player.as_bytes()])
}

/// What has been done about a player.
pub(crate) fn of(tables: &impl Tables, player: &str) -> Result<wire::Sanctions, Fault> {
    Ok(tables.message(&key(player))?.unwrap_or_default())
}

pub(crate) fn set(tables: &impl Tables, player: &str, sanctions: &wire::Sanctions) -> Result<(), Fault> {
    tables.put(&key(player), &sanctions.encode_to_vec())
}

/// For a name with no holder: the time of the release whose invite it waits for, if its saves are still there.
pub(crate) fn awaited(sanctions: &wire::Sanctions) -> Option<u64> {
    Some(sanctions.released).filter(|released| *released > sanctions.erased)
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
    let (mut sanctions, owner) = (of(tables, &player)?, Table::Players.key(&[player.as_bytes()]));
    // A restore forgets those who joined since its backup.
    let was_restored =
        world.undone.iter().any(|undone| WorldTime(since) < WorldTime(undone.through) + Certificate::TERM);
    let may_be_certified = tables.get(&owner)?.is_some() || was_restored;
    let voids_any = may_be_certified && measure != Measure::Unban && !(sanctions.banned && measure == Measure::Ban);
    match measure {
        Measure::Ban => sanctions.banned = true,
        Measure::Unban => {
            sanctions.banned = false;
            world.revocations.retain(|earlier| earlier.player != player || !earlier.banned);
        }
        Measure::Demote => (sanctions.demoted, sanctions.demoted_wall) = (since, wall),
        Measure::Erase => {
            // A ban outlasts it, or it would be a way back in.
            if let Some(row) = tables.get(&owner)?.filter(|_| !sanctions.banned) {
                tables.remove(&Table::Keys.key(&[&row[..row.len().min(size_of::<NodeId>())]]))?;
            }
            tables.remove(&owner)?;
            (sanctions.released, sanctions.erased) = (since, since);
            world.erase(wire::Erasure::of(player.as_bytes(), since));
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
    set(tables, &player, &sanctions)?;
    let (banned, demoted) = (measure == Measure::Ban, measure == Measure::Demote);
    world.revocations.extend(voids_any.then_some(wire::Revocation { player, since, banned, demoted }));
    Ok(())
}
