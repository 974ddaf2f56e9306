//! Building a member's folder from a backup, inside the folder that it is for. That may be a link or a mount point, so it
//! is never replaced itself.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

use amphora_net::Lane;
use amphora_proto::wire::backup_item::Item;
use amphora_proto::{Error, Keypair, NodeId, OperatorToken, Result, Verifier, WorldTime, wire};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::erasures;
use super::format::Reader;
use crate::files::{self, io_error};
use crate::folder::{Folder, IMPORT};
use crate::{Directory, Node};

const AT_ONCE: usize = 64;

/// A backup that has been read to its end, and found whole.
pub(super) struct Backup<'a> {
    path: &'a Path,
    file: File,
    pub(super) key: Keypair,
    pub(super) rows: Vec<wire::Rows>,
    /// Those that are listed beside it; none if there is no list.
    pub(super) erasures: Option<Vec<wire::Erasure>>,
}

/// Dropping it removes what is left in it.
pub(super) struct Staging {
    folder: PathBuf,
    lock: Option<File>,
}

impl Staging {
    /// Takes the place of any that an earlier import has left in `data`.
    pub(super) fn open(data: &Path) -> Result<Self> {
        let folder = data.join(IMPORT);
        files::create_folder(&folder)?;
        let lock = Some(Folder::lock(&folder)?);
        let staging = Self { folder, lock };
        let _ = fs::remove_dir_all(staging.file(""));
        Ok(staging)
    }

    /// One of the files of the member's folder that it has built.
    pub(super) fn file(&self, name: &str) -> PathBuf {
        self.folder.join("world").join(name)
    }

    /// Moves those of them that it has into `data`, in this order.
    pub(super) fn deliver(&self, data: &Path, files: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        files.into_iter().filter(|file| file.exists()).try_for_each(|file| {
            let place = data.join(file.file_name().unwrap_or_default());
            files::rename_lastingly(&file, &place).map_err(io_error("create", &place))
        })
    }

    /// With `operator_token`, it refuses a backup of any other world.
    pub(super) fn read<'a>(&self, path: &'a Path, operator_token: Option<&str>) -> Result<Backup<'a>> {
        let file = self.rewindable(path).map_err(io_error("read", path))?;
        let (mut reader, mut key, mut rows) = (rewound(path, &file)?, None, Vec::new());
        while let Some(item) = reader.item()? {
            match item {
                Item::WorldKey(secret) => key = Some(Keypair::from_secret(NodeId::from_slice(&secret)?.0)),
                Item::Rows(page) => rows.push(page),
                Item::Entry(_) => {}
            }
        }
        let key = key.ok_or_else(|| reader.damaged())?;
        if operator_token.map(str::parse::<OperatorToken>).transpose()?.is_some_and(|token| token.key.id() != key.id())
        {
            return Err(Error::BadRequest("the backup is of another world than the operator token's".into()));
        }
        // A link such as `latest.backup` leads to where the list is.
        let places = [Ok(path.into()), fs::canonicalize(path)].into_iter().flatten();
        let lists =
            places.filter_map(|place: PathBuf| erasures::read(&erasures::path(place.parent()?, key.id())).transpose());
        let erasures = lists.collect::<Result<Vec<_>>>()?.into_iter().next();
        Ok(Backup { path, file, key, rows, erasures })
    }

    /// A backup is read twice, so one that comes through a pipe is kept here.
    fn rewindable(&self, path: &Path) -> io::Result<File> {
        let mut file = File::open(path)?;
        if file.metadata()?.is_file() {
            return Ok(file);
        }
        let mut kept = tempfile::tempfile_in(&self.folder)?;
        io::copy(&mut file, &mut kept).map(|_| kept)
    }

    /// Makes a world of the backup. With `later_rows`, it has those instead of the backup's, and the guarded objects in them.
    pub(super) async fn build(&self, backup: Backup<'_>, later_rows: Option<Vec<wire::Rows>>) -> Result<()> {
        let Backup { path, file, key, rows, erasures } = backup;
        let guarded = later_rows.iter().flatten().map(|page| amphora_directory::guarded_records(page, &key));
        let guarded = guarded.collect::<Result<Vec<_>>>()?.concat();
        let (mut reader, is_later) = (rewound(path, &file)?, later_rows.is_some());
        let stored = std::iter::from_fn(|| reader.item().transpose()).filter_map(|item| match item {
            Ok(Item::Entry(entry)) => {
                // Only the directory's own records have no certificate.
                let is_plain = entry.record.as_ref().is_some_and(|record| !record.certificate.is_empty());
                (is_plain || !is_later).then_some(Ok(entry))
            }
            item => item.err().map(Err),
        });
        let fresh = guarded
            .iter()
            .map(|record| Ok(wire::Entry { record: Some(record.to_wire()), keep_until: 1, ..Default::default() }));
        let mut builder = Directory::builder(self.file("")).no_backups();
        builder.restore = Some((key, later_rows.unwrap_or(rows), erasures.unwrap_or_default()));
        let directory = builder.start().await?;
        let filled =
            async { fill(&directory.wait_for_node().await?, stream::iter(stored.chain(fresh)).boxed()).await }.await;
        directory.stop().await;
        filled
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        self.lock = None;
        let _ = fs::remove_dir_all(&self.folder);
    }
}

fn rewound<'a>(path: &'a Path, mut file: &File) -> Result<Reader<'a>> {
    Reader::new(path, file.rewind().and_then(|()| file.try_clone()).map_err(io_error("read", path))?)
}

/// Gives the keeper every entry.
async fn fill(keeper: &Node, entries: impl Stream<Item = Result<wire::Entry>>) -> Result<()> {
    let peer = keeper.peer();
    let verifier = &Verifier::new(peer.session.endpoint.world_key());
    let store = |entry: wire::Entry| async move {
        let (record, world) = (entry.record.unwrap_or_default(), peer.session.world());
        // It has been erased, or is the marker of a guarded object that came and went after the directory's state was taken.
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
    entries.try_for_each_concurrent(AT_ONCE, store).await
}
