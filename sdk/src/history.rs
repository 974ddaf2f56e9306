//! The earlier versions of guarded objects.

use std::time::SystemTime;

use amphora_proto::wire::history_request::Wanted;
use amphora_proto::{Error, Name, Record, Refusals, Result, Version, VersionParts, wire};
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use tokio::time::Instant;
use tokio_util::io::StreamReader;

use crate::names::object_name;
use crate::offline::Sighting;
use crate::{IntoName, Node, Put, Written};

/// One version in an object's history.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// For [`Get::version`](crate::Get::version) and [`Node::restore`].
    pub version: Version,
    /// When it was written, in world time.
    pub time: SystemTime,
    /// The player who wrote it.
    pub writer: String,
    /// The length of its value.
    pub size: u64,
    /// Whether it is a deletion.
    pub deleted: bool,
}

/// A request to write an earlier version again. Await it.
#[must_use = "nothing is restored until this is awaited"]
pub struct Restore {
    node: Node,
    name: Result<Name>,
    version: Version,
    current: Option<Version>,
}

impl Node {
    /// A guarded object's versions, newest first: the present one or its deletion, and as many before it as its rule's `history` keeps.
    pub async fn history(&self, name: impl IntoName) -> Result<Vec<Revision>> {
        let revision = |header: wire::Header| {
            let version = Version::from(header.version.unwrap_or_default());
            let time = version.time().to_system().unwrap_or(SystemTime::UNIX_EPOCH);
            Revision { version, time, writer: header.writer, size: header.size, deleted: header.deleted }
        };
        let name = self.readable_guarded(name)?;
        let versions = self.recall(&name, Wanted::Versions(wire::Empty {})).await?.0.versions;
        self.learn(versions.first().map(|newest| Sighting::of_header(&name, newest.clone(), None))).await;
        Ok(versions.into_iter().map(revision).collect())
    }

    /// Writes one of those versions again, as a new one, with its position, metadata and lifetime. The object keeps its present owner; one that was deleted gets that version's.
    /// It is an [`Error::Conflict`] if the object changes meanwhile, and what it replaces enters the history.
    pub fn restore(&self, name: impl IntoName, version: Version) -> Restore {
        Restore { node: self.clone(), name: object_name(name), version, current: None }
    }

    fn readable_guarded(&self, name: impl IntoName) -> Result<Name> {
        let name = object_name(name)?;
        self.peer().calls.access.check_read(&name)?;
        let is_guarded = self.peer().session.world().rules().policy(&name).guarded;
        if is_guarded { Ok(name) } else { Err(Error::not_guarded(&name)) }
    }

    pub(crate) async fn recall(&self, name: &Name, wanted: Wanted) -> Result<(wire::HistoryReply, Option<Record>)> {
        let deadline = Instant::now() + self.timeout();
        self.call(false, Some(deadline), self.peer().calls.guarded.recall(name, wanted, deadline).boxed()).await
    }

    /// One version of an object, unless that is a deletion.
    pub(crate) async fn version_of(&self, name: &Name, version: Version) -> Result<Option<Record>> {
        let unknown =
            || Error::BadRequest(format!("{name} has no version {version}; its history lists those that are kept"));
        let (_, record) = self.recall(&self.readable_guarded(name)?, Wanted::Version(version.into())).await?;
        Ok(Some(record.ok_or_else(unknown)?).filter(|record| !record.header().deleted))
    }
}

impl Restore {
    /// Only if the object is at this version, which may be that of its deletion, as when that is the one that was looked at.
    pub fn if_version(self, current: Version) -> Self {
        Self { current: Some(current), ..self }
    }

    async fn run(self) -> Result<Written> {
        let Self { node, name, version, current } = self;
        let name = node.readable_guarded(name?)?;
        let present = node.peek(&name).open().await?.map(|found| found.info().version());
        let current = current.or(present);
        let Some(old) = node.get(&name).version(version).open().await? else {
            let deletion = node.transaction().delete(&name);
            let deletion =
                if let Some(current) = current { deletion.if_version(current) } else { deletion.if_absent() };
            let version = deletion.commit().await?.version(&name).unwrap_or_default();
            return Ok(amphora_peer::committed(version));
        };
        let (info, value) = (old.info(), StreamReader::new(old.read(..).map_err(std::io::Error::other)));
        let mut put = node.upload(&name, value, Some(info.size())).metadata(info.metadata().to_vec());
        put = info.position().into_iter().fold(put, |put, at| put.at(at.x, at.y));
        put = info.expires().and_then(|end| end.duration_since(info.written()).ok()).into_iter().fold(put, Put::ttl);
        put = info.owner().filter(|_| present.is_none()).into_iter().fold(put, Put::owner);
        current.into_iter().fold(put.if_absent(), Put::if_version).await
    }
}

impl IntoFuture for Restore {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.run().boxed()
    }
}
