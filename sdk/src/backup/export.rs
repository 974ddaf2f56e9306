//! Writing a running world to a backup.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use amphora_proto::wire::backup_item::Item;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::{Error, Name, Record, Result, WorldTime, status, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout};

use super::format::Writer;
use crate::files::io_error;
use crate::{Node, Operator};

const AT_ONCE: usize = 32;

impl Operator {
    /// Writes the whole world to a file: its key, settings, players, bans, and guarded and plain
    /// objects. Returns the number of objects. The file is as secret as the operator token.
    ///
    /// Guarded objects are taken at one moment, and plain ones over the time that the export takes.
    pub async fn export(&self, path: impl AsRef<Path>) -> Result<u64> {
        let (path, partial) = (path.as_ref(), path.as_ref().with_added_extension("part"));
        let written = self.write_backup(&mut Writer::create(&partial)?).await;
        let renamed =
            written.and_then(|objects| fs::rename(&partial, path).map(|()| objects).map_err(io_error("write", path)));
        renamed.inspect_err(|_| _ = fs::remove_file(&partial))
    }

    async fn write_backup(&self, writer: &mut Writer<'_>) -> Result<u64> {
        let (node, peer, patience) = (&self.node, self.node.peer(), self.node.timeout());

        writer.item(Item::WorldKey(self.token.key.secret().to_vec().into()))?;
        let mut pages = peer
            .session
            .directory
            .ask(patience, |mut client: DirectoryClient<_>| async move { client.export(wire::Empty {}).await })
            .await?;
        let (mut guarded, mut objects) = (Vec::new(), 0);
        let stalled = |_| Error::Unavailable("the directory stopped sending its state".into());
        while let Some(rows) =
            timeout(patience, pages.message()).await.map_err(stalled)?.map_err(status::from_status)?
        {
            guarded.extend(amphora_directory::guarded_records(&rows, &self.token.key)?);
            writer.item(Item::Rows(rows))?;
        }
        for record in &guarded {
            objects += write_object(writer, node, record, WorldTime(1)).await?;
        }
        // The directory's word on a guarded object came first, but it keeps no markers.
        let settled: HashSet<_> = guarded.iter().map(Record::name).collect();
        let wanted = |record: &Record| {
            record.signer().is_some() || (record.header().deleted && !settled.contains(record.name()))
        };
        let held = self.has_holders("the backup has no plain objects");
        for shard in peer.overlay_parts().into_iter().filter(|_| held) {
            let mut after = Some(Bytes::new());
            while let Some(cursor) = after {
                let (names, next) = peer.names_in(shard, cursor).await?;
                let fetch = |(name, kept): (Name, WorldTime)| async move {
                    peer.newest_in_overlay(name, false, Instant::now() + patience)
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
}

/// Writes an object, after the segments that its value is in. Returns 1 if it is live.
async fn write_object(writer: &mut Writer<'_>, node: &Node, record: &Record, keep_until: WorldTime) -> Result<u64> {
    let live = record.is_live(node.peer().session.now());
    if live {
        let fetch = |name: Name| async move {
            let gone = || {
                Error::Unavailable(format!("segment {name} is missing; if its object was just replaced, export again"))
            };
            node.peer().newest_in_overlay(name.clone(), false, Instant::now() + node.timeout()).await?.ok_or_else(gone)
        };
        let mut segments = stream::iter(amphora_peer::segment_names(record)?).map(fetch).buffered(4);
        while let Some(segment) = segments.try_next().await? {
            writer.entry(&segment, WorldTime::NEVER)?;
        }
    }
    writer.entry(record, keep_until).map(|()| live.into())
}
