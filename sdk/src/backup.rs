//! A whole world in one file.
//!
//! The file is the line `amphora backup 1`, then `BackupItem`s, each after its length in four bytes,
//! then four zero bytes and the BLAKE3 of all that came before.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use amphora_net::Lane;
use amphora_proto::wire::backup_item::Item;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::{Error, Keypair, Name, NodeId, Record, Result, WorldTime, status, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::time::{Instant, timeout};

use crate::keys::{create_private, io_error};
use crate::{Directory, Node, Operator};

const MAGIC: &str = "amphora backup ";
const FORMAT: u32 = 1;
const ITEM_BYTES: usize = 4 << 20;
const AT_ONCE: usize = 32;

struct Writer<'a> {
    path: &'a Path,
    file: BufWriter<File>,
    hash: blake3::Hasher,
    objects: u64,
}

impl Writer<'_> {
    fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.hash.update(bytes);
        self.file.write_all(bytes).map_err(io_error("write", self.path))
    }

    fn item(&mut self, item: Item) -> Result<()> {
        let encoded = wire::BackupItem { item: Some(item) }.encode_to_vec();
        self.bytes(&(encoded.len() as u32).to_be_bytes())?;
        self.bytes(&encoded)
    }

    fn entry(&mut self, record: &Record, keep_until: WorldTime) -> Result<()> {
        self.item(Item::Entry(wire::Entry { record: Some(record.to_wire()), slot: 0, keep_until: keep_until.to_end() }))
    }

    /// An object, after the segments that its value is in.
    async fn object(&mut self, node: &Node, record: &Record, keep_until: WorldTime) -> Result<()> {
        if record.is_live(node.peer().session.now()) {
            let fetch = |name: Name| async move {
                let gone = || {
                    Error::Unavailable(format!(
                        "segment {name} is missing; if its object was just replaced, export again"
                    ))
                };
                node.peer().confirm(name.clone(), false, Instant::now() + node.timeout()).await?.ok_or_else(gone)
            };
            let mut segments = stream::iter(amphora_peer::segment_names(record)?).map(fetch).buffered(4);
            while let Some(segment) = segments.try_next().await? {
                self.entry(&segment, WorldTime::NEVER)?;
            }
            self.objects += 1;
        }
        self.entry(record, keep_until)
    }
}

struct Reader<'a> {
    path: &'a Path,
    file: BufReader<File>,
    hash: blake3::Hasher,
}

impl<'a> Reader<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        let (mut file, mut line) = (BufReader::new(File::open(path).map_err(io_error("read", path))?), Vec::new());
        (&mut file).take(32).read_until(b'\n', &mut line).map_err(io_error("read", path))?;
        match String::from_utf8_lossy(&line).strip_prefix(MAGIC).and_then(|format| format.trim_end().parse().ok()) {
            Some(found) if found > FORMAT => Err(Error::newer(path.display(), found, FORMAT)),
            Some(_) => Ok(Self { path, file, hash: blake3::Hasher::new().update(&line).clone() }),
            None => Err(Error::BadRequest(format!("{} is not a file that `amphora export` wrote", path.display()))),
        }
    }

    fn damaged(&self) -> Error {
        Error::BadRequest(format!("the backup {} is cut short or damaged", self.path.display()))
    }

    fn bytes(&mut self, count: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; count.min(ITEM_BYTES)];
        self.file.read_exact(&mut bytes).map_err(|_| self.damaged())?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    /// None once the checksum has shown the whole file to be sound.
    fn item(&mut self) -> Result<Option<Item>> {
        let length = self.bytes(4)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        if length == 0 {
            let expected = self.hash.finalize();
            return if self.bytes(32)? == expected.as_bytes() { Ok(None) } else { Err(self.damaged()) };
        }
        let item = wire::BackupItem::decode(Bytes::from(self.bytes(length)?));
        item.ok().and_then(|item| item.item).map(Some).ok_or_else(|| self.damaged())
    }
}

impl Operator {
    /// Writes the whole world to a file: its key, settings, players, bans, and guarded and plain
    /// objects. Returns the number of objects. The file is as secret as the operator token.
    ///
    /// Guarded objects are taken at one moment, and plain ones over the time that the export takes.
    pub async fn export(&self, path: impl AsRef<Path>) -> Result<u64> {
        let (path, partial) = (path.as_ref(), path.as_ref().with_added_extension("part"));
        let file = BufWriter::new(create_private(&partial).map_err(io_error("write", path))?);
        let mut writer = Writer { path, file, hash: blake3::Hasher::new(), objects: 0 };
        let written = self.write_backup(&mut writer).await.and_then(|()| {
            let synced = writer.file.flush().and_then(|()| writer.file.get_ref().sync_all());
            synced.and_then(|()| fs::rename(&partial, path)).map_err(io_error("write", path))
        });
        written.inspect_err(|_| _ = fs::remove_file(&partial)).map(|()| writer.objects)
    }

    async fn write_backup(&self, writer: &mut Writer<'_>) -> Result<()> {
        let (node, peer, patience) = (&self.node, self.node.peer(), self.node.timeout());
        writer.bytes(format!("{MAGIC}{FORMAT}\n").as_bytes())?;
        writer.item(Item::WorldKey(self.token.key.secret().to_vec().into()))?;
        let mut pages = peer
            .session
            .directory
            .ask(patience, |mut client: DirectoryClient<_>| async move { client.export(wire::Empty {}).await })
            .await?;
        let mut guarded = Vec::new();
        let stalled = |_| Error::Unavailable("the directory stopped sending its state".into());
        while let Some(rows) =
            timeout(patience, pages.message()).await.map_err(stalled)?.map_err(status::from_status)?
        {
            guarded.extend(amphora_directory::guarded_records(&rows, &self.token.key)?);
            writer.item(Item::Rows(rows))?;
        }
        for record in &guarded {
            writer.object(node, record, WorldTime(1)).await?;
        }
        let world = peer.session.world();
        for shard in
            peer.overlay_parts().into_iter().filter(|_| !world.keepers.is_empty() || !world.map.groups.is_empty())
        {
            let mut after = Some(Bytes::new());
            while let Some(cursor) = after {
                let (names, next) = peer.names_in(shard, cursor).await?;
                let fetch = |(name, kept): (Name, WorldTime)| async move {
                    peer.confirm(name, false, Instant::now() + patience)
                        .await
                        .map(|record| record.map(|record| (record, kept)))
                };
                let records: Vec<_> = stream::iter(names).map(fetch).buffered(AT_ONCE).try_collect().await?;
                // The directory's word on a guarded object came first, but it keeps no markers.
                for (record, kept) in records
                    .into_iter()
                    .flatten()
                    .filter(|(record, _)| record.signer().is_some() || record.header().deleted)
                {
                    writer.object(node, &record, kept).await?;
                }
                after = next;
            }
        }
        writer.bytes(&[0; 4])?;
        let checksum = writer.hash.finalize();
        writer.bytes(checksum.as_bytes())
    }
}

impl Directory {
    /// Makes a new directory's data folder, with its keeper's copies, from a file that
    /// [`Operator::export`] wrote. It is the same world: players keep their names and can read their saves.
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
        fs::rename(staging.path().join("world"), data).map_err(io_error("create", data))
    }
}

/// Gives the keeper every entry.
async fn fill(keeper: &Node, mut reader: Reader<'_>) -> Result<()> {
    let peer = keeper.peer();
    let store = |entry: wire::Entry| async move {
        let record = peer.verify(peer.id(), entry.record.unwrap_or_default())?;
        let shards = peer
            .session
            .world()
            .places(&record)
            .into_iter()
            .filter(|shard| shard.space.group().is_none())
            .map(|shard| shard.to_wire(0))
            .collect();
        let put = wire::Put {
            record: Some(record.to_wire()),
            keep_until: WorldTime::end(entry.keep_until).0,
            sync: true,
            repair: false,
        };
        peer.ask(peer.id(), Lane::Bulk, wire::Request { shards, op: Some(wire::request::Op::Put(put)) }).await.map(drop)
    };
    let items = stream::iter(std::iter::from_fn(|| reader.item().transpose()));
    items
        .try_filter_map(|item| async { Ok(if let Item::Entry(entry) = item { Some(entry) } else { None }) })
        .try_for_each_concurrent(2 * AT_ONCE, store)
        .await
}
