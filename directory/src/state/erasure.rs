//! Removing all that the state has under a player's prefixes.

use amphora_proto::{Name, NameKey, Rules, wire};
use prost::Message;

use crate::state::tables::{Fault, Row, Table, Tables};
use crate::state::{deposits, history, receipts, transactions};

const PAGE: u32 = 64;

/// Has `remove` take away each row that `first` gives, until it gives none.
fn drain(
    first: impl Fn() -> Result<Vec<Row>, Fault>,
    remove: impl Fn(&[u8], &[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    while let page @ [_, ..] = &first()?[..] {
        page.iter().try_for_each(|(key, value)| remove(key, value))?;
    }
    Ok(())
}

pub(crate) fn erase(tables: &impl Tables, rules: &Rules, player: &str) -> Result<(), Fault> {
    let prefixes = rules.prefixes_of(player);
    for prefix in &prefixes {
        let under = |table| tables.under(table, prefix.as_key(), PAGE);
        drain(
            || under(Table::Guarded),
            |key, object| transactions::remove(tables, &key[1..], &wire::Guarded::decode(object)?),
        )?;
        history::names_under(tables, prefix.as_key())?.iter().try_for_each(|name| history::thin(tables, name, 0, 0))?;
        let release = |key: &[u8], _: &[u8]| {
            deposits::release(tables, &Name::from_key(key[1..].to_vec().into())?, u32::MAX).map(drop)
        };
        drain(|| under(Table::Uploads), release)?;
    }
    receipts::erase(tables, player, &prefixes)
}
