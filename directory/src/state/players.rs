//! Whose each name is, and how often each invite has been used.

use amphora_proto::{Error, Refusals, Result, wire};

use crate::state::sanctions;
use crate::state::tables::{Fault, Table, Tables};

pub(crate) fn name_taken(player: &str) -> Error {
    Error::Unauthenticated(format!(
        "the player name {player:?} belongs to another key; pick another name, or ask the operator to release it"
    ))
}

/// Gives a free name to the key. Whether a taken one is a refusal is the caller's to say. `invites` is the world's series.
pub(crate) fn enrol(tables: &impl Tables, invites: u64, enrolment: wire::Enrolment) -> Result<Result<()>, Fault> {
    let wire::Enrolment { player, key, pass } = enrolment;
    let owner = Table::Players.key(&[player.as_bytes()]);
    // A ban of a name that nobody has goes on no map, so none may get it meanwhile.
    if sanctions::of(tables, &[], &player)?.banned {
        return Ok(Err(Error::banned(&player)));
    }
    match (tables.get(&owner)?, pass) {
        (Some(first), _) if first != key => return Ok(Err(name_taken(&player))),
        (None, Some(pass)) => {
            let counter = Table::Invites.key(&[&pass.id.to_be_bytes()]);
            let used = tables.number(&counter)?;
            let used_up = || wire::Pass::refusal("has been used as often as it may be");
            if let Err(refusal) =
                pass.check_series(invites).and((used < u64::from(pass.uses)).then_some(()).ok_or_else(used_up))
            {
                return Ok(Err(refusal));
            }
            tables.put(&counter, &(used + 1).to_be_bytes())?;
        }
        _ => {}
    }
    tables.put(&owner, &key)?;
    tables.put(&Table::Keys.key(&[&key]), player.as_bytes()).map(Ok)
}

/// Forgets the uses of invites that have been withdrawn.
pub(crate) fn forget_invites(tables: &impl Tables) -> Result<(), Fault> {
    tables.each(Table::Invites, |id, _| tables.remove(&Table::Invites.key(&[id])).map(|()| true))
}
