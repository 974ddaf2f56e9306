//! One signed version of an object.

use std::fmt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use prost::Message;

use crate::wire::{self, Tiers};
use crate::{Certificate, Error, Name, Position, Refusals, Result, Version, WorldTime, batch};

/// The format number in the headers that this release writes.
pub const FORMAT: u32 = 1;

/// Orders the records of one name. The fingerprint settles it when a dishonest writer signs two
/// headers with one version, so that holders still agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// The version.
    pub version: Version,
    /// Eight bytes of the header's hash.
    pub fingerprint: u64,
}

impl From<&wire::Stub> for Rank {
    fn from(stub: &wire::Stub) -> Self {
        Self { version: stub.version.unwrap_or_default().into(), fingerprint: stub.fingerprint }
    }
}

/// One signed version of an object, known to be genuine: only a [`Signer`](crate::Signer) or a
/// [`Verifier`](crate::Verifier) makes one. Cheap to clone.
#[derive(Clone)]
pub struct Record {
    pub(crate) signed: Arc<SignedHeader>,
    content: Option<Bytes>,
}

pub(crate) struct SignedHeader {
    /// Without content.
    pub(crate) wire: wire::Record,
    pub(crate) header: wire::Header,
    pub(crate) name: Name,
    /// A read of a stored record does not need it.
    pub(crate) leaf: OnceLock<[u8; 32]>,
    pub(crate) signer: Option<Arc<Certificate>>,
}

impl SignedHeader {
    /// The header's hash.
    pub(crate) fn leaf(&self) -> &[u8; 32] {
        self.leaf.get_or_init(|| batch::leaf(&self.wire.header))
    }
}

impl Record {
    pub(crate) fn new(signed: SignedHeader, content: Option<Bytes>) -> Self {
        Self { signed: Arc::new(signed), content }
    }

    /// The header's fields.
    pub fn header(&self) -> &wire::Header {
        &self.signed.header
    }

    /// The object's name.
    pub fn name(&self) -> &Name {
        &self.signed.name
    }

    /// The version.
    pub fn version(&self) -> Version {
        self.header().version.unwrap_or_default().into()
    }

    /// Where this record stands among those of its name.
    pub fn rank(&self) -> Rank {
        let fingerprint = self.signed.leaf()[..8].iter().fold(0, |n, b| n << 8 | u64::from(*b));
        Rank { version: self.version(), fingerprint }
    }

    /// The object's position.
    pub fn position(&self) -> Option<Position> {
        self.header().position.map(Into::into)
    }

    /// When the object stops being live. A deletion never was.
    pub fn ends(&self) -> WorldTime {
        if self.header().deleted { WorldTime(1) } else { WorldTime::end(self.header().expires) }
    }

    /// Whether the object is neither deleted nor expired.
    pub fn is_live(&self, now: WorldTime) -> bool {
        now < self.ends()
    }

    /// The tiers that the record is for.
    pub fn tiers(&self) -> Tiers {
        self.header().tiers()
    }

    /// The writer's certificate; none if the directory signed.
    pub fn signer(&self) -> Option<&Certificate> {
        self.signed.signer.as_deref()
    }

    /// The player who wrote this version.
    pub fn writer(&self) -> &str {
        self.signer().map_or(&self.header().writer, |signer| &signer.player)
    }

    /// The content as stored, unless this is the header alone.
    pub fn content(&self) -> Option<&Bytes> {
        self.content.as_ref()
    }

    /// The same record without its content.
    pub fn header_only(&self) -> Self {
        Self { signed: self.signed.clone(), content: None }
    }

    /// The manifest of a segmented value.
    pub fn manifest(&self) -> Result<Option<wire::Manifest>> {
        let decode = || self.content.clone().and_then(|content| wire::Manifest::decode(content).ok());
        self.header()
            .segmented
            .then(|| decode().ok_or_else(|| Error::malformed("a large value's manifest")))
            .transpose()
    }

    /// The record for the wire or a store.
    pub fn to_wire(&self) -> wire::Record {
        wire::Record { content: self.content.clone(), ..self.signed.wire.clone() }
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name(), self.version())
    }
}
