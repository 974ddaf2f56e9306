//! The state's rows, as a backup carries them.

use std::time::Duration;

use amphora_net::Tasks;
use amphora_proto::{Error, Keypair, Record, Result, Signer, WorldTime, wire};
use futures::Stream;
use prost::Message;
use rusqlite::Connection;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::database::{Database, each_row};
use crate::reigns::first_free_group;
use crate::tables::{Table, disk, leading_number};
use crate::transactions::draft;

const PAGE_BYTES: usize = 256 << 10;
/// An export whose reader takes no page for this long is given up.
const PATIENCE: Duration = Duration::from_secs(60);

/// The state at one moment, read as fast as it is taken.
pub(crate) fn pages(database: Database, tasks: &Tasks) -> impl Stream<Item = Result<wire::Rows>> + use<> {
    let ((pages, mut taken), runtime, stop) = (mpsc::channel(2), Handle::current(), tasks.clone());
    let failures = pages.clone();
    let read = move |connection: &Connection| {
        let send = |page| {
            runtime.block_on(async {
                tokio::select! { sent = pages.send_timeout(Ok(page), PATIENCE) => sent.is_ok(), () = stop.cancelled() => false }
            })
        };
        let (mut page, mut bytes, mut wanted) = (wire::Rows::default(), 0, true);
        each_row(connection, |key, value| {
            if bytes >= PAGE_BYTES {
                (wanted, bytes) = (send(std::mem::take(&mut page)), 0);
            }
            bytes += key.len() + value.len();
            page.rows.push(wire::Row { key: key.to_vec().into(), value: value.to_vec().into() });
            wanted
        })?;
        // An empty page marks the end, so that a stream which is cut short is never taken for the whole.
        let _ = wanted && send(page) && send(wire::Rows::default());
        Ok(())
    };
    tasks.spawn(async move {
        if let Err(fault) = database.read_apart(read).await {
            let _ = failures.send(Err(disk(fault))).await;
        }
    });
    futures::stream::poll_fn(move |cx| taken.poll_recv(cx))
}

/// What of a row differs between two backups only if players or the operator have changed something.
pub fn lasting_part(row: &wire::Row) -> Option<Vec<u8>> {
    let is = |table: Table| row.key.first() == Some(&(table as u8));
    if is(Table::World) {
        let wire::World { settings, editions, revocations, .. } = wire::World::decode(row.value.clone()).ok()?;
        return Some(wire::World { settings, editions, revocations, ..Default::default() }.encode_to_vec());
    }
    (is(Table::Players) || is(Table::Guarded)).then(|| row.encode_to_vec())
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
    let time = pages.iter().flat_map(|page| &page.rows).find(|row| row.key == Table::Time.key(&[]));
    let undone = wire::Undone { after: time.map_or(0, |row| leading_number(&row.value)), through: now.0 };
    for row in pages.iter_mut().flat_map(|page| &mut page.rows).filter(|row| row.key == Table::World.key(&[])) {
        let old = wire::World::decode(row.value.clone()).map_err(|_| Error::malformed("the world"))?;
        let new = wire::World {
            revision: now.0.max(old.revision + 1),
            last_group: first_free_group(old.last_group, now.0),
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
