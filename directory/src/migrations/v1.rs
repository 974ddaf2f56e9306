//! Version 1. It kept groups and bans in the world's row, had no secret in its invites, left the segments of large
//! values to their holders, and had a file that could not shrink.

use amphora_proto::wire::admin_request::Action as Admin;
use amphora_proto::wire::command::Action;
use amphora_proto::wire::revoke::Measure;
use amphora_proto::{Name, NameKey, wire};
use prost::Message;

use crate::state::applying::{Collection, State};
use crate::state::tables::{Fault, Table, Tables, leading_number};
use crate::state::transactions::Checks;
use crate::state::{deposits, map_rows, sanctions};
use crate::storage::database::Database;

/// What each of its ticks collected.
const COLLECTION: Collection = Collection { receipts: 20_000, objects: 20_000, segments: [u32::MAX; 2] };
/// A file that cannot shrink is written anew if it has less than this, or much to gain.
const REWRITTEN_BYTES: u64 = 128 << 20;

type Outcomes = Result<Vec<wire::Outcome>, Fault>;

/// Brings the state to today's form. It changes nothing in one that has that form.
pub(crate) fn upgrade(tables: &impl Tables) -> Result<(), Fault> {
    let Some(mut world) = tables.message::<wire::World>(&Table::World.key(&[]))? else { return Ok(()) };
    if !world.groups.is_empty() {
        map_rows::clear(tables)?;
        world.groups.drain(..).try_for_each(|group| tables.put(&map_rows::key(group.id), &group.encode_to_vec()))?;
    }
    for revocation in world.revocations.iter().filter(|revocation| !revocation.demoted) {
        let mut known = sanctions::of(tables, &revocation.player)?;
        known.banned |= revocation.banned;
        known.released = known.released.max(if revocation.banned { 0 } else { revocation.since });
        sanctions::set(tables, &revocation.player, &known)?;
    }
    world.invites = world.invites.max(wire::Pass::FIRST);
    tables.put(&Table::World.key(&[]), &world.encode_to_vec())
}

/// After it has been written anew, the file shrinks like any other.
pub(crate) async fn make_shrinkable(database: &Database) -> Result<(), Fault> {
    let Some((used, free)) = database.rigid_bytes().await? else { return Ok(()) };
    if used < REWRITTEN_BYTES.max(4 * free)
        && let Err(error) = database.rewrite().await
    {
        tracing::info!("the directory's file keeps its size: {error}");
    }
    Ok(())
}

/// What a command of any version needs in a world that began in this one.
pub(super) fn around<T: Tables>(
    state: &mut State<'_, T>,
    action: Action,
    apply: impl FnOnce(&mut State<'_, T>, Action) -> Outcomes,
) -> Outcomes {
    let (tables, latest) = (state.tables, Table::Latest.key(&[]));
    match &action {
        Action::Create(_) | Action::Restore(_) => {
            let outcomes = apply(state, action)?;
            upgrade(tables).and_then(|()| state.reload()).map(|()| outcomes)
        }
        // It kept no bound on its versions but the state's time.
        Action::Resume(_) if tables.get(&latest)?.is_none() => {
            tables.put(&latest, &state.time().to_be_bytes())?;
            apply(state, action)
        }
        Action::Deposit(deposit) => {
            let segment = Name::from_key(deposit.name.clone())?;
            let outcomes = apply(state, action)?;
            claim_late(tables, &segment).map(|()| outcomes)
        }
        _ => apply(state, action),
    }
}

/// Keeps the segments of a value that was committed without them, once its holders have brought them all.
fn claim_late(tables: &impl Tables, segment: &Name) -> Result<(), Fault> {
    let Some((object, id, _)) = segment.upload_parts() else { return Ok(()) };
    let (upload, committed) = (object.upload(id), tables.message(&Table::Guarded.key(&[object.as_key()]))?);
    match committed.filter(|object| deposits::upload_of(object).is_some_and(|(name, _)| name == upload)) {
        Some(object) if deposits::is_whole(tables, &object)? => deposits::claim(tables, &upload),
        _ => Ok(()),
    }
}

pub(super) fn checks(commits: &[wire::Commit]) -> Checks {
    let (deposits, receipts) = commits.first().map_or((true, true), |first| (first.deposited, first.counted));
    Checks { deposits, receipts, ..Checks::ALL }
}

pub(super) fn apply(state: &mut State<'_, impl Tables>, action: Action) -> Outcomes {
    let revoke = |player, measure: Measure| {
        Action::Revoke(wire::Revoke { player, measure: measure.into(), ..Default::default() })
    };
    match action {
        Action::Administer(wire::AdminRequest { action: Some(Admin::Ban(player)) }) => {
            state.apply(revoke(player, Measure::Ban))
        }
        Action::Administer(wire::AdminRequest { action: Some(Admin::Release(player)) }) => {
            state.apply(revoke(player, Measure::Release))
        }
        Action::SpreadThrough(time) => {
            let rows = state.tables.due(Table::Unspread, time, u32::MAX)?;
            state.collect(&rows.iter().map(|(key, _)| leading_number(&key[1..])).collect::<Vec<_>>(), COLLECTION)
        }
        Action::Tick(wire::Tick { spread, most: 0, .. }) => state.collect(&spread, COLLECTION),
        action => state.apply(action),
    }
}
