//! Reading Interests and Data of packet format 0.3, bare or in NDNLPv2. A name is the value of its element.

use sha2::{Digest, Sha256};

use super::tlv::{Element, Malformed, elements, fields, kind, read_header};

/// The largest packet.
pub(super) const PACKET_BYTES: usize = 8800;
/// What NDNLPv2 may add to that.
const LINK_BYTES: usize = 256;
const TOKEN_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Signature {
    pub(super) kind: u64,
    /// What was signed.
    pub(super) covered: Vec<u8>,
    pub(super) value: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Interest {
    /// With the digest of its parameters, if it has any, and without `digest`.
    pub(super) name: Vec<u8>,
    /// That of the one packet which it will take.
    pub(super) digest: Option<Vec<u8>>,
    pub(super) can_be_prefix: bool,
    pub(super) must_be_fresh: bool,
    pub(super) parameters: Vec<u8>,
    pub(super) signature: Option<Signature>,
    /// The packet, which a Nack gives back.
    pub(super) encoded: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Data {
    pub(super) name: Vec<u8>,
    pub(super) content_type: u64,
    /// The number of the last segment, if it says.
    pub(super) last: Option<u64>,
    pub(super) content: Vec<u8>,
    pub(super) signature: Signature,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Packet {
    /// With a forwarder's token, which the answer must carry.
    Interest(Interest, Option<Vec<u8>>),
    Data(Data),
    /// The network cannot answer an Interest.
    Nack(Interest),
    /// NDNLPv2 with nothing in it.
    Idle,
}

/// The length of the packet that `bytes` begin with; none if they end too soon to tell.
pub(super) fn length(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let most = match bytes.first().map(|first| u64::from(*first)) {
        None | Some(kind::INTEREST | kind::DATA) => PACKET_BYTES,
        Some(kind::LINK_PACKET) => PACKET_BYTES + LINK_BYTES,
        Some(_) => return Err(Malformed("it is no Interest, Data or NDNLPv2 packet")),
    };
    match read_header(bytes)? {
        Some((_, length, header)) if length > (most - header) as u64 => {
            Err(Malformed("it is past the limit of 8,800 bytes"))
        }
        header => Ok(header.map(|(_, length, header)| header + length as usize)),
    }
}

/// The components of a name.
pub(super) fn components(name: &[u8]) -> Result<Vec<Element<'_>>, Malformed> {
    let is_valid = |component: &Element<'_>| match component.kind {
        kind::IMPLICIT_DIGEST | kind::PARAMETERS_DIGEST => component.value.len() == 32,
        kind => (1..=0xffff).contains(&kind),
    };
    let components = elements(name)?;
    components.iter().all(is_valid).then_some(components).ok_or(Malformed("a name has a component of no valid kind"))
}

/// The bytes of `within` from the start of `part` on. `part` lies in it.
fn from<'a>(within: &'a [u8], part: &[u8]) -> &'a [u8] {
    within.get(part.as_ptr().addr().wrapping_sub(within.as_ptr().addr())..).unwrap_or_default()
}

/// The bytes of `within` before `part`.
fn before<'a>(within: &'a [u8], part: &[u8]) -> &'a [u8] {
    &within[..within.len() - from(within, part).len()]
}

fn signature(info: Element<'_>, value: Element<'_>, covered: Vec<u8>) -> Result<Signature, Malformed> {
    let first = elements(info.value)?.into_iter().next().filter(|first| first.kind == kind::SIGNATURE_TYPE);
    let kind = first.ok_or(Malformed("a signature does not say its type"))?.integer()?;
    Ok(Signature { kind, covered, value: value.value.to_vec() })
}

impl Interest {
    fn decode(packet: Element<'_>) -> Result<Self, Malformed> {
        use kind::*;
        let kinds = [
            NAME,
            CAN_BE_PREFIX,
            MUST_BE_FRESH,
            FORWARDING_HINT,
            NONCE,
            LIFETIME,
            HOP_LIMIT,
            PARAMETERS,
            INTEREST_SIGNATURE_INFO,
            INTEREST_SIGNATURE_VALUE,
        ];
        let [name, can_be_prefix, must_be_fresh, _, nonce, lifetime, _, parameters, info, value] =
            fields(packet.value, kinds)?;
        let name = name.filter(|name| !name.value.is_empty()).ok_or(Malformed("an Interest has no name"))?;
        lifetime.as_ref().map(Element::integer).transpose()?;
        if nonce.is_some_and(|nonce| nonce.value.len() != 4) {
            return Err(Malformed("a nonce is not of 4 bytes"));
        }
        let mut name = components(name.value)?;
        let digest = name.pop_if(|last| last.kind == IMPLICIT_DIGEST).map(|last| last.value.to_vec());
        let (stated, rest): (Vec<&Element<'_>>, Vec<_>) = name.iter().partition(|part| part.kind == PARAMETERS_DIGEST);
        let actual = parameters.map(|parameters| Sha256::digest(from(packet.value, parameters.whole)));
        if !stated.iter().map(|digest| digest.value).eq(actual.as_deref()) {
            return Err(Malformed("an Interest's parameters do not match the digest in its name"));
        }
        let signature = match (parameters, info, value) {
            (Some(parameters), Some(info), Some(value)) => {
                let signed = before(from(packet.value, parameters.whole), value.whole);
                let covered = rest.iter().map(|part| part.whole).chain([signed]).collect::<Vec<_>>().concat();
                signature(info, value, covered).ok()
            }
            // A forwarder passes on a broken signature, and its connection is others' too.
            _ => None,
        };
        Ok(Self {
            name: name.iter().flat_map(|part| part.whole).copied().collect(),
            digest,
            can_be_prefix: can_be_prefix.is_some(),
            must_be_fresh: must_be_fresh.is_some(),
            parameters: parameters.map(|parameters| parameters.value.to_vec()).unwrap_or_default(),
            signature,
            encoded: packet.whole.to_vec(),
        })
    }
}

impl Data {
    fn decode(packet: Element<'_>) -> Result<Self, Malformed> {
        use kind::*;
        let [Some(name), meta, content, Some(info), Some(value)] =
            fields(packet.value, [NAME, META_INFO, CONTENT, SIGNATURE_INFO, SIGNATURE_VALUE])?
        else {
            return Err(Malformed("Data lacks its name or its signature"));
        };
        components(name.value)?;
        let [content_type, _, last] =
            fields(meta.map_or(&[], |meta| meta.value), [CONTENT_TYPE, FRESHNESS, FINAL_BLOCK])?;
        let last = components(last.map_or(&[], |last| last.value))?.pop().filter(|last| last.kind == SEGMENT);
        Ok(Self {
            name: name.value.to_vec(),
            content_type: content_type.as_ref().map_or(Ok(0), Element::integer)?,
            last: last.as_ref().map(Element::integer).transpose()?,
            content: content.map(|content| content.value.to_vec()).unwrap_or_default(),
            signature: signature(info, value, before(from(packet.value, name.whole), value.whole).to_vec())?,
        })
    }
}

/// The packet that is all of `bytes`.
fn only(bytes: &[u8]) -> Result<Element<'_>, Malformed> {
    match (length(bytes)?, &elements(bytes)?[..]) {
        (Some(_), [packet]) => Ok(*packet),
        _ => Err(Malformed("it is not one packet")),
    }
}

impl Packet {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let (mut packet, mut token, mut is_nack) = (Some(only(bytes)?), None, false);
        for field in elements(packet.take_if(|link| link.kind == kind::LINK_PACKET).map_or(&[], |link| link.value))? {
            match field.kind {
                _ if packet.is_some() => return Err(Malformed("a field of NDNLPv2 follows its packet")),
                kind::FRAGMENT => packet = Some(only(field.value)?),
                kind::PIT_TOKEN if (1..=TOKEN_BYTES).contains(&field.value.len()) => token = Some(field.value.to_vec()),
                kind::NACK => is_nack = true,
                kind::FRAGMENT_INDEX if field.integer()? == 0 => {}
                kind::FRAGMENT_COUNT if field.integer()? == 1 => {}
                kind::FRAGMENT_INDEX | kind::FRAGMENT_COUNT => {
                    return Err(Malformed("it is in fragments, which TCP does not need"));
                }
                kind::SEQUENCE => {}
                kind if (800..960).contains(&kind) && kind % 4 == 0 => {}
                _ => return Err(Malformed("a critical field of NDNLPv2 is unknown")),
            }
        }
        let Some(packet) = packet else { return Ok(Self::Idle) };
        match (packet.kind, is_nack) {
            (kind::INTEREST, false) => Ok(Self::Interest(Interest::decode(packet)?, token)),
            (kind::INTEREST, true) => Interest::decode(packet).map(Self::Nack),
            (kind::DATA, false) => Data::decode(packet).map(Self::Data),
            _ => Err(Malformed("NDNLPv2 carries what it may not")),
        }
    }
}
