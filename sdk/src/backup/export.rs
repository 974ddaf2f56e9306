//! Writing a running world to a backup.

use std::collections::HashSet;
use std::path::Path;

use amphora_proto::wire::backup_item::Item;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::{Error, Keypair, Name, Record, Result, Verifier, Version, WorldTime, status, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

use super::format::{Reader, Writer};
use crate::files::{Draft, io_error, spare_vital};

use crate::{Node, Operator};

const AT_ONCE: usize = 32;

impl Operator {
    /// Writes the whole world to a file: its key, settings, players, bans, and guarded and plain
    /// objects. Returns the number of objects. The file is as secret as the operator token.
    ///
    /// Guarded objects are taken at one moment, and plain ones over the time that the export takes. It fails if no keeper or player is online.
    pub async fn export(&self, path: impl AsRef<Path>) -> Result<u64> {
        let path = path.as_ref();
        self.node.check_holders("the backup would lack every plain object")?;
        let (draft, objects) = draft(&self.node, &self.token.key, path, Plain::FromHolders).await?;
        let published = self.node.peer().session.tasks().blocking(move || draft.publish()).await?;
        published.map(|()| objects).map_err(io_error("write", path))
    }
}

/// Where a backup's plain objects come from.
pub(super) enum Plain<'a> {
    FromHolders,
    /// From an earlier backup, if there is one.
    AsIn(Option<&'a Path>),
}

/// Writes a whole backup beside its place. Returns the number of its objects too.
pub(super) async fn draft(node: &Node, key: &Keypair, place: &Path, plain: Plain<'_>) -> Result<(Draft, u64)> {
    let (draft, file) = spare_vital(place).and_then(|()| Draft::private(place)).map_err(io_error("write", place))?;
    write_backup(node, key, plain, &mut Writer::new(place, file)?).await.map(|objects| (draft, objects))
}

async fn write_backup(node: &Node, key: &Keypair, plain: Plain<'_>, writer: &mut Writer<'_>) -> Result<u64> {
    let (peer, patience) = (node.peer(), node.timeout());
    writer.item(Item::WorldKey(key.secret().to_vec().into()))?;
    let mut pages = peer
        .session
        .directory
        .ask(patience, |mut client: DirectoryClient<_>| async move { client.export(wire::Empty {}).await })
        .await?;
    let (mut guarded, mut objects) = (Vec::new(), 0);
    let stalled = || Error::Unavailable("the directory stopped sending its state".into());
    loop {
        let rows = timeout(patience, pages.message()).await.ok().transpose().map_err(status::from_status)?;
        let rows = rows.flatten().ok_or_else(stalled)?;
        if rows.rows.is_empty() {
            break;
        }
        guarded.extend(amphora_directory::guarded_records(&rows, key)?);
        writer.item(Item::Rows(rows))?;
    }
    for record in &guarded {
        objects += write_object(writer, node, record, WorldTime(1)).await?;
    }
    // The directory's word on a guarded object came first, but it keeps no markers.
    let settled: HashSet<_> = guarded.iter().map(Record::name).collect();
    let wanted =
        |record: &Record| record.signer().is_some() || (record.header().deleted && !settled.contains(record.name()));
    if let Plain::AsIn(last) = plain {
        last.map(|last| carry_over(node, last, writer)).transpose()?;
        return writer.finish().map(|()| objects);
    }
    for shard in peer.calls.census.overlay_parts() {
        let mut after = Some(Bytes::new());
        while let Some(cursor) = after {
            let (names, next) = peer.calls.census.names_in(shard, cursor).await?;
            let fetch = names.into_iter().map(|(name, stock)| async move {
                let record = peer.calls.census.copy_of(name, stock.version).await;
                record.map(|record| record.map(|record| (record, stock.keep_until)))
            });
            let records: Vec<_> = stream::iter(fetch).buffered(AT_ONCE).try_collect().await?;
            for (record, kept) in records.into_iter().flatten().filter(|(record, _)| wanted(record)) {
                objects += write_object(writer, node, &record, kept).await?;
            }
            after = next;
        }
    }
    writer.finish().map(|()| objects)
}

/// Writes an object, after the segments that its value is in. Returns 1 if it is live.
async fn write_object(writer: &mut Writer<'_>, node: &Node, record: &Record, keep_until: WorldTime) -> Result<u64> {
    let live = record.is_live(node.peer().session.now());
    // The directory's rows have the segments of what it has committed in any reign.
    if live && record.header().reign == 0 {
        let fetch = |name: Name| node.peer().calls.census.copy_of(name, Version::default());
        let mut segments = stream::iter(amphora_peer::segment_names(record)?).map(fetch).buffered(4);
        while let Some(segment) = segments.try_next().await? {
            let Some(segment) = segment else { return leave_out(node, record).await };
            writer.entry(&segment, WorldTime::NEVER)?;
        }
    }
    writer.entry(record, keep_until).map(|()| live.into())
}

/// One value that is lost must not stop every backup of the rest.
async fn leave_out(node: &Node, record: &Record) -> Result<u64> {
    let name = record.name();
    let current = node
        .peer()
        .calls
        .reader
        .newest_in_overlay(name.clone(), true, tokio::time::Instant::now() + node.timeout())
        .await?;
    if current.is_some_and(|current| current.version() > record.version()) {
        return Err(Error::Unavailable(format!("{name} was replaced while it was being read; export again")));
    }
    tracing::warn!("no holder has all of the value of {name}, so the backup lacks it");
    Ok(0)
}

/// Copies the plain objects of an earlier backup, but for those that have been erased since.
fn carry_over(node: &Node, last: &Path, writer: &mut Writer<'_>) -> Result<()> {
    let (session, mut last) = (&node.peer().session, Reader::open(last)?);
    let (world, verifier) = (session.world(), Verifier::new(session.endpoint.world_key()));
    while let Some(item) = last.item()? {
        if let Item::Entry(wire::Entry { record: Some(record), .. }) = &item
            && verifier
                .recall(record.clone())
                .is_ok_and(|record| record.signer().is_some() && !world.has_undone(&record))
        {
            writer.item(item)?;
        }
    }
    Ok(())
}
