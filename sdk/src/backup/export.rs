//! Writing a running world to a backup.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use amphora_proto::wire::backup_item::Item;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::{Error, Keypair, Name, NameKey, Record, Result, World, WorldTime, status, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout};

use super::format::{Reader, Writer};
use crate::files::{self, io_error};

use crate::{Node, Operator};

const AT_ONCE: usize = 32;

impl Operator {
    /// Writes the whole world to a file: its key, settings, players, bans, and guarded and plain
    /// objects. Returns the number of objects. The file is as secret as the operator token.
    ///
    /// Guarded objects are taken at one moment, and plain ones over the time that the export takes.
    pub async fn export(&self, path: impl AsRef<Path>) -> Result<u64> {
        let draft = draft(&self.node, &self.token.key, path.as_ref(), None).await?;
        let objects = draft.objects;
        draft.publish().map(|()| objects)
    }
}

/// A whole backup beside its place. Dropping it removes it.
pub(super) struct Draft {
    pub(super) file: PathBuf,
    place: PathBuf,
    objects: u64,
}

impl Draft {
    pub(super) fn publish(self) -> Result<()> {
        files::rename_lastingly(&self.file, &self.place).map_err(io_error("write", &self.place))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.file);
    }
}

/// With no holder online, the plain objects are those of the `last` backup.
pub(super) async fn draft(node: &Node, key: &Keypair, place: &Path, last: Option<&Path>) -> Result<Draft> {
    let mut draft = Draft { file: place.with_added_extension("part"), place: place.into(), objects: 0 };
    draft.objects = write_backup(node, key, last, &mut Writer::create(&draft.file)?).await?;
    Ok(draft)
}

async fn write_backup(node: &Node, key: &Keypair, last: Option<&Path>, writer: &mut Writer<'_>) -> Result<u64> {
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
    let held = node.has_holders(if last.is_some() {
        "plain objects are as in the last backup"
    } else {
        "the backup has no plain objects"
    });
    if let Some(mut last) = last.filter(|_| !held).map(Reader::open).transpose()? {
        while let Some(item) = last.item()? {
            // Only the directory's own records have no certificate.
            if matches!(&item, Item::Entry(wire::Entry { record: Some(record), .. }) if !record.certificate.is_empty() && !is_erased(&peer.session.world(), record))
            {
                writer.item(item)?;
            }
            tokio::task::coop::consume_budget().await;
        }
    }
    for shard in peer.calls.census.overlay_parts().into_iter().filter(|_| held) {
        let mut after = Some(Bytes::new());
        while let Some(cursor) = after {
            let (names, next) = peer.calls.census.names_in(shard, cursor).await?;
            let fetch = |(name, kept): (Name, WorldTime)| async move {
                peer.calls
                    .reader
                    .newest_in_overlay(name, false, Instant::now() + patience)
                    .await
                    .map(|record| record.map(|record| (record, kept)))
            };
            let records: Vec<_> = stream::iter(names).map(fetch).buffered(AT_ONCE).try_collect().await?;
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
        let fetch =
            |name: Name| node.peer().calls.reader.newest_in_overlay(name, false, Instant::now() + node.timeout());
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
    let current =
        node.peer().calls.reader.newest_in_overlay(name.clone(), true, Instant::now() + node.timeout()).await?;
    if current.is_some_and(|current| current.version() > record.version()) {
        return Err(Error::Unavailable(format!("{name} was replaced while it was being read; export again")));
    }
    tracing::warn!("no holder has all of the value of {name}, so the backup lacks it");
    Ok(0)
}

fn is_erased(world: &World, record: &wire::Record) -> bool {
    let wire::Header { name, version, .. } = prost::Message::decode(record.header.clone()).unwrap_or_default();
    let until = Name::from_key(name).ok().and_then(|name| world.erased_until(&name));
    until > Some(WorldTime(version.unwrap_or_default().time))
}
