use std::time::Duration;

use amphora_proto::{Error, Name, Result, Version};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::names::object_name;
use crate::transaction::fresh_id;
use crate::{IntoName, Node, Transaction};

/// A guarded object that this player holds for a while. Dropping it lets it expire.
///
/// A holder can lose a lock without knowing, so put what it protects in a transaction with
/// [`holding`](Transaction::holding).
#[derive(Debug)]
pub struct Lock {
    node: Node,
    name: Name,
    ttl: Duration,
    version: Version,
    /// The id of a renewal that may have applied.
    unconfirmed: Option<Bytes>,
}

/// A request for a lock. Await it for the [`Lock`], or [`Error::Conflict`](crate::Error::Conflict) if it is held.
#[must_use = "a lock is not taken until this is awaited"]
pub struct Acquire {
    node: Node,
    name: Result<Name>,
    ttl: Duration,
    take_over: bool,
}

impl Node {
    /// Takes a lock under a guarded name. It expires after `ttl` unless it is renewed.
    pub fn lock(&self, name: impl IntoName, ttl: Duration) -> Acquire {
        Acquire { node: self.clone(), name: object_name(name), ttl, take_over: false }
    }

    fn player(&self) -> String {
        self.peer().session.certificate().player.clone()
    }
}

impl Acquire {
    /// Takes the lock even if this same player holds it, as on another device.
    /// Another player's lock then gives [`Error::Forbidden`](crate::Error::Forbidden).
    pub fn take_over(self) -> Self {
        Self { take_over: true, ..self }
    }
}

impl IntoFuture for Acquire {
    type Output = Result<Lock>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { node, name, ttl, take_over } = self;
        async move {
            let name = name?;
            let put = node.put(&name, "").ttl(ttl).owner(node.player());
            let version = if take_over { put } else { put.if_absent() }.await?.version;
            Ok(Lock { node, name, ttl, version, unconfirmed: None })
        }
        .boxed()
    }
}

impl Lock {
    /// The lock's name.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The version that shows this holder to be the current one. Each renewal changes it.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Holds the lock for its TTL again. A conflict means that it has been lost; after any other error, try again.
    pub async fn renew(&mut self) -> Result<()> {
        self.confirm().await?;
        self.unconfirmed = Some(fresh_id());
        self.confirm().await
    }

    /// Frees the lock. A conflict means that it had been lost.
    pub async fn release(mut self) -> Result<()> {
        self.confirm().await?;
        self.node.delete(&self.name).if_version(self.version).await.map(drop)
    }

    /// Commits the unconfirmed renewal, or learns the version that it gave. Without that, the lock would conflict with itself.
    async fn confirm(&mut self) -> Result<()> {
        let Some(id) = self.unconfirmed.clone() else { return Ok(()) };
        let renewal = self.node.transaction().id(id).put_if(&self.name, self.version, "");
        let version = renewal.ttl(self.ttl).owner(self.node.player()).commit().await?.version(&self.name);
        self.version = version.ok_or_else(|| Error::OutcomeUnknown("the directory's receipt is empty".into()))?;
        self.unconfirmed = None;
        Ok(())
    }
}

impl Transaction {
    /// Requires that a lock is still held, which fences out a holder that has lost it.
    pub fn holding(self, lock: &Lock) -> Self {
        self.check(lock.name()).if_version(lock.version())
    }
}
