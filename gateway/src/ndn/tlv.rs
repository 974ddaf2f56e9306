//! NDN's elements: a type, a length and a value.

use std::fmt;

/// The types of packet format 0.3 and NDNLPv2.
pub(super) mod kind {
    macro_rules! kinds {
        ($($name:ident = $number:expr),*) => { $(pub(in super::super) const $name: u64 = $number;)* };
    }

    kinds!(INTEREST = 5, DATA = 6, NAME = 7, LINK_PACKET = 100);
    kinds!(IMPLICIT_DIGEST = 1, PARAMETERS_DIGEST = 2, GENERIC = 8, KEYWORD = 32, SEGMENT = 50, VERSION = 54);
    kinds!(CAN_BE_PREFIX = 33, MUST_BE_FRESH = 18, FORWARDING_HINT = 30, NONCE = 10, LIFETIME = 12, HOP_LIMIT = 34);
    kinds!(PARAMETERS = 36, INTEREST_SIGNATURE_INFO = 44, INTEREST_SIGNATURE_VALUE = 46);
    kinds!(META_INFO = 20, CONTENT = 21, SIGNATURE_INFO = 22, SIGNATURE_VALUE = 23);
    kinds!(CONTENT_TYPE = 24, FRESHNESS = 25, FINAL_BLOCK = 26);
    kinds!(SIGNATURE_TYPE = 27, KEY_LOCATOR = 28, VALIDITY = 253, NOT_BEFORE = 254, NOT_AFTER = 255);
    kinds!(
        FRAGMENT = 80,
        SEQUENCE = 81,
        FRAGMENT_INDEX = 82,
        FRAGMENT_COUNT = 83,
        PIT_TOKEN = 98,
        NACK = 800,
        NACK_REASON = 801
    );
    kinds!(CONTROL_RESPONSE = 101, STATUS_CODE = 102, STATUS_TEXT = 103, CONTROL_PARAMETERS = 104);
    kinds!(FACE = 105, COST = 106, FLAGS = 108, ORIGIN = 111);
}

/// Why some bytes are no packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Malformed(pub(super) &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Element<'a> {
    pub(super) kind: u64,
    pub(super) value: &'a [u8],
    /// With its type and length.
    pub(super) whole: &'a [u8],
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// A type or a length, and what follows it; none if the bytes end first.
fn read_number(bytes: &[u8]) -> Result<Option<(u64, &[u8])>, Malformed> {
    let (width, least, rest) = match bytes {
        [] => return Ok(None),
        [first @ ..253, rest @ ..] => return Ok(Some((u64::from(*first), rest))),
        [253, rest @ ..] => (2, 253, rest),
        [254, rest @ ..] => (4, 1 << 16, rest),
        [255, rest @ ..] => (8, 1 << 32, rest),
    };
    match rest.split_at_checked(width) {
        Some((number, _)) if big_endian(number) < least => {
            Err(Malformed("a type or a length is not in its shortest form"))
        }
        found => Ok(found.map(|(number, rest)| (big_endian(number), rest))),
    }
}

/// The type of the element that `bytes` begin with, the length of its value, and the bytes before that; none if they end too soon to tell.
pub(super) fn read_header(bytes: &[u8]) -> Result<Option<(u64, u64, usize)>, Malformed> {
    let Some((kind, rest)) = read_number(bytes)? else { return Ok(None) };
    Ok(read_number(rest)?.map(|(length, rest)| (kind, length, bytes.len() - rest.len())))
}

/// The elements that make up `bytes`.
pub(super) fn elements(mut bytes: &[u8]) -> Result<Vec<Element<'_>>, Malformed> {
    let (mut elements, cut_short) = (Vec::new(), Malformed("an element is longer than what holds it"));
    while !bytes.is_empty() {
        let (kind, length, header) = read_header(bytes)?.ok_or(cut_short)?;
        let end = usize::try_from(length).ok().and_then(|length| length.checked_add(header));
        let (whole, rest) = end.and_then(|end| bytes.split_at_checked(end)).ok_or(cut_short)?;
        elements.push(Element { kind, value: &whole[header..], whole });
        bytes = rest;
    }
    Ok(elements)
}

/// The elements of these types, which must come in this order. Any other is passed over if its type allows that.
pub(super) fn fields<const N: usize>(bytes: &[u8], kinds: [u64; N]) -> Result<[Option<Element<'_>>; N], Malformed> {
    let (mut found, mut next) = ([None; N], 0);
    for element in elements(bytes)? {
        match kinds[next..].iter().position(|kind| *kind == element.kind) {
            Some(skipped) => (found[next + skipped], next) = (Some(element), next + skipped + 1),
            None if element.kind < 32 || element.kind % 2 == 1 => {
                return Err(Malformed("a critical element is unknown, or out of its place"));
            }
            None => {}
        }
    }
    Ok(found)
}

impl Element<'_> {
    /// Its value as a whole number.
    pub(super) fn integer(&self) -> Result<u64, Malformed> {
        matches!(self.value.len(), 1 | 2 | 4 | 8)
            .then(|| big_endian(self.value))
            .ok_or(Malformed("a number is not of 1, 2, 4 or 8 bytes"))
    }
}

/// An element whose value is these parts in turn.
pub(super) fn encode(kind: u64, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut element = Vec::with_capacity(length + 8);
    for number in [kind, length as u64] {
        let (mark, width) = match number {
            ..253 => (None, 1),
            253..0x1_0000 => (Some(253), 2),
            0x1_0000..0x1_0000_0000 => (Some(254), 4),
            _ => (Some(255), 8),
        };
        element.extend(mark.iter().chain(&number.to_be_bytes()[8 - width..]));
    }
    parts.iter().for_each(|part| element.extend_from_slice(part));
    element
}

/// An element whose value is a whole number.
pub(super) fn encode_integer(kind: u64, number: u64) -> Vec<u8> {
    let width = [1, 2, 4].into_iter().find(|width| number >> (8 * width) == 0).unwrap_or(8);
    encode(kind, &[&number.to_be_bytes()[8 - width..]])
}
