//! Reads.

use std::ops::Range;
use std::time::Duration;

use amphora_peer::Query;
use amphora_proto::wire::Tiers;
use amphora_proto::{Error, Name, Result};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::Instant;

use crate::names::object_name;
use crate::node::bounded;
use crate::tier::tier_label;
use crate::{Download, Info, IntoName, Node, Object, ReadMode, Tier};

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
    tiers: Tiers,
    timeout: Duration,
    max_size: u64,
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
        }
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

    /// Reads the value in pieces or by range, rather than into memory.
    pub fn open(self) -> Open {
        Open(self)
    }

    async fn find(self) -> Result<Option<Download>> {
        let (peer, deadline) = (self.node.peer(), Instant::now() + self.timeout);
        let query = Query { name: self.name?, mode: self.mode, tiers: self.tiers, header_only: false, deadline };
        peer.calls.access.check_read(&query.name)?;
        let found = self.node.call(false, Some(deadline), peer.calls.reads.fetch(query)).await;
        let (tier, outcome) = match &found {
            Ok(Some(found)) => (found.source.as_str(), "ok"),
            Ok(None) => (tier_label(self.tiers), "not_found"),
            Err(error) => (tier_label(self.tiers), error.code()),
        };
        peer.calls.meter.count(["get", self.mode.as_str(), tier, outcome], (deadline - self.timeout).elapsed());
        let found = found?;
        Ok(found.map(|found| Download {
            node: self.node,
            info: Info(found.record),
            source: found.source,
            patience: self.timeout,
        }))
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
        self.node.call(false, None, gather(self, range.start..range.end.min(self.info.size())).boxed()).await
    }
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
