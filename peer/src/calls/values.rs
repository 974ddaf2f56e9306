//! From the values that a game gives to the content of records, and back: the rules, encryption
//! and segments.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::Tiers;
use amphora_proto::{Error, Name, Position, ReadKey, Record, Result, limits, wire};
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::large::Lease;
use crate::{Peer, Prepared};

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

impl Attributes {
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

impl Peer {
    /// Refuses a write that the holders or the directory would. Returns whether the name is guarded.
    pub fn check_write(&self, name: &Name, attributes: &Attributes) -> Result<bool> {
        let (world, own) = (self.session.world(), self.session.certificate());
        let policy = world.rules().policy(name);
        world.check_standing(&own, amphora_proto::WorldTime::NEVER)?;
        policy.check_writer(name, &own.player, own.role)?;
        attributes.position.map(|position| world.settings.bounds.check(position)).transpose()?;
        if attributes.ttl.is_some_and(|ttl| ttl.as_micros() == 0) {
            return Err(Error::BadRequest(
                "a TTL must be above zero; leave it out for an object that does not expire".into(),
            ));
        }
        if attributes.metadata.len() > limits::METADATA_BYTES {
            return Err(Error::TooLarge(format!("the metadata is past the limit of {} bytes", limits::METADATA_BYTES)));
        }
        match policy.guarded {
            false if attributes.owner.is_some() => Err(Error::not_guarded(name)),
            true if attributes.tiers != Tiers::Both => {
                Err(Error::BadRequest(format!("{name} is guarded, so it cannot be written to one tier alone")))
            }
            guarded => Ok(guarded),
        }
    }

    /// The key of a name whose values are encrypted.
    pub(crate) fn key_for(&self, name: &Name) -> Result<Option<ReadKey>> {
        let Some(reader) = self.session.world().rules().policy(name).reader else { return Ok(None) };
        let (own, key) = (self.session.certificate(), &self.session.read_key);
        match own.role.is_studio() {
            true => Ok(Some(key.for_player(reader))),
            false if own.player.as_bytes() == reader => Ok(Some(key.clone())),
            false => {
                Err(Error::Forbidden(format!("only player {:?} may read {name}", String::from_utf8_lossy(reader))))
            }
        }
    }

    /// The key that a record's value was encrypted with, if it was.
    pub(crate) fn key_of(&self, record: &Record) -> Result<Option<ReadKey>> {
        if record.header().key_id == 0 {
            return Ok(None);
        }
        let key = self.key_for(record.name())?.filter(|key| key.id() == record.header().key_id);
        key.map(Some).ok_or_else(|| {
            Error::Forbidden(format!("{} is encrypted with a key that this player does not have", record.name()))
        })
    }

    /// Prepares a value that is in memory.
    pub async fn prepare(self: &Arc<Self>, name: &Name, mut value: Bytes, patience: Duration) -> Result<Prepared> {
        if value.len() <= limits::INLINE_BYTES {
            return self.prepare_inline(name, value);
        }
        let size = value.len() as u64;
        let pieces = std::iter::from_fn(move || {
            (!value.is_empty()).then(|| Ok(value.split_to(value.len().min(limits::SEGMENT_BYTES))))
        });
        self.upload(name, self.key_for(name)?, Some(size), futures::stream::iter(pieces), patience).await
    }

    /// Prepares a value that is small enough to travel in its record.
    pub fn prepare_inline(&self, name: &Name, value: Bytes) -> Result<Prepared> {
        let (key, size) = (self.key_for(name)?, value.len() as u64);
        let content = match &key {
            Some(key) => key.encrypt(name, &value)?,
            None => value,
        };
        Ok(Prepared { content, size, key_id: key.map_or(0, |key| key.id()), lease: None })
    }

    /// Prepares a value that is read as it is sent. `size`, if given, must be its length.
    pub async fn prepare_stream(
        self: &Arc<Self>,
        name: &Name,
        mut reader: impl AsyncRead + Send + Unpin,
        size: Option<u64>,
        patience: Duration,
    ) -> Result<Prepared> {
        crate::large::check_size(size.unwrap_or(0))?;
        let first = read_piece(&mut reader, patience).await?;
        if first.len() < limits::SEGMENT_BYTES {
            crate::large::check_length(first.len() as u64, size)?;
            return self.prepare(name, first, patience).await;
        }
        let rest = futures::stream::try_unfold(reader, |mut reader| async move {
            Ok(Some(read_piece(&mut reader, patience).await?)
                .filter(|piece| !piece.is_empty())
                .map(|piece| (piece, reader)))
        });
        let pieces = futures::StreamExt::chain(futures::stream::iter([Ok(first)]), rest);
        self.upload(name, self.key_for(name)?, size, pieces, patience).await
    }

    /// Refuses a name whose value this player may not read, whether or not it exists.
    pub fn check_read(&self, name: &Name) -> Result<()> {
        self.session.world().check_standing(&self.session.certificate(), amphora_proto::WorldTime::NEVER)?;
        self.key_for(name).map(drop)
    }

    /// The value of a record that carries it; none if it is in segments.
    pub fn inline_value(&self, record: &Record) -> Result<Option<Bytes>> {
        let (key, Some(content)) = (self.key_of(record)?, record.content().filter(|_| !record.header().segmented))
        else {
            return Ok(None);
        };
        let value = key.map_or(Ok(content.clone()), |key| key.decrypt(record.name(), content))?;
        (value.len() as u64 == record.header().size)
            .then_some(Some(value))
            .ok_or_else(|| Error::Unavailable(format!("the writer of {} gave a wrong size", record.name())))
    }
}

/// Reads a whole segment's worth, or what is left.
async fn read_piece(reader: &mut (impl AsyncRead + Unpin), patience: Duration) -> Result<Bytes> {
    let mut piece = Vec::with_capacity(limits::SEGMENT_BYTES);
    while piece.len() < limits::SEGMENT_BYTES {
        let mut rest = (&mut *reader).take((limits::SEGMENT_BYTES - piece.len()) as u64);
        match tokio::time::timeout(patience, rest.read_buf(&mut piece)).await {
            Ok(Ok(0)) => break,
            Ok(Ok(_)) => {}
            Ok(Err(error)) => return Err(Error::BadRequest(format!("cannot read the value: {error}"))),
            Err(_) => return Err(Error::BadRequest(format!("the value's source gave nothing for {patience:.1?}"))),
        }
    }
    Ok(piece.into())
}
