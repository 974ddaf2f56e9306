//! Whether a record is valid: its form, its sizes, its signature, and its writer's standing under the rules.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use prost::Message;

use crate::record::SignedHeader;
use crate::{
    Certificate, Error, FORMAT, Name, NameKey, NodeId, Purpose, ReadKey, Record, Refusals, Result, VersionParts, World,
    WorldTime, batch, limits, wire,
};

const ROOTS: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();
const CERTIFICATES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Why a record was not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// No honest node would send this: it is not what its writer signed.
    #[error("the record is forged: {0}")]
    Forged(&'static str),
    /// It is genuine, but its writer had no right to it.
    #[error(transparent)]
    Refused(Error),
    /// Its version is ahead of world time.
    #[error("the record's version is from the future")]
    Early,
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(error) => error,
            Rejection::Forged(_) => Error::Forbidden(rejection.to_string()),
            Rejection::Early => Error::Unavailable(rejection.to_string()),
        }
    }
}

/// Checks records, and remembers the signatures and certificates that it has checked.
pub struct Verifier {
    world: NodeId,
    /// Hashes of a signer, a root and a signature that go together.
    roots: Mutex<LruCache<[u8; 32], ()>>,
    certificates: Mutex<LruCache<[u8; 16], Arc<Certificate>>>,
}

impl Verifier {
    /// How far ahead of a holder's clock a version may be.
    pub const FUTURE: Duration = Duration::from_secs(5);

    /// A verifier for the world with this key.
    pub fn new(world: NodeId) -> Self {
        Self {
            world,
            roots: Mutex::new(LruCache::sparse(ROOTS)),
            certificates: Mutex::new(LruCache::sparse(CERTIFICATES)),
        }
    }

    /// Checks a record from the network: its signature, content, certificate and the rules.
    pub fn verify(&self, record: wire::Record, world: &World, now: WorldTime) -> Result<Record, Rejection> {
        let record = self.authenticate(record)?;
        check_sizes(&record).and_then(|()| world.permits(&record)).map_err(Rejection::Refused)?;
        if record.version().time() > now + Self::FUTURE {
            return Err(Rejection::Early);
        }
        Ok(record)
    }

    /// Checks only that a record is what its writer signed.
    pub fn authenticate(&self, record: wire::Record) -> Result<Record, Rejection> {
        let (signed, content) = self.parse(record)?;
        let (key, root, seen) = self.claim(&signed)?;
        if self.roots.lock().get(&seen).is_none() {
            if !key.signed(Purpose::Records, &batch::signed_text(self.world, &root), &signed.wire.signature) {
                return Err(Rejection::Forged("its signature is wrong, or is for another world"));
            }
            self.roots.lock().put(seen, ());
        }
        if content.as_ref().is_some_and(|content| blake3::hash(content).as_bytes()[..] != signed.header.hash) {
            return Err(Rejection::Forged("its content does not match its hash"));
        }
        Ok(Record::new(signed, content))
    }

    /// Remembers a signature that this node has just made, which saves checking it.
    pub fn vouch(&self, record: &Record) {
        if let Ok((_, _, seen)) = self.claim(&record.signed) {
            self.roots.lock().put(seen, ());
        }
    }

    /// The key that a record says has signed, the root that it signed, and how the two are remembered.
    fn claim(&self, signed: &SignedHeader) -> Result<(NodeId, [u8; 32], [u8; 32]), Rejection> {
        let (siblings, rest) = signed.wire.path.as_chunks::<32>();
        if siblings.len() > batch::DEPTH || !rest.is_empty() {
            return Err(Rejection::Forged("its path is malformed"));
        }
        let root = siblings.iter().fold(*signed.leaf(), |hash, sibling| batch::parent(&hash, sibling));
        let key = signed.signer.as_ref().map_or(self.world, |signer| signer.key);
        Ok((
            key,
            root,
            *blake3::Hasher::new().update(&key.0).update(&root).update(&signed.wire.signature).finalize().as_bytes(),
        ))
    }

    /// Reads back a record that this node verified before it stored it under a checksum.
    pub fn recall(&self, record: wire::Record) -> Result<Record, Rejection> {
        self.parse(record).map(|(signed, content)| Record::new(signed, content))
    }

    fn parse(&self, mut wire: wire::Record) -> Result<(SignedHeader, Option<bytes::Bytes>), Rejection> {
        if wire.header.len() > 4 * limits::NAME_BYTES {
            return Err(Rejection::Forged("its header is too long"));
        }
        let header =
            wire::Header::decode(wire.header.clone()).map_err(|_| Rejection::Forged("its header is malformed"))?;
        if header.format != FORMAT {
            return Err(Rejection::Refused(Error::newer("a record", header.format, FORMAT)));
        }
        let name = Name::from_key(header.name.clone()).map_err(|_| Rejection::Forged("its name is malformed"))?;
        let signer = (!header.certificate.is_empty())
            .then(|| self.certificate(&header.certificate, &wire.certificate))
            .transpose()?;
        // What was checked is what is passed on, whatever came in its place.
        wire.certificate = signer.as_ref().map(|signer| signer.encoded.clone()).unwrap_or_default();
        let content = wire.content.take();
        Ok((SignedHeader { leaf: Default::default(), wire, header, name, signer }, content))
    }

    fn certificate(&self, id: &[u8], encoded: &[u8]) -> Result<Arc<Certificate>, Rejection> {
        let wrong = Rejection::Forged("its certificate is wrong, or is for another world");
        let id = <[u8; 16]>::try_from(id).map_err(|_| wrong.clone())?;
        if let Some(known) = self.certificates.lock().get(&id) {
            return Ok(known.clone());
        }
        let certificate = Arc::new(Certificate::verify(self.world, encoded).ok().filter(|c| c.id == id).ok_or(wrong)?);
        self.certificates.lock().put(id, certificate.clone());
        Ok(certificate)
    }
}

fn check_sizes(record: &Record) -> Result<()> {
    let header = record.header();
    let segment = record.name().upload_parts().is_some();
    let limit = if segment { limits::SEGMENT_BYTES } else { limits::INLINE_BYTES };
    if record.content().is_some_and(|content| content.len() > limit + ReadKey::OVERHEAD) {
        return Err(Error::TooLarge(format!("a record's content is past the limit of {limit} bytes")));
    }
    if header.metadata.len() > limits::METADATA_BYTES || header.size > limits::VALUE_BYTES {
        return Err(Error::TooLarge("a record's metadata or size is past its limit".into()));
    }
    Ok(())
}
