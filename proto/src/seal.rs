//! Encryption of values under `read = "player"`.

use bytes::Bytes;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};

use crate::{Error, Keypair, Name, NameKey, Result};

const NONCE: usize = 24;

/// A key to private values: one player's, or the studio's, from which every player's derives.
#[derive(Clone)]
pub struct ReadKey(pub [u8; 32]);

impl ReadKey {
    /// The bytes that encryption adds: a nonce and a tag.
    pub const OVERHEAD: usize = NONCE + 16;

    /// The studio's key in the world with this key.
    pub fn studio(world: &Keypair) -> Self {
        Self(world.derive("amphora 1 read key"))
    }

    /// A player's key, given the studio's.
    pub fn for_player(&self, player: &[u8]) -> Self {
        Self(*blake3::keyed_hash(&self.0, player).as_bytes())
    }

    /// What a header calls this key. Never 0.
    pub fn id(&self) -> u64 {
        blake3::derive_key("amphora 1 key id", &self.0)[..8].iter().fold(0, |n, b| n << 8 | u64::from(*b)) | 1
    }

    /// Encrypts a value, bound to its name.
    pub fn encrypt(&self, name: &Name, value: &[u8]) -> Result<Bytes> {
        let nonce: [u8; NONCE] = rand::random();
        let sealed = XChaCha20Poly1305::new(&self.0.into())
            .encrypt(&XNonce::from(nonce), Payload { msg: value, aad: name.as_key() });
        Ok([&nonce[..], &sealed.map_err(|_| Error::TooLarge("the value is too long to encrypt".into()))?]
            .concat()
            .into())
    }

    /// The inverse of [`ReadKey::encrypt`].
    pub fn decrypt(&self, name: &Name, stored: &[u8]) -> Result<Bytes> {
        let open = |(nonce, msg): (&[u8; NONCE], _)| {
            XChaCha20Poly1305::new(&self.0.into())
                .decrypt(&XNonce::from(*nonce), Payload { msg, aad: name.as_key() })
                .ok()
        };
        let value = stored.split_first_chunk().and_then(open);
        value.map(Into::into).ok_or_else(|| Error::Forbidden(format!("{name} was not encrypted with its player's key")))
    }
}
