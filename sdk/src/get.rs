//! Reads.

use std::ops::Range;
use std::time::Duration;

use amphora_peer::Query;
use amphora_proto::wire::Tiers;
use amphora_proto::{Error, Name, Record, Result, Version, VersionParts};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::Instant;

use crate::names::object_name;
use crate::node::bounded;
use crate::offline::{self, Copies, Sighting};
use crate::tier::tier_label;
use crate::{Download, Info, IntoName, Node, Object, ReadMode, Source, Tier};

/// The most that is set aside for a value before any of it has arrived.
const RESERVED: u64 = 64 << 20;
const MAX_SIZE: u64 = 256 << 20;

/// A read. Await it for the whole object, or none if there is no such object.
///
/// A read that cannot tell is an error, never "not found".
#[must_use = "a read does nothing until it is awaited"]
pub struct Get {
    node: Node,
    name: Result<Name>,
    mode: ReadMode,
    pub(crate) tiers: Tiers,
    timeout: Duration,
    max_size: u64,
    version: Option<Version>,
    offline: bool,
    /// Whether a node that allows offline play keeps what it finds, for which it fetches all of a large value.
    pub(crate) keeps: bool,
}

/// A read that leaves a large value where it is. Await it for a [`Download`].
#[must_use = "a read does nothing until it is awaited"]
pub struct Open(Get);

impl Node {
    /// Reads an object.
    pub fn get(&self, name: impl IntoName) -> Get {
        Get {
            node: self.clone(),
            name: object_name(name),
            mode: ReadMode::Fast,
            tiers: Tiers::Both,
            timeout: self.timeout(),
            max_size: MAX_SIZE,
            version: None,
            offline: false,
            keeps: true,
        }
    }

    /// A safe read for the node's own purposes. The game is not shown what it finds.
    pub(crate) fn peek(&self, name: impl IntoName) -> Get {
        Get { keeps: false, ..self.get(name).safe() }
    }
}

impl Get {
    /// Waits for a majority, and so sees every finished safe write. Of a guarded name, it asks the directory.
    pub fn safe(self) -> Self {
        self.mode(ReadMode::Safe)
    }

    /// Asks all holders at once, and takes the first answer.
    pub fn parallel(self) -> Self {
        self.mode(ReadMode::Parallel)
    }

    /// Sets the mode.
    pub fn mode(self, mode: ReadMode) -> Self {
        Self { mode, ..self }
    }

    /// Asks one tier alone, and takes its word that an object does not exist.
    pub fn only(self, tier: Tier) -> Self {
        Self { tiers: tier.alone(), ..self }
    }

    /// Sets the deadline. For a large value, it is the longest time without progress.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: bounded(timeout), ..self }
    }

    /// Sets the largest value that is read into memory: 256 MiB, since another player may have chosen the
    /// size. A larger one is [`Error::TooLarge`]. [`open`](Self::open) has no such limit.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: bytes, ..self }
    }

    /// Reads one version from a guarded object's [history](Node::history). A deletion gives none, and a version that is not kept is [`Error::BadRequest`].
    pub fn version(self, version: Version) -> Self {
        Self { version: Some(version), ..self }
    }

    /// Lets the read answer from the node's folder, as [`Source::Offline`]: with the last write of the name that is still queued or, if the world does not answer within 2 s, with the
    /// newest version that the node has seen of one of its player's objects. For a name that it has never seen, the read fails as ever.
    /// It needs [`allow_offline`](crate::NodeBuilder::allow_offline).
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    /// Reads the value in pieces or by range, rather than into memory.
    pub fn open(self) -> Open {
        Open(self)
    }

    fn download(&self, record: Record, source: Source, held: Option<Bytes>) -> Download {
        Download { node: self.node.clone(), info: Info(record), source, patience: self.timeout, held }
    }

    async fn find(self) -> Result<Option<Download>> {
        let name = self.name.clone()?;
        match self.version {
            Some(version) => {
                let record = self.node.version_of(&name, version).boxed().await?;
                Ok(record.map(|record| self.download(record, Source::Directory, None)))
            }
            None if self.offline => self.ask_or_recall(name).boxed().await,
            None => self.ask(name, self.timeout).await,
        }
    }

    async fn ask_or_recall(&self, name: Name) -> Result<Option<Download>> {
        self.node.check_present()?;
        self.node.peer().session.check_dismissal()?;
        self.node.peer().calls.access.key_for(&name)?;
        let recalled = self.node.offline()?.recall(&name).await?;
        let Some(recalled) = recalled.filter(|it| it.record.is_none() || it.value.is_some()) else {
            return self.ask(name, self.timeout).await;
        };
        if !recalled.is_queued && self.node.status().connected {
            match self.ask(name, self.timeout.min(offline::PATIENCE)).await {
                Err(Error::Unavailable(_) | Error::Unauthenticated(_)) => {}
                answered => return answered,
            }
        }
        let given = recalled
            .record
            .iter()
            .filter(|_| !recalled.is_queued && self.keeps)
            .map(|record| Sighting::of(record, None));
        self.node.learn(given).await;
        Ok(recalled.record.map(|record| self.download(record, Source::Offline, recalled.value)))
    }

    async fn ask(&self, name: Name, timeout: Duration) -> Result<Option<Download>> {
        let (peer, began) = (self.node.peer(), Instant::now());
        peer.calls.access.check_read(&name)?;
        let (deadline, copies) =
            (began + timeout, self.node.copies().filter(|_| self.keeps && self.tiers == Tiers::Both));
        let keeping = copies.map(|copies| (copies, name.clone(), peer.session.now()));
        let query = Query { name, mode: self.mode, tiers: self.tiers, header_only: false, deadline };
        let found = self.node.call(false, Some(deadline), peer.calls.reads.fetch(query)).await;
        let (tier, outcome) = match &found {
            Ok(Some(found)) => (found.source.as_str(), "ok"),
            Ok(None) => (tier_label(self.tiers), "not_found"),
            Err(error) => (tier_label(self.tiers), error.code()),
        };
        peer.calls.meter.count(["get", self.mode.as_str(), tier, outcome], began.elapsed());
        let mut found = found?.map(|found| self.download(found.record, found.source, None));
        if let Some((copies, name, asked)) = keeping {
            let settled = Some(asked).filter(|_| self.mode == ReadMode::Safe);
            match &mut found {
                Some(found) => keep(copies, found, settled)
                    .boxed()
                    .await
                    .or_else(|error| if self.offline { Err(error) } else { Ok(()) })?,
                // Only a safe read's word replaces a copy.
                None => {
                    copies
                        .learn([Sighting::of_absence(&name, Version::new(settled.unwrap_or_default(), 0))])
                        .boxed()
                        .await
                }
            }
        }
        Ok(found)
    }

    async fn whole(self) -> Result<Option<Object>> {
        let most = self.max_size;
        match self.find().await? {
            Some(Download { info, .. }) if info.size() > most => Err(Error::TooLarge(format!(
                "{} has {} bytes, past this read's max_size of {most}; raise that, or open it and read it in pieces",
                info.name(),
                info.size()
            ))),
            Some(download) => download.whole().await.map(Some),
            None => Ok(None),
        }
    }
}

impl Download {
    /// The object with its whole value in memory.
    pub async fn whole(self) -> Result<Object> {
        let value = match self.small_value()? {
            Some(value) => value,
            None => self.range(0..self.info.size()).await?,
        };
        Ok(Object { info: self.info, value, source: self.source })
    }

    /// The bytes in `range`, as far as the value goes, in memory.
    pub async fn range(&self, range: Range<u64>) -> Result<Bytes> {
        let gather = gather(self, range.start..range.end.min(self.info.size())).boxed();
        if self.held.is_some() { gather.await } else { self.node.call(false, None, gather).await }
    }
}

/// Keeps a copy of what a read has found, if that is the player's. A large one is fetched whole for that, once.
async fn keep(copies: &Copies, found: &mut Download, settled: Option<amphora_proto::WorldTime>) -> Result<()> {
    let (record, size) = (found.info.0.clone(), found.info.size());
    if size > amphora_proto::limits::INLINE_BYTES as u64 {
        found.held = copies.value_of(&record).await;
        let is_kept = size <= offline::VALUE_BYTES as u64 && copies.concerns(record.name(), &record.header().owner);
        if is_kept && found.held.is_none() {
            found.held = Some(found.range(0..size).await?);
        }
    }
    copies.learn([Sighting::of(&record, found.small_value()?).settled(settled)]).await;
    Ok(())
}

async fn gather(download: &Download, range: Range<u64>) -> Result<Bytes> {
    let (length, mut value, mut pieces) = (range.end.saturating_sub(range.start), Vec::new(), download.read(range));
    while let Some(piece) = pieces.next().await.transpose()? {
        if piece.len() as u64 == length {
            return Ok(piece);
        }
        value.reserve_exact((length.min(RESERVED) as usize).saturating_sub(value.len()));
        value.extend_from_slice(&piece);
    }
    Ok(value.into())
}

impl IntoFuture for Get {
    type Output = Result<Option<Object>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.whole().boxed()
    }
}

impl IntoFuture for Open {
    type Output = Result<Option<Download>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.0.find().boxed()
    }
}
