//! Guarded objects: checking a transaction against the state, and applying it.

use std::collections::BTreeSet;
use std::time::Duration;

use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{
    Draft, Error, FORMAT, Name, NameKey, NodeId, ReadKey, Refusals, Result, Version, VersionParts, World, WorldTime,
    check_player_name, limits, status, wire,
};
use prost::Message;

use crate::state::receipts::Receipt;
use crate::state::tables::{Fault, Table, Tables, over_quota};
use crate::state::{deposits, history, offers, players};

const ID_BYTES: usize = 128;
/// Rows of each kind that a tick collects. Writes wait while it is applied.
pub(crate) const COLLECTED_AT_ONCE: u32 = 2048;

/// What a transaction is held to. Only `migrations` leaves any of it out.
#[derive(Clone, Copy)]
pub(crate) struct Checks {
    /// The state has the segments of its large values.
    pub(crate) deposits: bool,
    /// Its receipt counts toward its player's allowance.
    pub(crate) receipts: bool,
    /// An owner exists, a private name is checked only by its reader, and a deletion's version is one that can be named.
    pub(crate) strict: bool,
}

impl Checks {
    pub(crate) const ALL: Self = Self { deposits: true, receipts: true, strict: true };
}

/// A guarded object, ready to be countersigned.
pub(crate) fn draft(header: wire::Header, content: Option<bytes::Bytes>) -> Result<Draft> {
    Ok(Draft { name: Name::from_key(header.name.clone())?, content: content.filter(|_| !header.deleted), header })
}

pub(crate) fn outcome(result: Result<()>) -> wire::Outcome {
    wire::Outcome { refusal: result.err().as_ref().map(status::to_refusal), ..Default::default() }
}

pub(crate) fn is_live(object: &wire::Guarded, now: WorldTime) -> bool {
    object.header.as_ref().is_some_and(|header| !header.deleted && now < WorldTime::end(header.expires))
}

/// Refuses a transaction that is too large or too new to enter the log.
pub(crate) fn check_size(transaction: &wire::Transaction) -> Result<()> {
    if transaction.format > FORMAT {
        return Err(Error::BadRequest("the transaction needs a newer directory; upgrade its members".into()));
    }
    let values = transaction
        .writes
        .iter()
        .filter_map(|write| if let Some(Action::Put(value)) = &write.action { Some(value) } else { None });
    let plain =
        |value: &wire::Value| value.content.len().saturating_sub(if value.key_id == 0 { 0 } else { ReadKey::OVERHEAD });
    limits::check_transaction(
        transaction.writes.len(),
        values.clone().filter(|value| !value.segmented).map(plain).sum(),
    )?;
    if !(1..=ID_BYTES).contains(&transaction.id.len()) {
        return Err(Error::BadRequest(format!("a transaction's id must have 1 to {ID_BYTES} bytes")));
    }
    let oversized = |value: &wire::Value| {
        plain(value) > limits::INLINE_BYTES
            || value.metadata.len() > limits::METADATA_BYTES
            || value.size > limits::VALUE_BYTES
    };
    if values.clone().any(oversized) || transaction.encoded_len() > 3 * limits::TRANSACTION_BYTES {
        return Err(Error::TooLarge(
            "a value in the transaction is past the limit of its content, metadata or size".into(),
        ));
    }
    Ok(())
}

/// Applies a transaction whole or not at all, and once for each id. `time` is raised to its version's.
pub(crate) fn apply(
    tables: &impl Tables,
    world: &World,
    time: &mut u64,
    commit: wire::Commit,
    checks: Checks,
) -> Result<wire::Outcome, Fault> {
    let (transaction, caller) = (commit.transaction.unwrap_or_default(), commit.caller.unwrap_or_default());
    let receipt = Receipt::new(&caller.player, &transaction.id);
    if let Some(first) = receipt.find(tables)? {
        let reused = Error::BadRequest("this id was used for a different transaction".into());
        return Ok(if first.digest == transaction.digest {
            wire::Outcome { repeat: true, ..first }
        } else {
            outcome(Err(reused))
        });
    }
    if checks.receipts
        && let Err(refusal) = receipt.check_room(tables, &world.settings)?
    {
        return Ok(outcome(Err(refusal)));
    }
    let (now, loan) = (*time, commit.loan.as_ref());
    let certificates = [&caller].into_iter().chain(loan.and_then(|loan| loan.maker.as_ref()));
    let is_erased = |party: &&wire::Certificate| {
        party.role().plays() && world.erasures.of_player(party.player.as_bytes()) > Some(WorldTime(party.from))
    };
    let standing = match (certificates.clone().find(is_erased), loan) {
        (Some(party), _) if *party == caller => Err(Error::erased(&caller.player)),
        (Some(_), _) => Err(Error::Forbidden("the offer has lapsed: its maker has been erased".into())),
        (None, Some(loan)) => offers::check(tables, loan, now)?,
        (None, None) => Ok(()),
    };
    let mut parties = Vec::new();
    for party in certificates {
        parties.push(Party { certificate: party, used: tables.number(&Table::Usage.key(&[party.player.as_bytes()]))? });
    }
    let (mut existing, freed) = (Vec::new(), if checks.receipts { deposits::FREED_BY_WRITE } else { u32::MAX });
    for write in &transaction.writes {
        existing.push(Existing::of(tables, write, checks)?);
    }
    let mut decided = standing.and_then(|()| decide(world, &transaction, &parties, &existing, WorldTime(now), checks));
    let wholes = decided.iter().flatten().filter(|_| checks.deposits).map(|(_, new)| deposits::may_claim(tables, new));
    if wholes.collect::<Result<Vec<_>, _>>()?.contains(&false) {
        decided = Err(deposits::incomplete());
    }
    let mut result = match decided {
        Err(refusal) => outcome(Err(refusal)),
        Ok(changes) => {
            let mut headers = Vec::new();
            for (old, new) in changes.into_iter().map(|(at, new)| (existing[at].object.as_ref(), new)) {
                let header = new.header.clone().unwrap_or_default();
                *time = header.version.unwrap_or_default().time;
                replace(tables, &header.name, old, Some(&new), Keeping::of(world, &header.name, *time, freed)?)?;
                tables.put(&Table::Unspread.key(&[&time.to_be_bytes()]), &header.name)?;
                headers.push(header.encode_to_vec().into());
            }
            let names: Vec<_> = transaction.writes.iter().map(|write| &write.name[..]).collect();
            for party in &parties {
                history::make_room(tables, &party.certificate.player, &names, world.settings.stored_bytes, *time)?;
            }
            loan.into_iter().try_for_each(|loan| offers::close(tables, loan, &caller.player))?;
            wire::Outcome { headers, ..Default::default() }
        }
    };
    result.digest = transaction.digest;
    receipt.file(tables, &result, *time, checks.receipts).map(|()| result)
}

/// A player whose rights a transaction has: its caller first, and then an offer's maker.
struct Party<'a> {
    certificate: &'a wire::Certificate,
    used: u64,
}

/// What the state has that bears on one write.
struct Existing {
    object: Option<wire::Guarded>,
    /// The name's newest version of which anything is left, live or not.
    newest: Option<wire::Header>,
    /// Whether the owner that the write names is a player.
    has_heir: bool,
}

impl Existing {
    fn of(tables: &impl Tables, write: &wire::Write, checks: Checks) -> Result<Self, Fault> {
        let object = tables.message::<wire::Guarded>(&Table::Guarded.key(&[&write.name]))?;
        let newest = match (&object, write.condition) {
            (Some(object), Some(Condition::IfVersion(_))) => object.header.clone(),
            (None, Some(Condition::IfVersion(_))) => history::newest(tables, &write.name)?,
            _ => None,
        };
        let has_heir = match &write.action {
            Some(Action::Put(wire::Value { owner: Some(heir), .. })) if checks.strict => players::exists(tables, heir)?,
            _ => true,
        };
        Ok(Self { object, newest, has_heir })
    }

    /// Whether a name that has no object is as the deletion with this version left it.
    fn was_deleted_at(&self, version: Version) -> bool {
        let newest =
            self.newest.as_ref().map(|header| (Version::from(header.version.unwrap_or_default()), header.deleted));
        newest == Some((version, true)) || (version.is_deletion() && newest.is_none_or(|(newest, _)| newest < version))
    }
}

/// The new state of each object that changes, by the index of its write.
fn decide(
    world: &World,
    transaction: &wire::Transaction,
    parties: &[Party],
    existing: &[Existing],
    now: WorldTime,
    checks: Checks,
) -> Result<Vec<(usize, wire::Guarded)>> {
    let (bounds, writer) = (world.settings.bounds, NodeId::from_slice(&parties[0].certificate.key)?.short());
    let certificates = || parties.iter().map(|party| party.certificate);
    if let Some(site) = transaction.home.and_then(|home| home.site) {
        bounds.check(site.into())?;
    }
    let (mut changes, mut names, mut usage) =
        (Vec::new(), BTreeSet::new(), parties.iter().map(|party| party.used).collect::<Vec<_>>());
    for (at, (write, existing)) in transaction.writes.iter().zip(existing).enumerate() {
        let old = &existing.object;
        let name = Name::from_key(write.name.clone())?.for_object()?;
        let policy = world.rules().policy(&name);
        if !policy.guarded {
            return Err(Error::not_guarded(&name));
        }
        if !names.insert(name.clone()) {
            return Err(Error::BadRequest(format!("{name} stands twice in one transaction")));
        }
        let value = match &write.action {
            Some(Action::Put(value)) => Some(value),
            Some(Action::Delete(_) | Action::Check(_)) => None,
            None => return Err(Error::malformed("a write with no action")),
        };
        let checks_only = matches!(write.action, Some(Action::Check(_)));
        let may_write = |party: &wire::Certificate| policy.check_writer(&name, &party.player, party.role());
        let may_read =
            |party: &wire::Certificate| party.role().is_studio() || policy.reader == Some(party.player.as_bytes());
        let author = certificates().find(|party| may_write(party).is_ok()).unwrap_or(parties[0].certificate);
        if !checks_only || (checks.strict && policy.reader.is_some() && !certificates().any(may_read)) {
            may_write(author)?;
        }
        let live = old.as_ref().filter(|old| is_live(old, now)).and_then(|old| old.header.as_ref());
        let current = live.and_then(|header| header.version);
        let holds = match write.condition {
            Some(Condition::IfVersion(version)) => match current {
                Some(current) => current == version,
                None => checks.strict && existing.was_deleted_at(version.into()),
            },
            Some(Condition::IfAbsent(_)) => current.is_none(),
            None => !checks_only || current.is_some(),
        };
        if !holds {
            return Err(Error::conflict(name, current.map(Into::into)));
        }
        if checks_only {
            continue;
        }
        let owner = live.map_or("", |header| &header.owner);
        if !owner.is_empty() && !certificates().any(|party| owner == party.player || party.role().is_studio()) {
            return Err(Error::Forbidden(format!("{name} belongs to player {owner:?}, who alone may change it")));
        }
        let time = WorldTime(now.0 + 1 + changes.len() as u64);
        let version =
            if value.is_none() && checks.strict { Version::of_deletion(time) } else { Version::new(time, writer) };
        let mut header = wire::Header {
            name: name.key(),
            version: Some(version.into()),
            home: transaction.home,
            writer: author.player.clone(),
            reign: world.lineage.reign(),
            ..Default::default()
        };
        if let Some(value) = value {
            if policy.reader.is_some() && value.key_id == 0 {
                return Err(Error::Forbidden(format!("{name} must be encrypted")));
            }
            value.position.map(|position| bounds.check(position.into())).transpose()?;
            value.owner.as_deref().filter(|owner| !owner.is_empty()).map(check_player_name).transpose()?;
            header.owner = value.owner.clone().unwrap_or_else(|| owner.into());
            let is_known = |heir: &str| ["", owner].contains(&heir) || certificates().any(|party| party.player == heir);
            if !existing.has_heir && !is_known(&header.owner) {
                return Err(Error::BadRequest(format!("there is no player {:?} to give {name} to", header.owner)));
            }
            header.expires = if value.ttl == 0 { 0 } else { (now + Duration::from_micros(value.ttl)).to_end() };
            header.grain = world.tiling.grain(value.position.map(Into::into));
            (header.position, header.metadata) = (value.position, value.metadata.clone());
            (header.size, header.key_id, header.segmented) = (value.size, value.key_id, value.segmented);
        }
        let draft = Draft::new(name, header, value.map(|value| value.content.clone()));
        let new = wire::Guarded { header: Some(draft.header), content: draft.content.unwrap_or_default() };
        for (party, usage) in certificates().zip(&mut usage) {
            let own = |object: &wire::Guarded| {
                Some(charge(object)).filter(|(player, _)| *player == party.player).map_or(0, |(_, bytes)| bytes)
            };
            *usage = (*usage + own(&new)).saturating_sub(old.as_ref().map_or(0, own));
        }
        changes.push((at, new));
    }
    match parties.iter().zip(usage).find(|(party, usage)| *usage > party.used.max(world.settings.stored_bytes)) {
        Some((party, _)) => Err(over_quota(&party.certificate.player, world.settings.stored_bytes)),
        None => Ok(changes),
    }
}

/// Whom an object counts against, and by how much.
fn charge(object: &wire::Guarded) -> (&str, u64) {
    object
        .header
        .as_ref()
        .filter(|header| !header.deleted)
        .map_or(("", 0), |header| (&header.writer, object.encoded_len() as u64))
}

/// What becomes of a version that is replaced.
#[derive(Clone, Copy)]
struct Keeping {
    /// The earlier versions that its name may have, if a rule says.
    history: Option<u32>,
    now: u64,
    /// If it is not kept, so many of its segments go at once.
    freed: u32,
}

impl Keeping {
    fn of(world: &World, name: &[u8], now: u64, freed: u32) -> Result<Self> {
        Ok(Self { history: world.rules().policy(&Name::from_key(name.to_vec().into())?).history, now, freed })
    }
}

/// Removes an object, and keeps nothing of it.
pub(crate) fn remove(tables: &impl Tables, name: &[u8], object: &wire::Guarded) -> Result<(), Fault> {
    replace(tables, name, Some(object), None, Keeping { history: None, now: 0, freed: u32::MAX })
}

/// Replaces an object, with its expiry, its segments, its history and its share of its writer's usage.
fn replace(
    tables: &impl Tables,
    name: &[u8],
    old: Option<&wire::Guarded>,
    new: Option<&wire::Guarded>,
    keeping: Keeping,
) -> Result<(), Fault> {
    for (object, adding) in
        [(old, false), (new, true)].into_iter().filter_map(|(object, adding)| Some((object?, adding)))
    {
        if let (player, bytes @ 1..) = charge(object) {
            tables.charge(Table::Usage, player.as_bytes(), bytes, adding)?;
        }
        if let Some(expires @ 1..) = object.header.as_ref().map(|header| header.expires) {
            let key = Table::Expiries.key(&[&expires.to_be_bytes(), name]);
            if adding { tables.put(&key, &[]) } else { tables.remove(&key) }?;
        }
    }
    let [former, claimed] = [old, new].map(|object| object.and_then(deposits::upload_of).map(|(upload, _)| upload));
    let is_reclaimed = former.is_some() && former == claimed;
    let worth_keeping = old.filter(|_| keeping.history > Some(0) && !is_reclaimed);
    let is_kept = worth_keeping.map_or(Ok(false), |old| history::keep(tables, old))?;
    if let Some(upload) = former.filter(|_| !is_kept && !is_reclaimed) {
        deposits::release(tables, &upload, keeping.freed)?;
    }
    // With no current version, the last of the history stands for one.
    let count = keeping.history.map(|count| count + u32::from(new.is_none() && count > 0));
    count.into_iter().try_for_each(|count| history::thin(tables, name, count, keeping.now))?;
    claimed.iter().try_for_each(|upload| deposits::claim(tables, upload))?;
    let key = Table::Guarded.key(&[name]);
    new.map_or_else(|| tables.remove(&key), |new| tables.put(&key, &new.encode_to_vec()))
}

/// Forgets objects that are gone, once their holders know it. Returns whether there may be more.
pub(crate) fn collect(
    tables: &impl Tables,
    world: &World,
    now: u64,
    spread: &[u64],
    most: u32,
    freed: u32,
) -> Result<bool, Fault> {
    let unspread = |time: u64| Table::Unspread.key(&[&time.to_be_bytes()]);
    let forget_if_gone = |name: &[u8]| {
        let object = tables.message::<wire::Guarded>(&Table::Guarded.key(&[name]))?;
        let Some(object) = object.filter(|object| !is_live(object, WorldTime(now))) else { return Ok(()) };
        let version = object.header.as_ref().and_then(|header| header.version).unwrap_or_default();
        if tables.get(&unspread(version.time))?.is_none() {
            replace(tables, name, Some(&object), None, Keeping::of(world, name, now, freed)?)
        } else {
            Ok(())
        }
    };
    for key in spread.iter().copied().map(unspread) {
        if let Some(name) = tables.get(&key)? {
            tables.remove(&key)?;
            forget_if_gone(&name)?;
        }
    }
    let expired = tables.due(Table::Expiries, now, most)?;
    expired.iter().try_for_each(|(key, _)| forget_if_gone(&key[9..]))?;
    Ok(expired.len() >= most as usize && tables.due(Table::Expiries, now, 1)?.first() != expired.first())
}
