//! Writes and deletions of one object.

use std::time::Duration;

use amphora_peer::{Attributes, Prepared};
use amphora_proto::limits::INLINE_BYTES;
use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{Error, Name, NameKey, Position, Refusals, Result, Version, wire};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::Instant;

use crate::names::object_name;
use crate::node::bounded;
use crate::offline::{Sighting, VALUE_BYTES, too_large};
use crate::plan::{name_of, value_of};
use crate::tier::tier_label;
use crate::{IntoName, Node, Tier, WriteMode, Written};

enum Value {
    Whole(Bytes),
    Streamed(Box<dyn AsyncRead + Send + Unpin>, Option<u64>),
}

impl Value {
    /// The same value, in memory if it is small enough for the journal.
    async fn gather(self, patience: Duration) -> Result<Self> {
        let Self::Streamed(mut reader, size @ (None | Some(..=LARGEST))) = self else { return Ok(self) };
        let (mut start, bad) = (Vec::new(), |why: String| Error::BadRequest(format!("cannot read the value: {why}")));
        while start.len() <= VALUE_BYTES {
            let read = tokio::time::timeout(patience, reader.read_buf(&mut start)).await;
            if read
                .map_err(|_| bad(format!("its source gave nothing for {patience:.1?}")))?
                .map_err(|error| bad(error.to_string()))?
                == 0
            {
                return match size.filter(|size| *size != start.len() as u64) {
                    Some(size) => Err(bad(format!("it has {} bytes, and was said to have {size}", start.len()))),
                    None => Ok(Self::Whole(start.into())),
                };
            }
        }
        Ok(Self::Streamed(Box::new(std::io::Cursor::new(start).chain(reader)), size))
    }
}

const LARGEST: u64 = VALUE_BYTES as u64;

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
    offline: bool,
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
            offline: false,
        }
    }

    /// Refuses what the world would. Returns whether the name is guarded.
    pub(crate) fn check_write(&self, name: &Name, attributes: &Attributes, offline: bool) -> Result<bool> {
        let access = &self.peer().calls.access;
        if offline { access.check_later_write(name, attributes) } else { access.check_write(name, attributes) }
    }

    /// The write that a plain one in the clear stands for.
    pub(crate) fn write_of(&self, write: &wire::Write, tiers: wire::Tiers) -> Put {
        let value = value_of(write);
        Put {
            name: name_of(write),
            attributes: Attributes { tiers, ..value.map(Attributes::of).unwrap_or_default() },
            ..self.change(Name::root(), value.map(|value| Value::Whole(value.content.clone())))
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

    /// Writes a guarded object only if it is at this version, which may be that of its deletion.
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

    /// Lets the write wait in the node's folder if it cannot be made within 2 s. It is synced there first, and [`Written::queued`] says that it waits. Queued writes
    /// are made in order, once, safely and with their conditions; one that is refused stays in the [queue](Node::queue).
    /// One with no condition is held to the version that the node last saw, and one that is at odds with that is [`Error::Conflict`] at once. A lifetime runs from the call.
    /// It needs [`allow_offline`](crate::NodeBuilder::allow_offline), and a value of at most 64 MiB.
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    /// Refuses what the world would. Returns the name, and whether it is guarded.
    fn check(&self) -> Result<(Name, bool)> {
        let name = self.name.clone()?;
        let guarded = self.node.check_write(&name, &self.attributes, self.offline)?;
        if self.condition.is_some() && !guarded { Err(Error::not_guarded(&name)) } else { Ok((name, guarded)) }
    }

    /// The write with its value in the clear, which is left out if it is not in memory.
    fn in_the_clear(&self, name: &Name) -> wire::Write {
        let action = match &self.value {
            None => Action::Delete(wire::Empty {}),
            Some(Value::Whole(value)) => Action::Put(self.attributes.around(value.clone())),
            Some(Value::Streamed(_, size)) => {
                Action::Put(wire::Value { size: size.unwrap_or(u64::MAX), ..self.attributes.to_wire() })
            }
        };
        wire::Write { name: name.key(), action: Some(action), condition: self.condition }
    }

    /// The write of a node that allows offline play, or one that asks for it.
    async fn run_with_journal(mut self) -> Result<Written> {
        let (node, (name, guarded)) = (self.node.clone(), self.check()?);
        let owner = self.attributes.owner.as_deref().unwrap_or_default();
        let offline = self.offline.then(|| node.offline()).transpose()?;
        if self.offline || node.copies().is_some_and(|copies| copies.concerns(&name, owner)) {
            self.value =
                OptionFuture::from(self.value.take().map(|value| value.gather(self.timeout))).await.transpose()?;
        }
        let write = self.in_the_clear(&name);
        if let Some(offline) = offline {
            if let Some(Value::Streamed(..)) = self.value {
                return Err(too_large());
            }
            let _permit = node.admit()?;
            let (made, kept) = offline.submit(&node, vec![write], self.attributes.tiers, None, self.timeout).await?;
            return Ok(amphora_peer::from_queue(made.version(&name).unwrap_or_default(), made.queued, kept));
        }
        let written = self.run().await?;
        let player = &node.peer().session.certificate().player;
        node.learn((!guarded).then(|| Sighting::of_write(&name, &write, written.version, player))).await;
        Ok(written)
    }

    async fn run(self) -> Result<Written> {
        let (name, guarded) = self.check()?;
        let Self { node, value, attributes, condition, mode, timeout, .. } = self;
        let peer = node.peer();
        let whole = if let (true, Some(Value::Whole(value))) = (guarded, &value) { Some(value.clone()) } else { None };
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
        let committed = node.send(call, transaction, began, deadline, |_| whole.clone()).boxed().await?;
        let empty = || Error::OutcomeUnknown("the directory's receipt is empty".into());
        committed.version(&name).map(amphora_peer::committed).ok_or_else(empty)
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

    /// As [`Put::offline`].
    pub fn offline(self, offline: bool) -> Self {
        Self(self.0.offline(offline))
    }
}

impl IntoFuture for Put {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        if self.offline || self.node.copies().is_some() { self.run_with_journal().boxed() } else { self.run().boxed() }
    }
}

impl IntoFuture for Delete {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.0.into_future()
    }
}
