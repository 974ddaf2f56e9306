//! A backup is the line `amphora backup 1`, then `BackupItem`s, each after its length in four bytes,
//! then four zero bytes and the BLAKE3 of all that came before.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use amphora_proto::wire::backup_item::Item;
use amphora_proto::{Error, Record, Refusals, Result, WorldTime, wire};
use bytes::Bytes;
use prost::Message;

use crate::files::io_error;

const MAGIC: &str = "amphora backup ";
const FORMAT: u32 = 1;
const ITEM_BYTES: usize = 4 << 20;

pub(super) struct Writer<'a> {
    path: &'a Path,
    file: BufWriter<File>,
    hash: blake3::Hasher,
}

impl<'a> Writer<'a> {
    /// `path` is what its errors call it.
    pub(super) fn new(path: &'a Path, file: File) -> Result<Self> {
        let mut writer = Self { path, file: BufWriter::new(file), hash: blake3::Hasher::new() };
        writer.bytes(format!("{MAGIC}{FORMAT}\n").as_bytes()).map(|()| writer)
    }

    fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.hash.update(bytes);
        self.file.write_all(bytes).map_err(io_error("write", self.path))
    }

    pub(super) fn item(&mut self, item: Item) -> Result<()> {
        let encoded = wire::BackupItem { item: Some(item) }.encode_to_vec();
        self.bytes(&(encoded.len() as u32).to_be_bytes())?;
        self.bytes(&encoded)
    }

    pub(super) fn entry(&mut self, record: &Record, keep_until: WorldTime) -> Result<()> {
        self.item(Item::Entry(wire::Entry {
            record: Some(record.to_wire()),
            keep_until: keep_until.to_end(),
            ..Default::default()
        }))
    }

    /// Ends the file with its checksum, and syncs it.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.bytes(&[0; 4])?;
        let checksum = self.hash.finalize();
        self.bytes(checksum.as_bytes())?;
        self.file.flush().and_then(|()| self.file.get_ref().sync_all()).map_err(io_error("write", self.path))
    }
}

pub(super) struct Reader<'a> {
    path: &'a Path,
    file: BufReader<File>,
    hash: blake3::Hasher,
}

impl<'a> Reader<'a> {
    pub(super) fn open(path: &'a Path) -> Result<Self> {
        Self::new(path, File::open(path).map_err(io_error("read", path))?)
    }

    /// `path` is what its errors call it.
    pub(super) fn new(path: &'a Path, file: File) -> Result<Self> {
        let (mut file, mut line) = (BufReader::new(file), Vec::new());
        (&mut file).take(32).read_until(b'\n', &mut line).map_err(io_error("read", path))?;
        match String::from_utf8_lossy(&line).strip_prefix(MAGIC).and_then(|format| format.trim_end().parse().ok()) {
            Some(found) if found > FORMAT => Err(Error::newer(path.display(), found, FORMAT)),
            Some(_) => Ok(Self { path, file, hash: blake3::Hasher::new().update(&line).clone() }),
            None => Err(Error::BadRequest(format!("{} is not a file that `amphora export` wrote", path.display()))),
        }
    }

    pub(super) fn damaged(&self) -> Error {
        Error::BadRequest(format!("the backup {} is cut short or damaged", self.path.display()))
    }

    fn bytes(&mut self, count: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; count.min(ITEM_BYTES)];
        self.file.read_exact(&mut bytes).map_err(|_| self.damaged())?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    /// None once the checksum has shown the whole file to be sound.
    pub(super) fn item(&mut self) -> Result<Option<Item>> {
        let length = self.bytes(4)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        if length == 0 {
            let expected = self.hash.finalize();
            return if self.bytes(32)? == expected.as_bytes() { Ok(None) } else { Err(self.damaged()) };
        }
        let item = wire::BackupItem::decode(Bytes::from(self.bytes(length)?));
        item.ok().and_then(|item| item.item).map(Some).ok_or_else(|| self.damaged())
    }
}
