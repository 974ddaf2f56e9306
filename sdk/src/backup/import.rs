//! Making a directory's folder from a backup.

use std::fs;
use std::path::Path;

use amphora_net::Lane;
use amphora_proto::wire::backup_item::Item;
use amphora_proto::{Error, Keypair, NodeId, Result, Verifier, WorldTime, wire};
use futures::{TryStreamExt, stream};

use super::format::Reader;
use crate::files::io_error;
use crate::{Directory, Node};

const AT_ONCE: usize = 64;

impl Directory {
    /// Makes a new directory's data folder, with its keeper's copies, from a file that
    /// [`Operator::export`] wrote. It is the same world: players keep their names and can read their saves.
    /// What became of guarded objects between the export and the import is void, whoever still has a copy.
    ///
    /// With `operator_token`, a backup of any other world is refused. On an error, no folder is left.
    pub async fn import(backup: impl AsRef<Path>, data: impl AsRef<Path>, operator_token: Option<&str>) -> Result<()> {
        let (backup, data) = (backup.as_ref(), data.as_ref());
        if data.exists() && fs::read_dir(data).map_err(io_error("read", data))?.next().is_some() {
            return Err(Error::Local(format!("{} is not empty; import into a new folder", data.display())));
        }
        let (mut reader, mut key, mut rows) = (Reader::open(backup)?, None, Vec::new());
        while let Some(item) = reader.item()? {
            match item {
                Item::WorldKey(secret) => key = Some(Keypair::from_secret(NodeId::from_slice(&secret)?.0)),
                Item::Rows(page) => rows.push(page),
                Item::Entry(_) => {}
            }
        }
        let key = key.ok_or_else(|| reader.damaged())?;
        if operator_token
            .map(str::parse::<amphora_proto::OperatorToken>)
            .transpose()?
            .is_some_and(|token| token.key.id() != key.id())
        {
            return Err(Error::BadRequest("the backup is of another world than the operator token's".into()));
        }
        // Built beside its place, so that half a world is never taken for a whole one.
        let parent =
            std::path::absolute(data).map_err(io_error("find", data))?.parent().map(Path::to_owned).unwrap_or_default();
        let staging = fs::create_dir_all(&parent)
            .and_then(|()| tempfile::tempdir_in(&parent))
            .map_err(io_error("create", data))?;
        let mut builder = Directory::builder(staging.path().join("world"));
        builder.restore = Some((key, rows));
        let directory = builder.start().await?;
        let filled = async { fill(&directory.wait_for_node().await?, Reader::open(backup)?).await }.await;
        directory.stop().await;
        filled?;
        let _ = fs::remove_dir(data);
        crate::files::rename_lastingly(&staging.path().join("world"), data).map_err(io_error("create", data))
    }
}

/// Gives the keeper every entry.
async fn fill(keeper: &Node, mut reader: Reader<'_>) -> Result<()> {
    let peer = keeper.peer();
    let verifier = &Verifier::new(peer.session.endpoint.world_key());
    let store = |entry: wire::Entry| async move {
        let (record, world) = (entry.record.unwrap_or_default(), peer.session.world());
        // The export may have met the marker of a guarded object that came and went after the directory's state was taken.
        if world.has_undone(&verifier.recall(record.clone())?) {
            return Ok(());
        }
        let record = peer.storage.checker.verify(peer.session.id(), record)?;
        let shards = world
            .places(&record)
            .into_iter()
            .filter(|shard| shard.space.group().is_none())
            .map(|shard| shard.to_wire(0))
            .collect();
        let put = wire::Put {
            record: Some(record.to_wire()),
            keep_until: WorldTime::end(entry.keep_until).0,
            sync: true,
            repair: true,
            ..Default::default()
        };
        peer.asking
            .links
            .ask(peer.session.id(), Lane::Bulk, wire::Request { shards, op: Some(wire::request::Op::Put(put)) })
            .await
            .map(drop)
    };
    let items = stream::iter(std::iter::from_fn(|| reader.item().transpose()));
    items
        .try_filter_map(|item| async { Ok(if let Item::Entry(entry) = item { Some(entry) } else { None }) })
        .try_for_each_concurrent(AT_ONCE, store)
        .await
}
