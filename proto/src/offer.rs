//! An offer as players pass it: signed by its maker, and as text.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use prost::Message;

use crate::wire::write::Action;
use crate::{Certificate, Error, Keypair, NodeId, Purpose, ReadKey, Result, limits, wire};

const LABEL: &str = "amphora-offer";
const FORMAT: u32 = 1;
const ID_BYTES: usize = 16;
/// More than the limits of a transaction allow.
const BYTES: usize = 3 * limits::TRANSACTION_BYTES / 2;

/// An offer whose signature has been checked.
#[derive(Clone, Debug)]
pub struct SignedOffer {
    /// Whose rights it lends.
    pub maker: Certificate,
    /// What for.
    pub terms: wire::OfferTerms,
    /// The offer as signed.
    pub encoded: Bytes,
}

fn bad(why: &str) -> Error {
    Error::BadRequest(format!("bad offer: {why}"))
}

fn damaged() -> Error {
    bad("it is cut short or has been changed; ask for it again, whole")
}

impl SignedOffer {
    /// Signs terms with the key of their certificate.
    pub fn sign(world: NodeId, key: &Keypair, terms: wire::OfferTerms) -> Result<Self> {
        let id = rand::random::<[u8; ID_BYTES]>().to_vec().into();
        Self::verify(world, key.seal(Purpose::Offer, &wire::OfferTerms { id, ..terms }))
    }

    /// Decodes an offer that a player of this world signed.
    pub fn verify(world: NodeId, encoded: Bytes) -> Result<Self> {
        if encoded.len() > BYTES {
            return Err(Error::TooLarge(format!("the offer is past the limit of {BYTES} bytes")));
        }
        let signed = wire::Signed::decode(encoded.clone()).map_err(|_| damaged())?;
        let terms = wire::OfferTerms::decode(signed.body.clone()).map_err(|_| damaged())?;
        let maker =
            Certificate::verify(world, &terms.certificate).map_err(|_| bad("it is damaged, or is of another world"))?;
        // What a reader is shown must be what would be written.
        let is_as_it_says = |write: &wire::Write| match &write.action {
            Some(Action::Put(value)) => {
                let overhead = if value.key_id == 0 { 0 } else { ReadKey::OVERHEAD as u64 };
                !value.segmented && value.size.checked_add(overhead) == Some(value.content.len() as u64)
            }
            other => other.is_some(),
        };
        let is_whole = terms.id.len() == ID_BYTES
            && terms.writes.iter().all(|write| write.condition.is_some() && is_as_it_says(write));
        let is_signed = maker.key.signed(Purpose::Offer, &signed.body, &signed.signature);
        (is_whole && is_signed).then_some(Self { maker, terms, encoded }).ok_or_else(damaged)
    }

    /// The same, from its text as it may have been pasted.
    pub fn parse(world: NodeId, text: &str) -> Result<Self> {
        let text = crate::invite::unpasted(text);
        let (label, body) = text.split_once('.').unwrap_or_default();
        match label.strip_prefix(LABEL).and_then(|format| format.parse().ok()) {
            Some(FORMAT) => Self::verify(world, URL_SAFE_NO_PAD.decode(body).map_err(|_| damaged())?.into()),
            Some(2..) => Err(bad("a later release of Amphora made it; upgrade to use it")),
            _ => Err(bad(&format!("it should start with \"{LABEL}{FORMAT}.\""))),
        }
    }
}

impl fmt::Display for SignedOffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{LABEL}{FORMAT}.{}", URL_SAFE_NO_PAD.encode(&self.encoded))
    }
}
