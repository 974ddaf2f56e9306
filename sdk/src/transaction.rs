//! Changing guarded objects together.

use std::collections::BTreeMap;
use std::time::Duration;

use amphora_peer::Attributes;
use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{Error, Name, NameKey, Position, Refusals, Result, Version, limits, wire};
use bytes::Bytes;
use prost::Message;
use tokio::time::Instant;

use crate::names::object_name;
use crate::node::bounded;
use crate::offline::Sighting;
use crate::plan::name_of;
use crate::{IntoName, Node, Object, Written};

/// The first and the longest pause between the attempts of an update.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(200));

/// Random, after the second in which it is made. So the directory files a player's receipts side by side.
pub(crate) fn fresh_id() -> Bytes {
    let second = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
    [&second.to_be_bytes()[..], &rand::random::<[u8; 12]>()].concat().into()
}

enum Step {
    Put(Bytes),
    Delete,
    Check,
}

struct Write {
    name: Name,
    step: Step,
    condition: Option<Condition>,
    attributes: Attributes,
}

impl Write {
    fn in_the_clear(&self) -> wire::Write {
        let action = match &self.step {
            Step::Put(value) => Action::Put(self.attributes.around(value.clone())),
            Step::Delete => Action::Delete(wire::Empty {}),
            Step::Check => Action::Check(wire::Empty {}),
        };
        wire::Write { name: self.name.key(), action: Some(action), condition: self.condition }
    }
}

/// Writes to guarded names that apply together or not at all, and at most once.
///
/// [`at`](Self::at), [`ttl`](Self::ttl), [`metadata`](Self::metadata), [`owner`](Self::owner),
/// [`if_version`](Self::if_version) and [`if_absent`](Self::if_absent) apply to the write before them.
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    node: Node,
    writes: Result<Vec<Write>>,
    id: Option<Bytes>,
    /// What tells it from another under the same id, if that is not of these very writes.
    digest: Option<u64>,
    timeout: Duration,
    offline: bool,
}

/// What a transaction did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// The new version of each object that it wrote or deleted.
    pub versions: BTreeMap<Name, Version>,
    /// Its id in the node's queue, if it is [offline](Transaction::offline) and could not be made yet. The versions are then stand-ins.
    pub queued: Option<u64>,
}

impl Committed {
    /// The new version of one object.
    pub fn version(&self, name: impl IntoName) -> Option<Version> {
        self.versions.get(&name.into_name().ok()?).copied()
    }
}

impl Node {
    /// A transaction of writes that have their values in the clear.
    pub(crate) fn transaction_of(&self, writes: &[wire::Write]) -> Transaction {
        let write = |write: &wire::Write| {
            let (step, attributes) = match &write.action {
                Some(Action::Put(value)) => (Step::Put(value.content.clone()), Attributes::of(value)),
                Some(Action::Delete(_)) => (Step::Delete, Attributes::default()),
                _ => (Step::Check, Attributes::default()),
            };
            Ok(Write { name: name_of(write)?, step, condition: write.condition, attributes })
        };
        Transaction { writes: writes.iter().map(write).collect(), ..self.transaction() }
    }

    /// Sends the directory a transaction of a `call` that has been admitted. `value` gives a name's new value in the clear.
    pub(crate) async fn send(
        &self,
        call: &'static str,
        transaction: wire::Transaction,
        began: Instant,
        deadline: Instant,
        value: impl Fn(&Name) -> Option<Bytes>,
    ) -> Result<Committed> {
        let asked = self.peer().session.now();
        let records = self.step(true, Some(deadline), self.peer().calls.guarded.commit(transaction, deadline)).await;
        let records = self.count([call, "safe", "directory"], began, records);
        if self.copies().is_some() {
            let made = records.iter().flatten().map(|record| Sighting::of(record, value(record.name())));
            let met = records.as_ref().err().and_then(|refusal| Sighting::of_refusal(refusal, asked));
            self.learn(made.chain(met).collect::<Vec<_>>()).await;
        }
        let records = records?;
        Ok(Committed {
            versions: records.iter().map(|record| (record.name().detached(), record.version())).collect(),
            queued: None,
        })
    }

    /// Starts a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction {
            node: self.clone(),
            writes: Ok(Vec::new()),
            id: None,
            digest: None,
            timeout: self.timeout(),
            offline: false,
        }
    }

    /// Replaces a guarded object's value with what `change` makes of it, and starts again if another
    /// write comes between. The object keeps its position, metadata, owner and expiry.
    ///
    /// `change` is given none if the object does not exist, and may return none to leave it as it is.
    /// Each read and write has the node's deadline, and no new attempt starts once that long has passed.
    pub async fn update<V: Into<Bytes>>(
        &self,
        name: impl IntoName,
        mut change: impl FnMut(Option<&Object>) -> Option<V>,
    ) -> Result<Option<Written>> {
        let (name, deadline, mut pause) = (object_name(name)?, Instant::now() + self.timeout(), BACKOFF.0);
        if !self.peer().calls.access.check_write(&name, &Attributes::default())? {
            return Err(Error::not_guarded(&name));
        }
        loop {
            let old = self.get(&name).safe().await?;
            let Some(value) = change(old.as_ref()).map(Into::into) else { return Ok(None) };
            let mut put = self.put(&name, value).if_absent();
            if let Some(old) = old.as_ref().map(Object::info) {
                put = put.if_version(old.version()).metadata(old.metadata().to_vec());
                if let Some(at) = old.position() {
                    put = put.at(at.x, at.y);
                }
                if let Some(expires) = old.expires() {
                    put = put.ttl(expires.duration_since(self.now()).unwrap_or_default().max(Duration::from_micros(1)));
                }
            }
            match put.await {
                Err(Error::Conflict { .. }) if Instant::now() + pause < deadline => {
                    tokio::time::sleep(pause.mul_f64(rand::random())).await
                }
                result => return result.map(Some),
            }
            pause = BACKOFF.1.min(pause * 2);
        }
    }
}

impl Transaction {
    fn add(mut self, name: impl IntoName, step: Step) -> Self {
        self.writes = self.writes.and_then(|mut writes| {
            writes.push(Write { name: object_name(name)?, step, condition: None, attributes: Attributes::default() });
            Ok(writes)
        });
        self
    }

    fn amend(mut self, put_only: bool, change: impl FnOnce(&mut Write)) -> Self {
        self.writes = self.writes.and_then(|mut writes| {
            let last = writes.last_mut().filter(|write| !put_only || matches!(write.step, Step::Put(_)));
            change(last.ok_or_else(|| {
                Error::BadRequest("a position, TTL, owner or condition must follow the write that it is for".into())
            })?);
            Ok(writes)
        });
        self
    }

    /// Writes an object.
    pub fn put(self, name: impl IntoName, value: impl Into<Bytes>) -> Self {
        self.add(name, Step::Put(value.into()))
    }

    /// Writes an object that must not exist.
    pub fn create(self, name: impl IntoName, value: impl Into<Bytes>) -> Self {
        self.put(name, value).if_absent()
    }

    /// Writes an object that must be at `version`.
    pub fn put_if(self, name: impl IntoName, version: Version, value: impl Into<Bytes>) -> Self {
        self.put(name, value).if_version(version)
    }

    /// Deletes an object, if it exists.
    pub fn delete(self, name: impl IntoName) -> Self {
        self.add(name, Step::Delete)
    }

    /// Deletes an object that must be at `version`.
    pub fn delete_if(self, name: impl IntoName, version: Version) -> Self {
        self.delete(name).if_version(version)
    }

    /// Requires that an object exists, or with a condition after it, that the condition holds. It changes nothing.
    pub fn check(self, name: impl IntoName) -> Self {
        self.add(name, Step::Check)
    }

    /// Requires that the object is at this version, which may be that of its deletion.
    pub fn if_version(self, version: Version) -> Self {
        self.amend(false, |write| write.condition = Some(Condition::IfVersion(version.into())))
    }

    /// Requires that the object does not exist.
    pub fn if_absent(self) -> Self {
        self.amend(false, |write| write.condition = Some(Condition::IfAbsent(wire::Empty {})))
    }

    /// Places the object.
    pub fn at(self, x: f64, y: f64) -> Self {
        self.amend(true, |write| write.attributes.position = Some(Position::new(x, y)))
    }

    /// Makes the object expire.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.amend(true, |write| write.attributes.ttl = Some(ttl))
    }

    /// Gives the object metadata.
    pub fn metadata(self, metadata: impl Into<Bytes>) -> Self {
        self.amend(true, |write| write.attributes.metadata = metadata.into())
    }

    /// Gives the object to a player; an empty name frees it.
    pub fn owner(self, player: impl Into<String>) -> Self {
        self.amend(true, |write| write.attributes.owner = Some(player.into()))
    }

    /// Names the transaction, in up to 128 bytes. For an hour, the same player's repeat under the same
    /// id gets the first result and changes nothing. That settles an [`Error::OutcomeUnknown`].
    pub fn id(self, id: impl Into<Bytes>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Sets the deadline.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: bounded(timeout), ..self }
    }

    /// Queues it in the node's folder if it cannot be made now, as [`Put::offline`](crate::Put::offline) does a write.
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    /// Has the directory take it for a repeat of these writes, though its lifetimes and conditions have changed since.
    pub(crate) fn standing_for(self, writes: &[wire::Write]) -> Result<Self> {
        Ok(Self { digest: Some(digest(&self.node.transaction_of(writes).writes?)), ..self })
    }

    /// Its node, and its writes with their values in the clear.
    pub(crate) fn into_plan(self) -> Result<(Node, Vec<wire::Write>)> {
        let writes = self.writes?;
        check_size(&writes)?;
        writes.iter().try_for_each(|write| self.node.peer().calls.access.check_attributes(&write.attributes))?;
        Ok((self.node, writes.iter().map(Write::in_the_clear).collect()))
    }

    /// Sends the transaction to the directory. If a condition fails, the error is [`Error::Conflict`].
    pub async fn commit(self) -> Result<Committed> {
        let (node, writes) = (&self.node, self.writes?);
        check(node, &writes, self.offline)?;
        let _permit = node.admit()?;
        if self.offline {
            let plan = writes.iter().map(Write::in_the_clear).collect();
            return Box::pin(node.offline()?.submit(node, plan, wire::Tiers::Both, self.id, self.timeout))
                .await
                .map(|(committed, _)| committed);
        }
        let mut transaction = wire::Transaction {
            digest: self.digest.or_else(|| self.id.as_ref().map(|_| digest(&writes))).unwrap_or(0),
            id: self.id.unwrap_or_else(fresh_id),
            ..Default::default()
        };
        let mut values = Vec::with_capacity(writes.len());
        for write in &writes {
            values.push(match &write.step {
                Step::Put(value) => Some(
                    node.step(
                        false,
                        None,
                        Box::pin(node.peer().large.values.prepare(&write.name, value.clone(), self.timeout)),
                    )
                    .await?,
                ),
                Step::Delete | Step::Check => None,
            });
        }
        for (write, value) in writes.iter().zip(&values) {
            let action = match (value, &write.step) {
                (Some(value), _) => Action::Put(value.to_wire(&write.attributes)?),
                (None, Step::Delete) => Action::Delete(wire::Empty {}),
                (None, _) => Action::Check(wire::Empty {}),
            };
            transaction.writes.push(wire::Write {
                name: write.name.key(),
                action: Some(action),
                condition: write.condition,
            });
        }
        let value = |name: &Name| match &writes.iter().find(|write| write.name == *name)?.step {
            Step::Put(value) => Some(value.clone()),
            Step::Delete | Step::Check => None,
        };
        node.send("transaction", transaction, Instant::now(), Instant::now() + self.timeout, value).await
    }
}

fn check_size(writes: &[Write]) -> Result<()> {
    let inline = |write: &Write| {
        if let Step::Put(value) = &write.step {
            Some(value.len()).filter(|size| *size <= limits::INLINE_BYTES)
        } else {
            None
        }
    };
    amphora_proto::limits::check_transaction(writes.len(), writes.iter().filter_map(inline).sum())
}

/// Refuses, before anything is sent, what the directory would.
fn check(node: &Node, writes: &[Write], offline: bool) -> Result<()> {
    check_size(writes)?;
    for write in writes {
        let guarded = match write.step {
            Step::Check => node.peer().session.world().rules().policy(&write.name).guarded,
            _ => node.check_write(&write.name, &write.attributes, offline)?,
        };
        if !guarded {
            return Err(Error::not_guarded(&write.name));
        }
    }
    Ok(())
}

/// Of the writes as the game gave them, since encryption makes their content differ each time.
fn digest(writes: &[Write]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for Write { name, step, condition, attributes } in writes {
        let action = match step {
            Step::Put(value) => Action::Put(wire::Value {
                content: blake3::hash(value).as_bytes().to_vec().into(),
                ..attributes.to_wire()
            }),
            Step::Delete => Action::Delete(wire::Empty {}),
            Step::Check => Action::Check(wire::Empty {}),
        };
        hasher.update(
            &wire::Write { name: name.key(), action: Some(action), condition: *condition }
                .encode_length_delimited_to_vec(),
        );
    }
    hasher.finalize().as_bytes().first_chunk().copied().map_or(0, u64::from_be_bytes)
}
