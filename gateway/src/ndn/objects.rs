//! Objects as versions and segments.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora::{Bytes, Download, Error, Name, Node, ReadMode, Result, Version, hooks};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::packet::{Interest, components};
use super::signer::{BLOB, Draft, MOMENT};
use super::tlv::{Element, encode, encode_integer, kind};

/// How long a forwarder may give a segment to an Interest that must be fresh.
const FRESHNESS: Duration = Duration::from_secs(1);
/// How long a version is served after it was last seen to be the newest. By default the world keeps a replaced value for as long.
const OPEN: Duration = Duration::from_secs(120);
/// Interests that are answered at once, over all connections. The rest of the node's calls are left to its game.
const ANSWERING: usize = 256;
const VERSIONS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// A value is read in blocks, which is how the world stores a large one.
const BLOCK: u64 = 256 << 10;
const BLOCKS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A packet has its name twice, if the key is named under nearly all of it. Past this, there is room for only half a segment.
const SHORT_NAME: usize = 160;
const SEGMENT: u64 = 8192;

/// An object's name, and the number of a version.
type Versioned = (Name, u64);

/// An object's name, a version, and the number of a block.
type Block = (Name, Version, u64);

/// What an Interest's name asks for.
struct Asked {
    object: Name,
    is_metadata: bool,
    version: Option<u64>,
    segment: Option<u64>,
}

/// The object's name that is this NDN name.
pub(super) fn object_name(name: &[u8]) -> Result<Name> {
    Name::from_tlv(&encode(kind::NAME, &[name]))
}

impl Asked {
    fn read(name: &[u8]) -> Result<Self> {
        let bad = |why| Error::BadName(format!("{why}"));
        let mut parts = components(name).map_err(bad)?;
        let mut number =
            |kind| parts.pop_if(|last| last.kind == kind).as_ref().map(Element::integer).transpose().map_err(bad);
        let (segment, version) = (number(kind::SEGMENT)?, number(kind::VERSION)?);
        if segment.is_some() && version.is_none() {
            return Err(Error::BadName("a segment is named by its version, as in NAME/v=…/seg=0".into()));
        }
        let is_metadata = parts.pop_if(|last| (last.kind, last.value) == (kind::KEYWORD, b"metadata")).is_some();
        let object = object_name(&name[..parts.iter().map(|part| part.whole.len()).sum()])?;
        Ok(Self { object, is_metadata, version, segment })
    }
}

/// Answers Interests for objects, and keeps open the versions that are being fetched.
pub(super) struct Objects {
    node: Node,
    answering: Semaphore,
    versions: Mutex<LruCache<Versioned, (Download, Instant)>>,
    blocks: Mutex<LruCache<Block, Arc<OnceCell<Bytes>>>>,
}

impl Objects {
    pub(super) fn new(node: Node) -> Self {
        Self {
            node,
            answering: Semaphore::new(ANSWERING),
            versions: Mutex::new(LruCache::sparse(VERSIONS)),
            blocks: Mutex::new(LruCache::new(BLOCKS)),
        }
    }

    /// None if there is no such object, version or segment.
    pub(super) async fn answer(&self, interest: &Interest) -> Result<Option<Draft>> {
        let Asked { object, is_metadata, version, segment } = Asked::read(&interest.name)?;
        if hooks::is_private(&self.node, &object) {
            return Err(Error::Forbidden(format!("{object} is private, and NDN would let any cache keep it")));
        }
        if segment.is_none() && !interest.can_be_prefix && !is_metadata {
            return Err(Error::BadRequest(format!("the packets of {object} have longer names; set CanBePrefix")));
        }
        let _turn = self.answering.acquire().await;
        let found = match version {
            Some(version) => self.find(&object, version).await?,
            None => self.newest(&object, if interest.must_be_fresh { ReadMode::Safe } else { ReadMode::Fast }).await?,
        };
        let Some(found) = found else { return Ok(None) };
        let (numbered, index) =
            (encode_integer(kind::VERSION, hooks::time_of(found.info().version())), segment.unwrap_or(0));
        let (last, content) = match is_metadata {
            true => (0, encode(kind::NAME, &[&name_value(&object), &numbered]).into()),
            false => self.segment(&found, index).await?,
        };
        let (mut name, freshness) = (interest.name.clone(), if is_metadata { MOMENT } else { FRESHNESS });
        if interest.can_be_prefix {
            name.extend(numbered.into_iter().filter(|_| version.is_none()));
            name.extend(encode_integer(kind::SEGMENT, 0).into_iter().filter(|_| segment.is_none()));
        }
        Ok((index <= last).then_some(Draft { name, content_type: BLOB, freshness, last: Some(last), content }))
    }

    fn open(&self, wanted: &Versioned) -> Option<Download> {
        self.versions.lock().get(wanted).filter(|(_, since)| since.elapsed() < OPEN).map(|(open, _)| open.clone())
    }

    async fn newest(&self, name: &Name, mode: ReadMode) -> Result<Option<Download>> {
        let Some(found) = hooks::in_passing(self.node.get(name)).mode(mode).open().await? else { return Ok(None) };
        let versioned = (name.clone(), hooks::time_of(found.info().version()));
        // Of two writers' versions of the same microsecond, the one that has been served keeps the number while it is open.
        if let Some(open) = self.open(&versioned).filter(|open| open.info().version() != found.info().version()) {
            return Ok(Some(open));
        }
        self.versions.lock().put(versioned, (found.clone(), Instant::now()));
        Ok(Some(found))
    }

    async fn find(&self, name: &Name, version: u64) -> Result<Option<Download>> {
        let wanted = (name.clone(), version);
        for mode in [ReadMode::Fast, ReadMode::Safe] {
            if self.open(&wanted).is_none() {
                self.newest(name, mode).await?;
            }
        }
        Ok(self.open(&wanted))
    }

    /// Serves no more of an object's versions that are open.
    pub(super) fn close(&self, name: &Name) {
        let mut versions = self.versions.lock();
        let open: Vec<_> = versions.iter().map(|(key, _)| key).filter(|(other, _)| other == name).cloned().collect();
        open.iter().for_each(|key| _ = versions.pop(key));
    }

    /// The number of the last segment, and the content of one, which is empty past that.
    async fn segment(&self, found: &Download, index: u64) -> Result<(u64, Bytes)> {
        let info = found.info();
        let size = if info.name().to_tlv().len() <= SHORT_NAME { SEGMENT } else { SEGMENT / 2 };
        let last = info.size().saturating_sub(1) / size;
        if index > last {
            return Ok((last, Bytes::new()));
        }
        let (block, within) = (index * size / BLOCK, index * size % BLOCK);
        let bytes = match found.small_value()? {
            Some(value) => value,
            None => {
                let key = (info.name().clone(), info.version(), block);
                let cell = self.blocks.lock().get_or_insert(key, Arc::default).clone();
                cell.get_or_try_init(|| found.range(block * BLOCK..(block + 1) * BLOCK)).await?.clone()
            }
        };
        let [start, end] = [within, within + size].map(|at| bytes.len().min(at as usize));
        Ok((last, bytes.slice(start..end)))
    }
}

/// An object's name as NDN's: the value of its element.
pub(super) fn name_value(name: &Name) -> Vec<u8> {
    name.components().flat_map(|part| encode(part.kind.into(), &[part.value])).collect()
}
