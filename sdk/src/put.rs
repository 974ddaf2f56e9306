//! Writes and deletions of one object.

use std::time::Duration;

use amphora_peer::{Attributes, Prepared};
use amphora_proto::limits::INLINE_BYTES;
use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{Error, Name, NameKey, Position, Refusals, Result, Version, wire};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::Instant;

use crate::names::object_name;
use crate::node::bounded;
use crate::tier::tier_label;
use crate::{IntoName, Node, Tier, WriteMode, Written};

enum Value {
    Whole(Bytes),
    Streamed(Box<dyn AsyncRead + Send + Unpin>, Option<u64>),
}

/// A write. It states the whole object, so what it leaves out (a position, a TTL) is cleared.
///
/// A write to a guarded name is a transaction, whatever its mode.
#[must_use = "a write does nothing until it is awaited"]
pub struct Put {
    node: Node,
    name: Result<Name>,
    /// None deletes.
    value: Option<Value>,
    attributes: Attributes,
    condition: Option<Condition>,
    mode: WriteMode,
    timeout: Duration,
}

/// A deletion. Deleting what does not exist succeeds.
#[must_use = "a deletion does nothing until it is awaited"]
pub struct Delete(Put);

impl Node {
    fn change(&self, name: impl IntoName, value: Option<Value>) -> Put {
        Put {
            node: self.clone(),
            name: object_name(name),
            value,
            attributes: Attributes::default(),
            condition: None,
            mode: WriteMode::Fast,
            timeout: self.timeout(),
        }
    }

    /// Writes an object.
    pub fn put(&self, name: impl IntoName, value: impl Into<Bytes>) -> Put {
        self.change(name, Some(Value::Whole(value.into())))
    }

    /// Writes an object whose value is read as it is sent. Nobody sees it until all of it is stored.
    ///
    /// With `size`, a value that is too large is refused before any of it is read, and a reader
    /// that ends early is an error.
    pub fn upload(
        &self,
        name: impl IntoName,
        value: impl AsyncRead + Send + Unpin + 'static,
        size: Option<u64>,
    ) -> Put {
        self.change(name, Some(Value::Streamed(Box::new(value), size)))
    }

    /// Deletes an object.
    pub fn delete(&self, name: impl IntoName) -> Delete {
        Delete(self.change(name, None))
    }
}

impl Put {
    /// Places the object, so that it lives in that place's group and area queries find it.
    pub fn at(mut self, x: f64, y: f64) -> Self {
        self.attributes.position = Some(Position::new(x, y));
        self
    }

    /// Makes the object expire. The time passes even while the world is switched off.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.attributes.ttl = Some(ttl);
        self
    }

    /// Up to 256 bytes that lists and watches show without the value. They are never encrypted.
    pub fn metadata(mut self, metadata: impl Into<Bytes>) -> Self {
        self.attributes.metadata = metadata.into();
        self
    }

    /// Gives a guarded object to a player, who alone may then change it; an empty name frees it.
    /// Without this, the object keeps its owner.
    pub fn owner(mut self, player: impl Into<String>) -> Self {
        self.attributes.owner = Some(player.into());
        self
    }

    /// Writes a guarded object only if it is at this version.
    pub fn if_version(self, version: Version) -> Self {
        Self { condition: Some(Condition::IfVersion(version.into())), ..self }
    }

    /// Writes a guarded object only if it does not exist.
    pub fn if_absent(self) -> Self {
        Self { condition: Some(Condition::IfAbsent(wire::Empty {})), ..self }
    }

    /// Waits for a majority in each tier.
    pub fn safe(self) -> Self {
        self.mode(WriteMode::Safe)
    }

    /// Sets the mode.
    pub fn mode(self, mode: WriteMode) -> Self {
        Self { mode, ..self }
    }

    /// Keeps the object in one tier alone. In a group alone, it ends with that group's players.
    pub fn only(mut self, tier: Tier) -> Self {
        self.attributes.tiers = tier.alone();
        self
    }

    /// Sets the deadline. For a large value, it is the longest time without progress.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: bounded(timeout), ..self }
    }

    async fn run(self) -> Result<Written> {
        let Self { node, name, value, attributes, condition, mode, timeout } = self;
        let (peer, name) = (node.peer(), name?);
        let guarded = peer.calls.access.check_write(&name, &attributes)?;
        if condition.is_some() && !guarded {
            return Err(Error::not_guarded(&name));
        }
        let _permit = node.admit()?;
        let (call, began) = (if value.is_some() { "put" } else { "delete" }, Instant::now());
        let value = match value {
            Some(value) => Some(prepare(&node, &name, value, &attributes, timeout).await?),
            None => None,
        };
        let deadline = Instant::now() + timeout;
        if !guarded {
            let labels = [call, if mode == WriteMode::Fast { "fast" } else { "safe" }, tier_label(attributes.tiers)];
            return node.count(
                labels,
                began,
                node.step(true, Some(deadline), peer.calls.writer.publish(name, value, attributes, mode, deadline))
                    .await,
            );
        }
        let action = value
            .as_ref()
            .map_or(Ok(Action::Delete(wire::Empty {})), |value| value.to_wire(&attributes).map(Action::Put))?;
        let writes = vec![wire::Write { name: name.key(), action: Some(action), condition }];
        let transaction = wire::Transaction { id: crate::transaction::fresh_id(), writes, ..Default::default() };
        let records = node.step(true, Some(deadline), peer.calls.guarded.commit(transaction, deadline).boxed()).await;
        let records = node.count([call, "safe", "directory"], began, records)?;
        let version =
            records.first().ok_or_else(|| Error::OutcomeUnknown("the directory's receipt is empty".into()))?.version();
        Ok(amphora_peer::committed(version))
    }
}

async fn prepare(
    node: &Node,
    name: &Name,
    value: Value,
    attributes: &Attributes,
    timeout: Duration,
) -> Result<Prepared> {
    let for_a_group = attributes.tiers == wire::Tiers::Group;
    let too_large = || Error::TooLarge("a value for a group alone is past the limit of 16 KiB".into());
    match value {
        Value::Whole(value) if value.len() <= INLINE_BYTES => node.peer().calls.access.prepare_inline(name, value),
        Value::Streamed(reader, size) if for_a_group && size.is_none_or(|size| size <= INLINE_BYTES as u64) => {
            let start = reader.take(INLINE_BYTES as u64 + 1);
            let prepared = node
                .step(false, None, node.peer().large.values.prepare_stream(name, start, size, timeout).boxed())
                .await?;
            if prepared.is_inline() { Ok(prepared) } else { Err(too_large()) }
        }
        _ if for_a_group => Err(too_large()),
        Value::Whole(value) => {
            node.step(false, None, node.peer().large.values.prepare(name, value, timeout).boxed()).await
        }
        Value::Streamed(reader, size) => {
            node.step(false, None, node.peer().large.values.prepare_stream(name, reader, size, timeout).boxed()).await
        }
    }
}

impl Delete {
    /// Deletes a guarded object only if it is at this version.
    pub fn if_version(self, version: Version) -> Self {
        Self(self.0.if_version(version))
    }

    /// Waits for a majority in each tier.
    pub fn safe(self) -> Self {
        self.mode(WriteMode::Safe)
    }

    /// Sets the mode.
    pub fn mode(self, mode: WriteMode) -> Self {
        Self(self.0.mode(mode))
    }

    /// Sets the deadline.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(self.0.timeout(timeout))
    }
}

impl IntoFuture for Put {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.run().boxed()
    }
}

impl IntoFuture for Delete {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.0.into_future()
    }
}
