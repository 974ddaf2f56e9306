//! Writes that are yet to be made, as an offer or the queue shows them.

use std::time::Duration;

use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{Name, NameKey, Position, Result, Version, wire};
use bytes::Bytes;

/// What a write does to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteKind {
    /// Gives it a value.
    Put,
    /// Deletes it.
    Delete,
    /// Only requires its condition.
    Check,
}

/// One write of an offer, or one that waits in the queue.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlannedWrite {
    /// The object.
    pub name: Name,
    /// What is done to it.
    pub kind: WriteKind,
    /// The new value, unless it is over 16 KiB or is another player's secret.
    pub value: Option<Bytes>,
    /// Its length.
    pub size: u64,
    /// The version that the object must have.
    pub if_version: Option<Version>,
    /// Whether it must not exist.
    pub if_absent: bool,
    /// Its new owner; empty for none. Without this, it keeps its owner.
    pub owner: Option<String>,
    /// Its position.
    pub position: Option<Position>,
    /// How long it will live.
    pub ttl: Option<Duration>,
    /// Its metadata.
    pub metadata: Bytes,
}

pub(crate) fn value_of(write: &wire::Write) -> Option<&wire::Value> {
    if let Some(Action::Put(value)) = &write.action { Some(value) } else { None }
}

pub(crate) fn changes(write: &wire::Write) -> bool {
    !matches!(write.action, Some(Action::Check(_)))
}

pub(crate) fn name_of(write: &wire::Write) -> Result<Name> {
    Ok(Name::from_key(write.name.clone())?.detached())
}

impl PlannedWrite {
    /// `open` gives a value in the clear, if this node may read it.
    pub(crate) fn of(
        write: &wire::Write,
        open: impl FnOnce(&Name, &wire::Value) -> Result<Option<Bytes>>,
    ) -> Result<Self> {
        let (name, put) = (name_of(write)?, value_of(write));
        let attributes = put.map(amphora_peer::Attributes::of).unwrap_or_default();
        Ok(Self {
            kind: match put {
                Some(_) => WriteKind::Put,
                None if changes(write) => WriteKind::Delete,
                None => WriteKind::Check,
            },
            value: put.map(|value| open(&name, value)).transpose()?.flatten(),
            size: put.map_or(0, |value| value.size),
            if_version: if let Some(Condition::IfVersion(version)) = write.condition {
                Some(version.into())
            } else {
                None
            },
            if_absent: matches!(write.condition, Some(Condition::IfAbsent(_))),
            owner: attributes.owner,
            position: attributes.position,
            ttl: attributes.ttl,
            metadata: attributes.metadata,
            name,
        })
    }
}
