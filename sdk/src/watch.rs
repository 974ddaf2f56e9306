//! Being told of changes.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use amphora_peer::{Notice, Peer};
use amphora_proto::{Error, Filter, Name, Result, Version};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt};
use tokio::sync::mpsc;

use crate::names::object_name;
use crate::offline::{Copies, Sighting};
use crate::{Area, Info, IntoName, Node};

/// What a watch tells. For each name, versions only rise; some may be skipped, but never the last.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Change {
    /// An object has come into view, or has a new version.
    #[non_exhaustive]
    Put {
        /// The object.
        info: Info,
        /// Its value, unless it is over 16 KiB.
        value: Option<Bytes>,
    },
    /// An object was deleted, has expired or has left the area.
    #[non_exhaustive]
    Remove {
        /// The object.
        name: Name,
        /// Its last version that the watch knows.
        version: Version,
    },
    /// The snapshot is complete, and what follows are changes.
    Synced,
    /// The watch fell behind or lost contact. Forget what it gave; a new snapshot follows.
    Reset,
}

/// A snapshot and then changes, until it is dropped or its node stops. It resumes by itself after
/// migration, failover and lost contact.
pub struct Watch {
    peer: Arc<Peer>,
    notices: mpsc::Receiver<Notice>,
    /// Where the player's own objects are kept for offline play, and whether a removal may be only a move out of an area.
    copies: Option<(Copies, bool)>,
}

/// A request for a watch. Await it for the [`Watch`].
#[must_use = "a watch does not start until this is awaited"]
pub struct WatchRequest {
    node: Node,
    prefix: Result<Name>,
    exact: bool,
    area: Option<Area>,
    rate: Option<f64>,
}

impl Node {
    /// Watches one object.
    pub fn watch(&self, name: impl IntoName) -> WatchRequest {
        WatchRequest { node: self.clone(), prefix: object_name(name), exact: true, area: None, rate: None }
    }

    /// Watches the objects under a prefix.
    pub fn watch_prefix(&self, prefix: impl IntoName) -> WatchRequest {
        WatchRequest { node: self.clone(), prefix: prefix.into_name(), exact: false, area: None, rate: None }
    }

    /// Watches the objects in an area.
    pub fn watch_area(&self, area: Area) -> WatchRequest {
        self.watch_prefix(Name::root()).within(area)
    }
}

fn period(rate: f64) -> Result<Duration> {
    let bad = || Error::BadRequest(format!("bad rate {rate}: it must be a number of times a second, 0.001 or more"));
    (rate.is_finite() && rate >= 0.001).then(|| Duration::from_secs_f64(rate.recip())).ok_or_else(bad)
}

impl WatchRequest {
    /// Only objects in this area.
    pub fn within(self, area: Area) -> Self {
        Self { area: Some(area), ..self }
    }

    /// Only the newest version of each name, at most so many times a second. The rest are not even sent. A removal
    /// never waits, and the last version always comes. The rate is at least 0.001.
    pub fn rate(self, per_second: f64) -> Self {
        Self { rate: Some(per_second), ..self }
    }

    async fn start(self) -> Result<Watch> {
        let period = self.rate.map(period).transpose()?.unwrap_or_default();
        let filter = Filter {
            prefix: self.prefix?,
            exact: self.exact,
            area: self.area.map(|area| area.circle(&self.node)).transpose()?,
        };
        let (peer, follows) = (self.node.peer().clone(), self.area.is_some_and(|area| area.centre.is_none()));
        filter.exact.then(|| peer.calls.access.key_for(&filter.prefix)).transpose()?;
        let notices = self.node.call(false, None, async { peer.watcher.watch(filter, follows, period) }).await?;
        Ok(Watch { peer, notices, copies: self.node.copies().map(|copies| (copies.clone(), self.area.is_some())) })
    }
}

impl IntoFuture for WatchRequest {
    type Output = Result<Watch>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.start().boxed()
    }
}

impl Watch {
    fn keep(&self, notice: &Notice) {
        let Some((copies, has_area)) = self.copies.clone() else { return };
        let sighting = match notice {
            Notice::Put(record) if copies.concerns(record.name(), &record.header().owner) => {
                Sighting::of(record, self.peer.calls.access.inline_value(record).ok().flatten())
            }
            Notice::Remove(name, version) if !has_area && copies.concerns(name, "") => {
                Sighting::of_absence(name, *version)
            }
            _ => return,
        };
        self.peer.session.tasks().spawn(async move { copies.learn([sighting]).await });
    }

    /// The next change; none once the node has stopped.
    pub async fn next(&mut self) -> Option<Change> {
        StreamExt::next(self).await
    }
}

impl Stream for Watch {
    type Item = Change;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Change>> {
        Poll::Ready(ready!(self.notices.poll_recv(cx)).inspect(|notice| self.keep(notice)).map(|notice| match notice {
            Notice::Put(record) => Change::Put {
                value: self.peer.calls.access.inline_value(&record).ok().flatten(),
                info: Info(record.header_only()),
            },
            Notice::Remove(name, version) => Change::Remove { name, version },
            Notice::Synced => Change::Synced,
            Notice::Reset => Change::Reset,
        }))
    }
}
