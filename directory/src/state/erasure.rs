//! Removing all that the state has of a player's own names.

use amphora_proto::{Name, NameKey, Rules, wire};
use prost::Message;

use crate::state::tables::{Fault, Table, Tables};
use crate::state::{deposits, history, receipts, transactions};

pub(crate) fn erase(tables: &impl Tables, rules: &Rules, player: &str) -> Result<(), Fault> {
    let prefixes = rules.prefixes_of(player);
    let own = |key: &[u8]| Name::from_key(key.to_vec().into()).map(|name| rules.is_of(&name, player).then_some(name));
    for prefix in prefixes.iter().map(Name::as_key) {
        tables.each_under(Table::Guarded, prefix, &[], |name, object| {
            if own(name)?.is_some() {
                transactions::remove(tables, name, &wire::Guarded::decode(object)?)?;
            }
            Ok(true)
        })?;
        for name in history::names_under(tables, prefix)? {
            own(&name)?.into_iter().try_for_each(|_| history::thin(tables, &name, 0, 0))?;
        }
        tables.each_under(Table::Uploads, prefix, &[], |upload, _| {
            own(upload)?.map_or(Ok(0), |upload| deposits::release(tables, &upload, u32::MAX)).map(|_| true)
        })?;
    }
    // An erased writer never says that it has spread its last versions, and their names must not wait for another to.
    tables.each_between(Table::Unspread.key(&[]), &Table::Unspread.key(&[&[0xff]]), 1024, |time, name| {
        own(name)?.map_or(Ok(()), |_| tables.remove(&Table::Unspread.key(&[time]))).map(|()| true)
    })?;
    receipts::erase(tables, player, &prefixes, |name| rules.is_of(name, player))
}
