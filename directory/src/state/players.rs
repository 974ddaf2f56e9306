//! Whose each name is, and how often each invite has been used.

use amphora_proto::wire::Tenure;
use amphora_proto::{Error, NodeId, Refusals, Result, wire};

use crate::state::sanctions;
use crate::state::tables::{Fault, Table, Tables};

pub(crate) fn name_taken(player: &str) -> Error {
    Error::Unauthenticated(format!(
        "the player name {player:?} belongs to another key; pick another name, or ask the operator to release it"
    ))
}

/// Who has a name.
#[derive(Clone, Copy)]
pub(crate) struct Holder {
    /// The key that took it.
    pub(crate) key: NodeId,
    pub(crate) tenure: Tenure,
}

impl Holder {
    pub(crate) fn to_row(self) -> Vec<u8> {
        self.key.0.into_iter().chain((self.tenure != Tenure::Unsettled).then_some(self.tenure as u8)).collect()
    }
}

pub(crate) fn holder(tables: &impl Tables, player: &str) -> Result<Option<Holder>, Fault> {
    let Some(row) = tables.get(&Table::Players.key(&[player.as_bytes()]))? else { return Ok(None) };
    let (key, tenure) = row.split_first_chunk().ok_or("a player's row is cut short")?;
    Ok(Some(Holder { key: NodeId(*key), tenure: i32::from(tenure.first().copied().unwrap_or(0)).try_into()? }))
}

/// Whether a name has a holder, or has been released and waits for one.
pub(crate) fn exists(tables: &impl Tables, player: &str) -> Result<bool, Fault> {
    Ok(holder(tables, player)?.is_some() || sanctions::awaited(&sanctions::of(tables, player)?).is_some())
}

/// Visits the name of every player who exists, some twice.
pub(crate) fn each_name(tables: &impl Tables, mut visit: impl FnMut(&str)) -> Result<(), Fault> {
    let mut visit = |name: &[u8], exists: bool| {
        exists.then(|| visit(&String::from_utf8_lossy(name)));
        Ok(true)
    };
    tables.each(Table::Players, |name, _| visit(name, true))?;
    tables.each(Table::Sanctions, |name, row| visit(name, sanctions::awaited(&prost::Message::decode(row)?).is_some()))
}

/// Enters a name's holder, unless another has been entered since the leader looked. `invites` is the world's series.
pub(crate) fn enrol(tables: &impl Tables, invites: u64, enrolment: wire::Enrolment) -> Result<Result<()>, Fault> {
    let (tenure, wire::Enrolment { player, key, pass, replaces, .. }) = (enrolment.tenure(), enrolment);
    let (owner, row) =
        (Table::Players.key(&[player.as_bytes()]), Holder { key: NodeId::from_slice(&key)?, tenure }.to_row());
    // A ban of a name that nobody has goes on no map, so none may get it meanwhile.
    if sanctions::of(tables, &player)?.banned {
        return Ok(Err(Error::banned(&player)));
    }
    match (tables.get(&owner)?.unwrap_or_default(), pass) {
        (held, _) if held != replaces && held != row => return Ok(Err(name_taken(&player))),
        (held, Some(pass)) if held.is_empty() => {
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
    tables.put(&owner, &row)?;
    tables.put(&Table::Keys.key(&[&key]), player.as_bytes()).map(Ok)
}

/// Forgets the uses of invites that have been withdrawn.
pub(crate) fn forget_invites(tables: &impl Tables) -> Result<(), Fault> {
    tables.each(Table::Invites, |id, _| tables.remove(&Table::Invites.key(&[id])).map(|()| true))
}
