//! Names and their TLV encoding (NDN packet format 0.3). The URI form is in `uri`.

use bytes::Bytes;

use crate::{Error, Result, limits};

const NAME: u64 = 7;
pub(crate) const GENERIC: u16 = 8;
pub(crate) const SEGMENT: u16 = 50;
pub(crate) const VERSION: u16 = 54;
/// Room for the `v=` and `seg=` that a segment adds to its object's name.
const SUFFIX_BYTES: usize = 20;

/// An object's name, or a prefix of names: a list of typed components such as `/world/chest/12`.
///
/// Names sort by component: by type, then length, then bytes.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Bytes);

/// One component of a [`Name`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Component<'a> {
    /// The NDN type: 8 for an ordinary component.
    pub kind: u16,
    /// The bytes, unescaped.
    pub value: &'a [u8],
}

impl Component<'_> {
    pub(crate) fn number(&self) -> Option<u64> {
        let number = (self.value.len() <= 8).then(|| self.value.iter().fold(0, |n, b| n << 8 | u64::from(*b)))?;
        (number_bytes(number) == self.value).then_some(number)
    }
}

impl Name {
    /// The name `/`, which is a prefix of every name.
    pub fn root() -> Self {
        Self::default()
    }

    /// Decodes a whole Name TLV.
    pub fn from_tlv(mut tlv: &[u8]) -> Result<Self> {
        match (read_varnum(&mut tlv), read_varnum(&mut tlv)) {
            (Some(NAME), Some(length)) if length == tlv.len() as u64 => Self::from_key(Bytes::copy_from_slice(tlv)),
            _ => Err(Error::BadName("the bytes are not one Name TLV".into())),
        }
    }

    /// Encodes the whole Name TLV.
    pub fn to_tlv(&self) -> Vec<u8> {
        let mut tlv = Vec::with_capacity(self.0.len() + 4);
        write_tlv(&mut tlv, NAME, &self.0);
        tlv
    }

    /// The components, first to last.
    pub fn components(&self) -> impl Iterator<Item = Component<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || read_component(&mut rest))
    }

    /// Whether this name begins with all of `prefix`'s components.
    pub fn starts_with(&self, prefix: &Name) -> bool {
        self.0.starts_with(&prefix.0)
    }

    /// This name with one more component, taken literally: slashes and the like are escaped.
    pub fn child(&self, component: impl AsRef<[u8]>) -> Result<Self> {
        self.with(GENERIC, component.as_ref()).within_limits()
    }

    /// The first `count` components.
    pub fn prefix(&self, count: usize) -> Self {
        let mut rest = &self.0[..];
        for _ in 0..count {
            if read_component(&mut rest).is_none() {
                break;
            }
        }
        Self(self.0.slice(..self.0.len() - rest.len()))
    }

    pub(crate) fn with(&self, kind: u16, value: &[u8]) -> Self {
        let mut key = self.0.to_vec();
        write_tlv(&mut key, kind.into(), value);
        Self(key.into())
    }

    pub(crate) fn within_limits(self) -> Result<Self> {
        let (bytes, components) = (self.0.len() + if self.0.len() < 253 { 2 } else { 4 }, self.components().count());
        if bytes > limits::NAME_BYTES {
            Err(Error::BadName(format!(
                "the name takes {bytes} bytes encoded, and the limit is {}",
                limits::NAME_BYTES
            )))
        } else if components > limits::NAME_COMPONENTS {
            Err(Error::BadName(format!(
                "the name has {components} components, and the limit is {}",
                limits::NAME_COMPONENTS
            )))
        } else {
            Ok(self)
        }
    }
}

/// A name as nodes store and send it, and the names of uploads. The SDK does not export it.
pub trait NameKey: Sized {
    /// Decodes the value of a Name TLV, whose byte order is the order of names.
    fn from_key(key: Bytes) -> Result<Self>;

    /// The same value.
    fn key(&self) -> Bytes;

    /// The same, borrowed.
    fn as_key(&self) -> &[u8];

    /// A copy that does not keep alive the message that the name came in.
    fn detached(&self) -> Self;

    /// Refuses a name that no object of a user's may have.
    fn for_object(self) -> Result<Self>;

    /// `…/v=UPLOAD`: the lease of a running upload.
    fn upload(&self, upload: u64) -> Self;

    /// `…/v=UPLOAD/seg=K`.
    fn segment(&self, upload: u64, index: u64) -> Self;

    /// For a lease or a segment: its object's name, the upload, and the segment's index.
    fn upload_parts(&self) -> Option<(Name, u64, Option<u64>)>;
}

impl NameKey for Name {
    fn from_key(key: Bytes) -> Result<Self> {
        if key.len() > limits::NAME_BYTES + SUFFIX_BYTES {
            return Err(Error::BadName(format!("the name is past the limit of {} bytes", limits::NAME_BYTES)));
        }
        let mut rest = &key[..];
        while !rest.is_empty() {
            read_component(&mut rest).ok_or_else(|| Error::BadName("a component's TLV is malformed".into()))?;
        }
        Ok(Self(key))
    }

    fn key(&self) -> Bytes {
        self.0.clone()
    }

    fn as_key(&self) -> &[u8] {
        &self.0
    }

    fn detached(&self) -> Self {
        Self(Bytes::copy_from_slice(&self.0))
    }

    fn for_object(self) -> Result<Self> {
        if self.0.is_empty() {
            return Err(Error::BadName("an object's name needs at least one component".into()));
        }
        if self.components().any(|c| matches!(c.kind, VERSION | SEGMENT)) {
            return Err(Error::BadName(format!(
                "{self}: v= and seg= components are reserved; write = as %3D to use such text"
            )));
        }
        self.within_limits()
    }

    fn upload(&self, upload: u64) -> Self {
        self.with(VERSION, &number_bytes(upload))
    }

    fn segment(&self, upload: u64, index: u64) -> Self {
        self.upload(upload).with(SEGMENT, &number_bytes(index))
    }

    fn upload_parts(&self) -> Option<(Name, u64, Option<u64>)> {
        let at = self.components().position(|c| c.kind == VERSION)?;
        let mut tail = self.components().skip(at);
        let upload = tail.next()?.number()?;
        let index = match (tail.next(), tail.next()) {
            (None, _) => None,
            (Some(last), None) if last.kind == SEGMENT => Some(last.number()?),
            _ => return None,
        };
        Some((self.prefix(at), upload, index))
    }
}

/// NDN's NonNegativeInteger: the shortest of 1, 2, 4 and 8 bytes.
pub(crate) fn number_bytes(number: u64) -> Vec<u8> {
    let length = [1, 2, 4].into_iter().find(|length| number >> (8 * length) == 0).unwrap_or(8);
    number.to_be_bytes()[8 - length..].to_vec()
}

fn write_tlv(out: &mut Vec<u8>, kind: u64, value: &[u8]) {
    for number in [kind, value.len() as u64] {
        match number {
            0..253 => out.push(number as u8),
            253..=0xffff => out.extend([253].into_iter().chain((number as u16).to_be_bytes())),
            _ => out.extend([254].into_iter().chain((number as u32).to_be_bytes())),
        }
    }
    out.extend_from_slice(value);
}

/// Only the shortest form is read, so that a name has one encoding. No valid name needs more
/// than 16 bits.
fn read_varnum(input: &mut &[u8]) -> Option<u64> {
    let (number, rest) = match *input {
        [first @ 0..253, rest @ ..] => (u16::from(*first), rest),
        [253, high, low, rest @ ..] => (Some(u16::from_be_bytes([*high, *low])).filter(|n| *n >= 253)?, rest),
        _ => return None,
    };
    *input = rest;
    Some(number.into())
}

fn read_component<'a>(input: &mut &'a [u8]) -> Option<Component<'a>> {
    let kind = read_varnum(input).filter(|kind| *kind != 0)? as u16;
    let length = read_varnum(input)? as usize;
    let (value, rest) = input.split_at_checked(length)?;
    *input = rest;
    Some(Component { kind, value })
}
