//! What reads return.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use amphora_proto::{Name, Position, Record, Result, Version, VersionParts};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};

use crate::{Node, Source};

/// Everything about one version of an object but its value.
#[derive(Clone)]
pub struct Info(pub(crate) Record);

impl Info {
    /// The object's name.
    pub fn name(&self) -> &Name {
        self.0.name()
    }

    /// This version.
    pub fn version(&self) -> Version {
        self.0.version()
    }

    /// The value's length in bytes.
    pub fn size(&self) -> u64 {
        self.0.header().size
    }

    /// Where the object is, if anywhere.
    pub fn position(&self) -> Option<Position> {
        self.0.position()
    }

    /// The player who wrote this version.
    pub fn writer(&self) -> &str {
        self.0.writer()
    }

    /// The player who alone may change this guarded object, if any.
    pub fn owner(&self) -> Option<&str> {
        Some(&self.0.header().owner[..]).filter(|owner| !owner.is_empty())
    }

    /// The metadata that the writer gave.
    pub fn metadata(&self) -> &[u8] {
        &self.0.header().metadata
    }

    /// When this version was written, in world time.
    pub fn written(&self) -> SystemTime {
        self.version().time().to_system().unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// When it expires, in world time, if ever.
    pub fn expires(&self) -> Option<SystemTime> {
        self.0.ends().to_system()
    }
}

impl fmt::Debug for Info {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Info")
            .field("name", self.name())
            .field("version", &self.version())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}

/// One version of an object, with its whole value.
#[derive(Clone, Debug)]
pub struct Object {
    pub(crate) info: Info,
    pub(crate) value: Bytes,
    pub(crate) source: Source,
}

impl Object {
    /// The value. Cloning its bytes copies nothing.
    pub fn value(&self) -> Bytes {
        self.value.clone()
    }

    /// This version.
    pub fn version(&self) -> Version {
        self.info.version()
    }

    /// Its name, position, writer and the rest.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Who served the read.
    pub fn source(&self) -> Source {
        self.source
    }
}

/// One version of an object, whose value can be read in pieces or by range.
#[derive(Clone, Debug)]
pub struct Download {
    pub(crate) node: Node,
    pub(crate) info: Info,
    pub(crate) source: Source,
    pub(crate) patience: Duration,
    /// The whole value, if it is in memory already.
    pub(crate) held: Option<Bytes>,
}

impl Download {
    /// Its name, size, version and the rest.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Who served the object's record.
    pub fn source(&self) -> Source {
        self.source
    }

    /// The whole value, if it has come with the object's record, as one of up to 16 KiB does.
    pub fn small_value(&self) -> Result<Option<Bytes>> {
        self.held
            .clone()
            .map_or_else(|| self.node.peer().calls.access.inline_value(&self.info.0), |held| Ok(Some(held)))
    }

    /// The bytes in `range`, in order, as far as the value goes. `..` is the whole value.
    pub fn read(&self, range: impl RangeBounds<u64>) -> Pieces {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        if let Some(held) = &self.held {
            let [start, end] = [start.min(end), end].map(|at| at.min(held.len() as u64) as usize);
            return Pieces(stream::iter((start < end).then(|| Ok(held.slice(start..end)))).boxed());
        }
        Pieces(
            self.node
                .peer()
                .large
                .values
                .read_value(&self.info.0, start..end, self.patience)
                .unwrap_or_else(|error| stream::iter([Err(error)]).boxed()),
        )
    }
}

/// A value as it arrives. Every piece has been checked against its writer's signature.
pub struct Pieces(BoxStream<'static, Result<Bytes>>);

impl Pieces {
    /// The next piece; none at the end, and after an error.
    pub async fn next(&mut self) -> Option<Result<Bytes>> {
        StreamExt::next(self).await
    }
}

impl Stream for Pieces {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = std::task::ready!(self.0.poll_next_unpin(cx));
        if !matches!(next, Some(Ok(_))) {
            // What came after a gap would pass for part of the value.
            self.0 = stream::empty().boxed();
        }
        Poll::Ready(next)
    }
}
