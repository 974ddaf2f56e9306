//! One signature for many records, over the root of a Merkle tree of their headers.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;

use crate::record::SignedHeader;
use crate::{Certificate, FORMAT, Keypair, Name, NameKey, NodeId, Purpose, Record, wire};

const LEAF: u8 = 0;
const INNER: u8 = 1;
/// The most hashes in a path.
pub(crate) const DEPTH: usize = 8;

pub(crate) fn leaf(header: &[u8]) -> [u8; 32] {
    *blake3::Hasher::new().update(&[LEAF]).update(header).finalize().as_bytes()
}

/// The children are hashed in sorted order, so a path need not say which side each is on.
pub(crate) fn parent(a: &[u8; 32], b: &[u8; 32]) -> [u8; 32] {
    let mut input = [INNER; 65];
    input[1..33].copy_from_slice(a.min(b));
    input[33..].copy_from_slice(a.max(b));
    *blake3::hash(&input).as_bytes()
}

/// What is signed: the world's id keeps a record from being replayed in another world.
pub(crate) fn signed_text(world: NodeId, root: &[u8; 32]) -> Vec<u8> {
    [&world.0[..], root].concat()
}

/// A record that is yet to be signed.
#[derive(Clone)]
pub struct Draft {
    /// The object's name.
    pub name: Name,
    /// The header. The signer fills in its format, name and certificate.
    pub header: wire::Header,
    /// The content; none for a deletion.
    pub content: Option<Bytes>,
}

impl Draft {
    /// A draft with this content and its hash, or a deletion.
    pub fn new(name: Name, mut header: wire::Header, content: Option<Bytes>) -> Self {
        header.deleted = content.is_none();
        header.hash = content
            .as_ref()
            .map(|content| Bytes::copy_from_slice(blake3::hash(content).as_bytes()))
            .unwrap_or_default();
        Self { name, header, content }
    }
}

/// Signs records, as a node or as the world.
#[derive(Clone)]
pub struct Signer {
    world: NodeId,
    key: Keypair,
    certificate: Option<Arc<Certificate>>,
}

impl Signer {
    /// Signs as the node that `certificate` names.
    pub fn node(world: NodeId, key: Keypair, certificate: Arc<Certificate>) -> Self {
        Self { world, key, certificate: Some(certificate) }
    }

    /// Countersigns guarded records.
    pub fn world(key: Keypair) -> Self {
        Self { world: key.id(), key, certificate: None }
    }

    /// Signs the drafts, with as few signatures as the depth of a path allows.
    pub fn sign(&self, drafts: Vec<Draft>) -> Vec<Record> {
        let mut records = Vec::with_capacity(drafts.len());
        let mut drafts = drafts.into_iter().peekable();
        while drafts.peek().is_some() {
            self.sign_tree(drafts.by_ref().take(1 << DEPTH), &mut records);
        }
        records
    }

    fn sign_tree(&self, drafts: impl Iterator<Item = Draft>, records: &mut Vec<Record>) {
        let (id, certificate) =
            self.certificate.as_ref().map(|c| (Bytes::copy_from_slice(&c.id), c.encoded.clone())).unwrap_or_default();
        let encode = |mut draft: Draft| {
            (draft.header.format, draft.header.name, draft.header.certificate) = (FORMAT, draft.name.key(), id.clone());
            (Bytes::from(draft.header.encode_to_vec()), draft)
        };
        let drafts: Vec<_> = drafts.map(encode).collect();
        let mut levels = vec![drafts.iter().map(|(header, _)| leaf(header)).collect::<Vec<_>>()];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            levels.push(
                level.chunks(2).map(|pair| pair.get(1).map_or(pair[0], |right| parent(&pair[0], right))).collect(),
            );
        }
        let signature = self.key.sign(Purpose::Records, &signed_text(self.world, &levels[levels.len() - 1][0]));
        for (index, (header, draft)) in drafts.into_iter().enumerate() {
            let mut path = Vec::with_capacity(32 * (levels.len() - 1));
            for sibling in levels.iter().enumerate().filter_map(|(depth, level)| level.get((index >> depth) ^ 1)) {
                path.extend_from_slice(sibling);
            }
            let wire = wire::Record {
                header,
                signature: signature.clone(),
                path: path.into(),
                certificate: certificate.clone(),
                content: None,
            };
            let signed = SignedHeader {
                wire,
                header: draft.header,
                name: draft.name,
                leaf: levels[0][index].into(),
                signer: self.certificate.clone(),
            };
            records.push(Record::new(signed, draft.content));
        }
    }
}
