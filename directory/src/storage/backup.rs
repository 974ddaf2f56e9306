//! The state's rows, as a backup carries them.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::time::Duration;

use amphora_net::Tasks;
use amphora_proto::wire::command::Action;
use amphora_proto::{Error, Keypair, Record, Refusals, Result, Signer, WorldTime, wire};
use amphora_store::SqliteFile;
use bytes::Bytes;
use futures::Stream;
use prost::Message;
use tokio::sync::mpsc;

use crate::state::map_rows;
use crate::state::reigns::first_free_group;
use crate::state::tables::{Table, disk, leading_number, times};
use crate::state::transactions::draft;
use crate::storage::database::{Database, page_after};
use crate::storage::pages::Pages;

/// An export whose reader takes no page for this long is given up.
const PATIENCE: Duration = Duration::from_secs(60);

/// The state at one moment, read as fast as it is taken.
pub(crate) fn pages(database: Database, tasks: &Tasks) -> impl Stream<Item = Result<wire::Rows>> + use<> {
    let ((sender, mut taken), reader) = (mpsc::channel(2), tasks.clone());
    let failures = sender.clone();
    let read = async move {
        let mut pages = Pages::held(database.view().await?, &reader);
        loop {
            let page;
            (page, pages) = reader.blocking(move || (pages.next(), pages)).await?;
            // The empty page at the end is sent too, so that a stream which is cut short is never taken for the whole.
            let (is_last, page) = page.map(|page| (page.rows.is_empty(), page))?;
            if sender.send_timeout(Ok(page), PATIENCE).await.is_err() || is_last {
                return Ok(());
            }
        }
    };
    tasks.spawn(async move {
        if let Err(fault) = read.await {
            let _ = failures.send(Err(disk(fault))).await;
        }
    });
    futures::stream::poll_fn(move |cx| taken.poll_recv(cx))
}

/// What of a row differs between two backups only if players or the operator have changed something.
pub fn lasting_part(row: &wire::Row) -> Option<Vec<u8>> {
    let is = |table: Table| row.key.first() == Some(&(table as u8));
    if is(Table::World) {
        let wire::World { settings, editions, revocations, invites, erasures, .. } =
            wire::World::decode(row.value.clone()).ok()?;
        return Some(
            wire::World { settings, editions, revocations, invites, erasures, ..Default::default() }.encode_to_vec(),
        );
    }
    (is(Table::Players) || is(Table::Sanctions) || is(Table::Guarded)).then(|| row.encode_to_vec())
}

/// The guarded objects among these rows, countersigned for their holders.
pub fn guarded_records(rows: &wire::Rows, world: &Keypair) -> Result<Vec<Record>> {
    let decode = |row: &wire::Row| {
        let object = wire::Guarded::decode(row.value.clone()).map_err(|_| Error::malformed("a guarded object"))?;
        draft(object.header.unwrap_or_default(), Some(object.content))
    };
    let drafts = rows.rows.iter().filter(|row| row.key.first() == Some(&(Table::Guarded as u8))).map(decode);
    Ok(Signer::world(world.clone()).sign(drafts.collect::<Result<_>>()?))
}

/// The rows of a stopped member's state.
pub fn rows_in(database: &Path) -> Result<Vec<wire::Rows>> {
    let (connection, mut pages) = (SqliteFile(database).read_only().map_err(|damage| disk(damage.into()))?, Vec::new());
    loop {
        let last = pages.last().and_then(|page: &wire::Rows| page.rows.last()).map_or(&[][..], |row| &row.key);
        match page_after(&connection, last).map_err(disk)? {
            page if page.rows.is_empty() => return Ok(pages),
            page => pages.push(page),
        }
    }
}

/// The value of a table that has one row.
fn only_row(pages: &[wire::Rows], table: Table) -> Bytes {
    let (key, mut rows) = (table.key(&[]), pages.iter().flat_map(|page| &page.rows));
    rows.find(|row| row.key == key).map(|row| row.value.clone()).unwrap_or_default()
}

/// How many members the directory had.
pub fn members_in(pages: &[wire::Rows]) -> usize {
    wire::World::decode(only_row(pages, Table::World)).map_or(0, |world| world.members.len())
}

/// World time, and the leader's wall clock, when the rows were taken.
pub(crate) fn times_in(pages: &[wire::Rows]) -> [WorldTime; 2] {
    times(&only_row(pages, Table::Time), &only_row(pages, Table::Wall))
}

/// The commands that make a world of the rows. They leave out what was true only of the old directory, void what that
/// did between the backup and `now`, and repeat the `erasures` that the rows lack.
pub(crate) fn rehome(mut pages: Vec<wire::Rows>, erasures: &[wire::Erasure], now: WorldTime) -> Result<Vec<Action>> {
    let value = |table: Table| only_row(&pages, table);
    let repeated = erasures_lacking(&pages, erasures)?;
    let undone = wire::Undone { after: leading_number(&value(Table::Time)), through: now.0 };
    let head = wire::MapHead::decode(value(Table::Map)).map_err(|_| Error::malformed("the map"))?;
    pages.iter_mut().for_each(|page| page.rows.retain(|row| row.key.first() != Some(&(Table::Map as u8))));
    for row in pages.iter_mut().flat_map(|page| &mut page.rows).filter(|row| row.key == Table::World.key(&[])) {
        let old = wire::World::decode(row.value.clone()).map_err(|_| Error::malformed("the world"))?;
        let last = map_rows::later(head, &old);
        let mut new = wire::World {
            revision: now.0.max(last.revision + 1),
            last_group: first_free_group(last.last_group, now.0),
            groups: Vec::new(),
            members: Vec::new(),
            keepers: Vec::new(),
            undone: [&old.undone[..], &[undone]].concat(),
            ..old
        };
        erasures.iter().for_each(|erasure| new.erase(*erasure));
        row.value = new.encode_to_vec().into();
    }
    Ok(pages.into_iter().map(Action::Restore).chain(repeated).collect())
}

/// A command for each player of the rows who has been erased since.
fn erasures_lacking(pages: &[wire::Rows], erasures: &[wire::Erasure]) -> Result<Vec<Action>> {
    let world = wire::World::decode(only_row(pages, Table::World)).map_err(|_| Error::malformed("the world"))?;
    let by_player =
        |erasures: &[wire::Erasure]| -> HashMap<_, _> { erasures.iter().map(|it| (it.player, it.since)).collect() };
    let (known, listed) = (by_player(&world.erasures), by_player(erasures));
    let rows = pages.iter().flat_map(|page| &page.rows).filter_map(|row| row.key.split_first());
    let is_of_a_player = |table: &u8| [Table::Players as u8, Table::Sanctions as u8].contains(table);
    let players: BTreeSet<_> = rows.filter(|(table, _)| is_of_a_player(table)).map(|(_, player)| player).collect();
    let repeat = |player: &[u8]| {
        let hash = wire::Erasure::of(player, 0).player;
        let since = *listed.get(&hash).filter(|since| Some(*since) > known.get(&hash))?;
        let (player, measure) = (String::from_utf8_lossy(player).into(), wire::revoke::Measure::Erase.into());
        Some(Action::Revoke(wire::Revoke { player, measure, since, wall: 0 }))
    };
    Ok(players.into_iter().filter_map(repeat).collect())
}
