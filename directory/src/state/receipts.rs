//! What became of each transaction, refused or not, so that a repeat gets the same answer.

use std::time::Duration;

use amphora_proto::{Error, Name, NameKey, Result, Settings, WorldTime, status, wire};
use bytes::Bytes;
use prost::Message;

use crate::state::tables::{Fault, Table, Tables, leading_number};

/// How long a transaction's id is remembered.
const KEPT: Duration = Duration::from_secs(3600);
/// A player's receipts may take as much as its `stored_bytes`, but at least this: a transaction a second.
const LEAST_ALLOWANCE: u64 = 2 << 20;
/// What a receipt's rows count for beyond their keys and the outcome.
const OVERHEAD: usize = 64;

/// The place of one transaction's receipt.
pub(crate) struct Receipt<'a> {
    player: &'a str,
    key: Vec<u8>,
}

impl<'a> Receipt<'a> {
    pub(crate) fn new(player: &'a str, id: &[u8]) -> Self {
        // A player's name has no NUL.
        Self { player, key: Table::Receipts.key(&[player.as_bytes(), &[0], id]) }
    }

    pub(crate) fn find(&self, tables: &impl Tables) -> Result<Option<wire::Outcome>, Fault> {
        tables.message(&self.key)
    }

    /// Refuses a player whose receipts have filled its allowance. That refusal leaves none.
    pub(crate) fn check_room(&self, tables: &impl Tables, settings: &Settings) -> Result<Result<()>, Fault> {
        let (player, allowance) = (self.player, settings.stored_bytes.max(LEAST_ALLOWANCE));
        Ok(match tables.number(&Table::ReceiptUsage.key(&[player.as_bytes()]))? < allowance {
            true => Ok(()),
            false => Err(Error::RateLimited(format!(
                "the receipts of the last hour's transactions of player {player:?}, refused ones included, are past the limit of {allowance} bytes; make fewer, or raise the world's stored_bytes"
            ))),
        })
    }

    /// It counts toward its player's allowance if it is `counted`.
    pub(crate) fn file(
        &self,
        tables: &impl Tables,
        outcome: &wire::Outcome,
        time: u64,
        counted: bool,
    ) -> Result<(), Fault> {
        let (age, outcome) = (Table::ReceiptAges.key(&[&time.to_be_bytes(), &self.key]), outcome.encode_to_vec());
        tables.put(&self.key, &outcome)?;
        if !counted {
            return tables.put(&age, &[]);
        }
        let bytes = (self.key.len() + age.len() + outcome.len() + OVERHEAD) as u64;
        tables.put(&age, &bytes.to_be_bytes())?;
        tables.charge(Table::ReceiptUsage, self.player.as_bytes(), bytes, true)
    }
}

/// Forgets up to `most` old receipts. Returns whether there may be more.
pub(crate) fn collect(tables: &impl Tables, now: u64, most: u32) -> Result<bool, Fault> {
    let old = tables.due(Table::ReceiptAges, (WorldTime(now) - KEPT).0, most)?;
    for (age, bytes) in &old {
        let player = age[10..].split(|byte| *byte == 0).next().unwrap_or_default();
        tables.charge(Table::ReceiptUsage, player, leading_number(bytes), false)?;
        tables.remove(&age[9..])?;
        tables.remove(age)?;
    }
    Ok(old.len() >= most as usize)
}

/// Forgets a player's receipts, and takes its own names, which are under `prefixes`, out of the others'.
pub(crate) fn erase(
    tables: &impl Tables,
    player: &str,
    prefixes: &[Name],
    is_own: impl Fn(&Name) -> bool,
) -> Result<(), Fault> {
    let own = Receipt::new(player, &[]).key;
    let marks: Vec<_> =
        prefixes.iter().flat_map(|prefix| [prefix.as_key().to_vec(), format!("{prefix}/").into_bytes()]).collect();
    let tells = |bytes: &[u8]| marks.iter().any(|mark| bytes.windows(mark.len()).any(|window| window == mark));
    tables.each(Table::ReceiptAges, |age, bytes| {
        let key = &age[8..];
        if key.starts_with(&own) {
            tables.charge(Table::ReceiptUsage, player.as_bytes(), leading_number(bytes), false)?;
            tables.remove(key)?;
            tables.remove(&Table::ReceiptAges.key(&[age]))?;
        } else if let Some(receipt) = tables.get(key)?.filter(|receipt| tells(receipt)) {
            let mut outcome = wire::Outcome::decode(&receipt[..])?;
            let name_in = |header: &Bytes| Name::from_key(wire::Header::decode(header.clone()).ok()?.name).ok();
            outcome.headers.retain(|header| !name_in(header).is_some_and(|name| is_own(&name)));
            outcome.refusal = outcome.refusal.map(|_| {
                status::to_refusal(&Error::Forbidden("it was refused over an object that has since been erased".into()))
            });
            tables.put(key, &outcome.encode_to_vec())?;
        }
        Ok(true)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receipts_fill_their_player_s_allowance_alone_and_leave_nothing_after_an_hour() {
        let tables = rusqlite::Connection::open_in_memory().unwrap();
        tables.execute_batch("CREATE TABLE state (key BLOB UNIQUE, value BLOB)").unwrap();
        let mut settings = Settings::default();
        settings.stored_bytes = 1024;
        let has_room = |player| Receipt::new(player, b"next").check_room(&tables, &settings).unwrap().is_ok();
        let outcome = wire::Outcome { headers: vec![vec![0; 100_000].into()], ..Default::default() };
        let filed = (0..99).take_while(|_| has_room("ada"));
        let filed = filed.map(|id| Receipt::new("ada", &[id]).file(&tables, &outcome, 1, true).unwrap()).count();
        assert!(filed == 21 && has_room("bob"));
        let later = (WorldTime(1) + KEPT).0;
        assert_eq!([later - 1, later, later].map(|now| collect(&tables, now, 20).unwrap()), [false, true, false]);
        assert!(has_room("ada") && tables.range(&[], &[0xff], 1).unwrap().is_empty());
    }
}
