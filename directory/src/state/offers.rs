//! Which offers have been accepted or withdrawn. Each is remembered until it has expired.

use amphora_proto::{Error, Result, status, wire};

use crate::state::tables::{Fault, Table, Tables};

const WITHDRAWN: u8 = 0;
const ACCEPTED: u8 = 1;
/// What an offer's rows count for among a player's receipts.
const WEIGHT: u64 = 256;

fn key(loan: &wire::Loan) -> Vec<u8> {
    Table::Offers.key(&[loan.maker.as_ref().map_or(&[][..], |maker| maker.player.as_bytes()), &[0], &loan.id])
}

/// Refuses to accept an offer that no longer stands, and to withdraw one that has been accepted.
pub(crate) fn check(tables: &impl Tables, loan: &wire::Loan, now: u64) -> Result<Result<()>, Fault> {
    let refusal = |why: &str| Err(Error::Forbidden(format!("the offer has {why}")));
    Ok(match tables.get(&key(loan))?.as_deref() {
        Some([ACCEPTED]) => refusal("already been accepted"),
        // It may have been accepted, and forgotten.
        _ if loan.expires <= now => refusal("expired"),
        _ if loan.withdraw => Ok(()),
        Some(_) => refusal("been withdrawn"),
        None => loan.void.clone().map_or(Ok(()), |why| refusal(&format!("lapsed: {}", status::from_refusal(why)))),
    })
}

/// Notes that `player` has accepted or withdrawn an offer.
pub(crate) fn close(tables: &impl Tables, loan: &wire::Loan, player: &str) -> Result<(), Fault> {
    let key = key(loan);
    if tables.get(&key)?.is_some() {
        return Ok(());
    }
    tables.put(&key, &[if loan.withdraw { WITHDRAWN } else { ACCEPTED }])?;
    tables.put(&Table::OfferEnds.key(&[&loan.expires.to_be_bytes(), &key]), player.as_bytes())?;
    tables.charge(Table::ReceiptUsage, player.as_bytes(), WEIGHT, true)
}

/// Forgets up to `most` that have expired. Returns whether there may be more.
pub(crate) fn collect(tables: &impl Tables, now: u64, most: u32) -> Result<bool, Fault> {
    let expired = tables.due(Table::OfferEnds, now, most)?;
    for (end, player) in &expired {
        tables.charge(Table::ReceiptUsage, player, WEIGHT, false)?;
        tables.remove(&end[9..])?;
        tables.remove(end)?;
    }
    Ok(expired.len() >= most as usize)
}
