//! What the rules let this node write and read, and the keys of private values.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::wire::Tiers;
use amphora_proto::{Error, Name, ReadKey, Record, Refusals, Result, limits};
use bytes::Bytes;
use derive_new::new;

use super::prepared::{Attributes, Prepared};

/// Applies the rules before a call leaves the node, and encrypts and decrypts.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Access {
    session: Arc<Session>,
}

impl Access {
    /// Refuses a write that the holders or the directory would. Returns whether the name is guarded.
    pub fn check_write(&self, name: &Name, attributes: &Attributes) -> Result<bool> {
        self.session.check_standing()?;
        self.check_later_write(name, attributes)
    }

    /// The same for a write that can wait for a fresh ticket.
    pub fn check_later_write(&self, name: &Name, attributes: &Attributes) -> Result<bool> {
        let (world, own) = (self.session.world(), self.session.certificate());
        let policy = world.rules().policy(name);
        self.session.check_dismissal()?;
        policy.check_writer(name, &own.player, own.role)?;
        self.check_attributes(attributes)?;
        match policy.guarded {
            false if attributes.owner.is_some() => Err(Error::not_guarded(name)),
            true if attributes.tiers != Tiers::Both => {
                Err(Error::BadRequest(format!("{name} is guarded, so it cannot be written to one tier alone")))
            }
            guarded => Ok(guarded),
        }
    }

    /// Refuses attributes that no object may have.
    pub fn check_attributes(&self, attributes: &Attributes) -> Result<()> {
        attributes.position.map(|position| self.session.world().settings.bounds.check(position)).transpose()?;
        if attributes.ttl.is_some_and(|ttl| ttl.as_micros() == 0) {
            return Err(Error::BadRequest(
                "a TTL must be above zero; leave it out for an object that does not expire".into(),
            ));
        }
        if attributes.metadata.len() > limits::METADATA_BYTES {
            return Err(Error::TooLarge(format!("the metadata is past the limit of {} bytes", limits::METADATA_BYTES)));
        }
        Ok(())
    }

    /// Refuses a name whose value this player may not read, whether or not it exists.
    pub fn check_read(&self, name: &Name) -> Result<()> {
        self.session.check_standing()?;
        self.key_for(name).map(drop)
    }

    /// The key of a name whose values are encrypted.
    pub fn key_for(&self, name: &Name) -> Result<Option<ReadKey>> {
        let world = self.session.world();
        let Some(reader) = world.rules().policy(name).reader else { return Ok(None) };
        let (own, key) = self.session.certificate_and_key();
        match own.role.is_studio() {
            true => Ok(Some(world.read_key(&key, reader))),
            false if own.player.as_bytes() == reader => Ok(Some(key)),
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

    /// Prepares a value that is small enough to travel in its record.
    pub fn prepare_inline(&self, name: &Name, value: Bytes) -> Result<Prepared> {
        let (key, size) = (self.key_for(name)?, value.len() as u64);
        let content = match &key {
            Some(key) => key.encrypt(name, &value)?,
            None => value,
        };
        Ok(Prepared { content, size, key_id: key.map_or(0, |key| key.id()), lease: None })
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
