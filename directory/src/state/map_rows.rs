//! The map in the state: a row for each group, so that a change writes only the groups that it is of.

use std::sync::Arc;

use amphora_proto::{Group, GroupId, Keypair, World, wire};
use prost::Message;

use crate::state::groups::Changes;
use crate::state::tables::{Fault, Table, Tables};

pub(crate) fn key(group: GroupId) -> Vec<u8> {
    Table::Map.key(&[&group.to_be_bytes()])
}

pub(crate) fn head(tables: &impl Tables) -> Result<wire::MapHead, Fault> {
    Ok(tables.message(&Table::Map.key(&[]))?.unwrap_or_default())
}

/// The head of the map as of the last change to either it or the world's row.
pub(crate) fn later(head: wire::MapHead, world: &wire::World) -> wire::MapHead {
    wire::MapHead { revision: head.revision.max(world.revision), last_group: head.last_group.max(world.last_group) }
}

/// Writes one revision of the map.
pub(crate) fn write(tables: &impl Tables, head: wire::MapHead, changes: &Changes) -> Result<(), Fault> {
    for (id, group) in changes {
        match group {
            Some(group) => tables.put(&key(*id), &wire::Group::from(group).encode_to_vec())?,
            None => tables.remove(&key(*id))?,
        }
    }
    tables.put(&Table::Map.key(&[]), &head.encode_to_vec())
}

/// Takes every group off the map.
pub(crate) fn clear(tables: &impl Tables) -> Result<(), Fault> {
    tables.each(Table::Map, |id, _| {
        if !id.is_empty() {
            tables.remove(&Table::Map.key(&[id]))?;
        }
        Ok(true)
    })
}

/// The world with all its groups, if it has been created.
pub(crate) fn load(tables: &impl Tables, world_key: &Keypair) -> Result<Option<World>, Fault> {
    let Some(world) = tables.message::<wire::World>(&Table::World.key(&[]))? else { return Ok(None) };
    let (head, mut groups) = (later(head(tables)?, &world), Changes::new());
    write(tables, head, &groups)?;
    tables.each(Table::Map, |id, value| {
        groups.extend((!id.is_empty()).then(|| decode(value)).transpose()?.map(|group| (group.id, Some(group))));
        Ok(true)
    })?;
    let signed = World::sign(world_key, &world)?;
    Ok(Some(signed.with_map(Arc::new(signed.map.amended(groups, head.revision)))))
}

fn decode(value: &[u8]) -> Result<Group, Fault> {
    Ok(Group::try_from(&wire::Group::decode(value)?)?)
}

/// Whether a row of the map is what its key says. `id` is the key without the table's byte.
pub(crate) fn is_sound(id: &[u8], value: &[u8]) -> Result<bool, Fault> {
    Ok(if id.is_empty() { wire::MapHead::decode(value).is_ok() } else { decode(value)?.id.to_be_bytes() == id })
}
