//! The state's rows, as a backup carries them.

use std::time::Duration;

use amphora_net::Tasks;
use amphora_proto::{Error, Keypair, Record, Refusals, Result, Signer, WorldTime, wire};
use futures::Stream;
use prost::Message;
use tokio::sync::mpsc;

use crate::state::map_rows;
use crate::state::reigns::first_free_group;
use crate::state::tables::{Table, disk, leading_number};
use crate::state::transactions::draft;
use crate::storage::database::Database;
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
        let wire::World { settings, editions, revocations, invites, .. } =
            wire::World::decode(row.value.clone()).ok()?;
        return Some(wire::World { settings, editions, revocations, invites, ..Default::default() }.encode_to_vec());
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

/// Takes out of the rows what was true only of the old directory, and voids what that did between the backup and `now`.
pub(crate) fn rehome(mut pages: Vec<wire::Rows>, now: WorldTime) -> Result<Vec<wire::Rows>> {
    let value = |table: Table| {
        let row = pages.iter().flat_map(|page| &page.rows).find(|row| row.key == table.key(&[]));
        row.map(|row| row.value.clone()).unwrap_or_default()
    };
    let undone = wire::Undone { after: leading_number(&value(Table::Time)), through: now.0 };
    let head = wire::MapHead::decode(value(Table::Map)).map_err(|_| Error::malformed("the map"))?;
    pages.iter_mut().for_each(|page| page.rows.retain(|row| row.key.first() != Some(&(Table::Map as u8))));
    for row in pages.iter_mut().flat_map(|page| &mut page.rows).filter(|row| row.key == Table::World.key(&[])) {
        let old = wire::World::decode(row.value.clone()).map_err(|_| Error::malformed("the world"))?;
        let last = map_rows::later(head, &old);
        let new = wire::World {
            revision: now.0.max(last.revision + 1),
            last_group: first_free_group(last.last_group, now.0),
            groups: Vec::new(),
            members: Vec::new(),
            keepers: Vec::new(),
            undone: [&old.undone[..], &[undone]].concat(),
            ..old
        };
        row.value = new.encode_to_vec().into();
    }
    Ok(pages)
}
