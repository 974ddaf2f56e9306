use std::fmt;

use bytes::Bytes;
use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use prost::Message;

use crate::{Error, Refusals, Result, wire};

/// Addresses that are kept for one node.
const ADDRESSES: usize = 8;
const ADDRESS_BYTES: usize = 300;

/// An Ed25519 public key. It identifies a node or, as the trust anchor, a world.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub [u8; 32]);

/// What a signature is for. It is signed too, so that one kind never passes for another.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// The Merkle root of a batch of record headers.
    Records,
    /// A certificate.
    Certificate,
    /// The directory's account of the world.
    World,
    /// One sheet of the map.
    Sheet,
    /// An operator's leave for a node to take a role.
    Warrant,
    /// A player's consent to be appointed a super-peer.
    Candidacy,
    /// Writes that one player lets another commit.
    Offer,
    /// An NDN packet, less its first byte. That is the type of a name, which serves as the tag.
    Packet,
}

impl Purpose {
    fn message(self, body: &[u8]) -> Vec<u8> {
        let tag: &[u8] = match self {
            Self::Records => b"amphora 1 records\0",
            Self::Certificate => b"amphora 1 certificate\0",
            Self::World => b"amphora 1 world\0",
            Self::Packet => b"\x07",
            Self::Sheet => b"amphora 1 sheet\0",
            Self::Warrant => b"amphora 1 warrant\0",
            Self::Candidacy => b"amphora 1 candidacy\0",
            Self::Offer => b"amphora 1 offer\0",
        };
        [tag, body].concat()
    }
}

impl NodeId {
    /// Reads a key from the wire.
    pub fn from_slice(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self).map_err(|_| Error::malformed("a key is not 32 bytes"))
    }

    /// The key, for the wire.
    pub fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }

    /// The first eight bytes, which stand for the writer in a version.
    pub fn short(self) -> u64 {
        self.0[..8].iter().fold(0, |n, b| n << 8 | u64::from(*b))
    }

    /// The id of an upload by this node. Its segments carry `nonce` as their metadata, so no other
    /// node can write under the id.
    pub fn upload_id(self, nonce: &[u8]) -> u64 {
        Self(*blake3::keyed_hash(&self.0, nonce).as_bytes()).short()
    }

    /// Whether this key made `signature`.
    pub fn signed(self, purpose: Purpose, body: &[u8], signature: &[u8]) -> bool {
        let (Ok(key), Ok(signature)) = (VerifyingKey::from_bytes(&self.0), Signature::from_slice(signature)) else {
            return false;
        };
        key.verify_strict(&purpose.message(body), &signature).is_ok()
    }

    /// Decodes what [`Keypair::seal`] made, if this key made it.
    pub(crate) fn open<M: Message + Default>(self, purpose: Purpose, sealed: &Bytes) -> Option<M> {
        let signed = wire::Signed::decode(sealed.clone()).ok()?;
        self.signed(purpose, &signed.body, &signed.signature).then(|| M::decode(signed.body).ok())?
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.short())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The secret key of a node or a world.
#[derive(Clone)]
pub struct Keypair(SigningKey);

impl Keypair {
    /// A fresh key.
    pub fn generate() -> Self {
        Self::from_secret(rand::random())
    }

    /// The key with this secret.
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&secret))
    }

    /// The secret.
    pub fn secret(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// The public half.
    pub fn id(&self) -> NodeId {
        NodeId(self.0.verifying_key().to_bytes())
    }

    /// Signs `body`.
    pub fn sign(&self, purpose: Purpose, body: &[u8]) -> Bytes {
        Bytes::copy_from_slice(&self.0.sign(&purpose.message(body)).to_bytes())
    }

    /// Encodes a message together with its signature.
    pub(crate) fn seal(&self, purpose: Purpose, message: &impl Message) -> Bytes {
        let body = Bytes::from(message.encode_to_vec());
        wire::Signed { signature: self.sign(purpose, &body), body }.encode_to_vec().into()
    }

    /// A secret for another use, which tells nothing of this one.
    pub fn derive(&self, context: &'static str) -> [u8; 32] {
        blake3::derive_key(context, &self.secret())
    }
}

/// A node and where to dial it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    /// The node.
    pub id: NodeId,
    /// Each is `host:port`.
    pub addresses: Vec<String>,
}

impl Contact {
    /// A contact from addresses that another node gave, less any beyond the bounds.
    pub fn bounded(id: NodeId, addresses: &[String]) -> Self {
        let plausible =
            |address: &&String| address.len() <= ADDRESS_BYTES && address.bytes().all(|b| b.is_ascii_graphic());
        Self { id, addresses: addresses.iter().filter(plausible).take(ADDRESSES).cloned().collect() }
    }
}

impl TryFrom<&wire::Contact> for Contact {
    type Error = Error;

    fn try_from(contact: &wire::Contact) -> Result<Self> {
        Ok(Self::bounded(NodeId::from_slice(&contact.id)?, &contact.addresses))
    }
}

impl From<&Contact> for wire::Contact {
    fn from(contact: &Contact) -> Self {
        Self { id: contact.id.to_bytes(), addresses: contact.addresses.clone() }
    }
}
