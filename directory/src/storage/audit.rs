//! Checking a stopped member's database.

use std::path::Path;

use amphora_proto::{Keypair, Name, NameKey, World, wire};
use amphora_store::{Damage, SqliteFile};
use prost::Message;
use rusqlite::Connection;

use crate::state::tables::{Fault, Table, Tables, leading_number};
use crate::state::{deposits, history, map_rows};
use crate::storage::database::{each_row, has_voted};

/// Reads all of the state. Returns the number of guarded objects, and tells `found` of each thing that is damaged.
pub fn audit(path: &Path, mut found: impl FnMut(Damage)) -> Result<u64, Damage> {
    let (connection, mut objects) = (SqliteFile(path).read_only()?, 0);
    let unreadable = |fault: Fault| Damage::new(path, format!("cannot be read ({fault})"));
    if !has_voted(&connection).map_err(unreadable)? {
        return Err(Damage::new(path, "has no world in it"));
    }
    let check = |key: &[u8], value: &[u8]| {
        objects += u64::from(key.first() == Some(&(Table::Guarded as u8)));
        if !is_sound(&connection, key, value).unwrap_or(false) {
            let name = Name::from_key(key.get(1..).unwrap_or_default().to_vec().into()).ok().filter(|_| key.len() > 1);
            found(Damage::new(
                path,
                name.map_or("has a damaged row".into(), |name| format!("has a damaged copy of {name}")),
            ));
        }
        true
    };
    each_row(&connection, check).map_err(unreadable)?;
    Ok(objects)
}

fn is_sound(tables: &Connection, key: &[u8], value: &[u8]) -> Result<bool, Fault> {
    let (table, name) = key.split_first().ok_or("an empty key")?;
    Ok(if *table == Table::World as u8 {
        World::sign(&Keypair::from_secret([0; 32]), &wire::World::decode(value)?).is_ok()
    } else if *table == Table::Map as u8 {
        map_rows::is_sound(name, value)?
    } else if *table == Table::Segments as u8 {
        tables.get(&Table::Hashes.key(&[name]))?.is_some_and(|hash| hash == blake3::hash(value).as_bytes())
    } else if *table == Table::Guarded as u8 {
        is_intact(tables, name, &wire::Guarded::decode(value)?)?
    } else if *table == Table::History as u8 {
        let (name, time) = name.split_at_checked(name.len().wrapping_sub(9)).ok_or("a short key")?;
        is_intact(tables, name, &history::get(tables, name, leading_number(&time[1..]))?.ok_or("no version")?)?
    } else {
        true
    })
}

fn is_intact(tables: &Connection, name: &[u8], object: &wire::Guarded) -> Result<bool, Fault> {
    let header = object.header.as_ref().ok_or("no header")?;
    Ok(header.name == name
        && (header.deleted || header.hash == blake3::hash(&object.content).as_bytes()[..])
        && (header.reign == 0 || deposits::is_whole(tables, object)?))
}
