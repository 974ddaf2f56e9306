//! A value and its attributes, as a write takes them.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Latest, Session};
use amphora_proto::wire::Tiers;
use amphora_proto::{Error, Position, Result, WorldTime, wire};
use bytes::Bytes;
use derive_new::new;
use tokio::sync::watch;

/// What a write says of an object, other than its value.
#[derive(Clone, Debug, Default)]
pub struct Attributes {
    /// Where it is.
    pub position: Option<Position>,
    /// How long it lives.
    pub ttl: Option<Duration>,
    /// A few bytes that lists show too. Never encrypted.
    pub metadata: Bytes,
    /// For a guarded object: none keeps its owner, and an empty name clears it.
    pub owner: Option<String>,
    /// The tiers that it is for.
    pub tiers: Tiers,
}

impl Attributes {
    /// Those of a transaction's value.
    pub fn of(value: &wire::Value) -> Self {
        Self {
            position: value.position.map(Into::into),
            ttl: (value.ttl != 0).then(|| Duration::from_micros(value.ttl)),
            metadata: Bytes::copy_from_slice(&value.metadata),
            owner: value.owner.clone(),
            tiers: Tiers::Both,
        }
    }

    /// A transaction's value with these attributes, in the clear and whole.
    pub fn around(&self, value: Bytes) -> wire::Value {
        wire::Value { size: value.len() as u64, content: value, ..self.to_wire() }
    }

    /// A transaction's value with these attributes, and no content yet.
    pub fn to_wire(&self) -> wire::Value {
        let ttl = self.ttl.map_or(0, |ttl| ttl.as_micros().try_into().unwrap_or(u64::MAX));
        wire::Value {
            ttl,
            position: self.position.map(Into::into),
            metadata: self.metadata.clone(),
            owner: self.owner.clone(),
            ..Default::default()
        }
    }
}

/// A value that is ready to be published: encrypted if need be, and its segments stored.
pub struct Prepared {
    pub(crate) content: Bytes,
    pub(crate) size: u64,
    pub(crate) key_id: u64,
    /// Keeps the segments from being collected.
    pub(crate) lease: Option<Lease>,
}

impl Prepared {
    /// Whether the value travels in its record.
    pub fn is_inline(&self) -> bool {
        self.lease.is_none()
    }

    /// The value as part of a transaction.
    pub fn to_wire(&self, attributes: &Attributes) -> Result<wire::Value> {
        self.lease.as_ref().map(Lease::check).transpose()?;
        Ok(wire::Value {
            content: self.content.clone(),
            size: self.size,
            key_id: self.key_id,
            segmented: self.lease.is_some(),
            ..attributes.to_wire()
        })
    }
}

/// Tells the holders, for as long as it exists, that an upload is still running.
///
/// Young segments are kept anyway, so a short upload never writes its lease.
#[derive(new)]
pub(crate) struct Lease {
    /// Until when the holders keep the segments. Dropping it ends the renewals.
    until: watch::Receiver<WorldTime>,
    session: Arc<Session>,
    /// Keeps the upload listed.
    _running: Arc<dyn Send + Sync>,
}

impl Lease {
    /// Refuses to publish segments that may have been collected.
    pub(crate) fn check(&self) -> Result<()> {
        let lapsed = || {
            Error::Unavailable(
                "the upload lost contact for longer than the world's upload_timeout; start it again".into(),
            )
        };
        (self.session.now() < self.until.latest()).then_some(()).ok_or_else(lapsed)
    }
}
