//! Making Data that the node's key signs, and that key's certificate.

use std::time::Duration;

use amphora::{Bytes, Node, hooks};

use super::tlv::{encode, encode_integer, kind};
use super::trust::{ED25519, ED25519_KEY};

/// The types of content.
pub(super) const BLOB: u64 = 0;
const KEY: u64 = 2;
const NACK: u64 = 3;
/// For what may be otherwise at the next asking. With none at all, it would not do for `MustBeFresh`.
pub(super) const MOMENT: Duration = Duration::from_millis(10);
const CERTIFICATE: Duration = Duration::from_secs(3600);

/// Data that has yet to be signed.
pub(super) struct Draft {
    pub(super) name: Vec<u8>,
    pub(super) content_type: u64,
    pub(super) freshness: Duration,
    /// The number of the last segment, if it is one.
    pub(super) last: Option<u64>,
    pub(super) content: Bytes,
}

impl Draft {
    /// An answer that holds only for the moment.
    pub(super) fn passing(name: &[u8], content: impl Into<Bytes>) -> Self {
        Self { name: name.to_vec(), content_type: BLOB, freshness: MOMENT, last: None, content: content.into() }
    }

    /// The application's kind of Nack, which says why as `code: cause`.
    pub(super) fn nack(name: &[u8], code: &str, cause: &str) -> Self {
        Self { content_type: NACK, ..Self::passing(name, format!("{code}: {cause}")) }
    }
}

pub(super) struct Signer {
    node: Node,
    /// The certificate's name, which is also the key locator.
    pub(super) locator: Vec<u8>,
}

impl Signer {
    /// The key is named under `identity`.
    pub(super) fn new(node: Node, identity: &[u8]) -> Self {
        let parts = [&b"KEY"[..], &hooks::public_key(&node)[..8], b"self"].map(|part| encode(kind::GENERIC, &[part]));
        Self { locator: [identity, &parts.concat(), &encode_integer(kind::VERSION, 1)].concat(), node }
    }

    /// Ed25519 gives one draft the same bytes each time.
    pub(super) fn sign(&self, draft: &Draft) -> Vec<u8> {
        self.sign_with(draft, &[])
    }

    fn sign_with(&self, draft: &Draft, validity: &[u8]) -> Vec<u8> {
        let meta = [
            (draft.content_type != BLOB).then(|| encode_integer(kind::CONTENT_TYPE, draft.content_type)),
            Some(encode_integer(kind::FRESHNESS, draft.freshness.as_millis() as u64)),
            draft.last.map(|last| encode(kind::FINAL_BLOCK, &[&encode_integer(kind::SEGMENT, last)])),
        ];
        let locator = encode(kind::KEY_LOCATOR, &[&encode(kind::NAME, &[&self.locator])]);
        let covered = [
            encode(kind::NAME, &[&draft.name]),
            encode(kind::META_INFO, &[&meta.map(Option::unwrap_or_default).concat()]),
            encode(kind::CONTENT, &[&draft.content]),
            encode(kind::SIGNATURE_INFO, &[&encode_integer(kind::SIGNATURE_TYPE, ED25519), &locator, validity]),
        ]
        .concat();
        encode(kind::DATA, &[&covered, &encode(kind::SIGNATURE_VALUE, &[&hooks::sign_packet(&self.node, &covered)])])
    }

    /// It is self-signed, and lasts as long as the key.
    pub(super) fn certificate(&self) -> Vec<u8> {
        let key = [ED25519_KEY, &hooks::public_key(&self.node)].concat();
        let draft = Draft { content_type: KEY, freshness: CERTIFICATE, ..Draft::passing(&self.locator, key) };
        let (from, until) =
            (encode(kind::NOT_BEFORE, &[b"19700101T000000"]), encode(kind::NOT_AFTER, &[b"99991231T235959"]));
        self.sign_with(&draft, &encode(kind::VALIDITY, &[&from, &until]))
    }
}
