//! The URI form of names.

use std::fmt::{self, Write};
use std::str::FromStr;

use crate::name::{GENERIC, SEGMENT, VERSION, number_bytes};
use crate::{Component, Error, Name, NameKey, Result, limits};

const MARKERS: [(&str, u16); 5] = [("seg", SEGMENT), ("off", 52), ("v", VERSION), ("t", 56), ("seq", 58)];

impl FromStr for Name {
    type Err = Error;

    fn from_str(uri: &str) -> Result<Self> {
        // No name within the limits has a longer URI.
        if uri.len() > 4 * limits::NAME_BYTES {
            return Err(Error::BadName(format!("the name is past the limit of {} bytes encoded", limits::NAME_BYTES)));
        }
        let bad = |why: &str| Error::BadName(format!("bad name {uri:?}: {why}"));
        let path = uri.strip_prefix("ndn:").unwrap_or(uri);
        let path = path.strip_prefix('/').ok_or_else(|| bad("it must start with /"))?;
        let mut name = Name::root();
        if !path.is_empty() {
            for text in path.strip_suffix('/').unwrap_or(path).split('/') {
                let (kind, value) = parse_component(text).map_err(bad)?;
                name = name.with(kind, &value);
            }
        }
        name.within_limits()
    }
}

pub(crate) fn parse_component(text: &str) -> Result<(u16, Vec<u8>), &'static str> {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let (mut kind, mut escaped) = (GENERIC, text);
    if let Some((marker, rest)) = text.split_once('=') {
        if let Some((_, kind)) = MARKERS.iter().find(|(known, _)| *known == marker) {
            let number = rest.parse().ok().filter(|_| digits(rest));
            return Ok((
                *kind,
                number_bytes(number.ok_or("a typed component needs a whole number of at most 64 bits")?),
            ));
        }
        if digits(marker) {
            kind = marker.parse().ok().filter(|kind| *kind != 0).ok_or("a component's type must be from 1 to 65535")?;
            escaped = rest;
        }
    }
    let mut value = unescape(escaped).ok_or("% must be followed by two hexadecimal digits")?;
    if value.iter().all(|b| *b == b'.') {
        let length = value.len().checked_sub(3);
        value.truncate(length.ok_or(if value.is_empty() {
            "a component is empty"
        } else {
            ". and .. are not components"
        })?);
    }
    Ok((kind, value))
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut bytes = text.bytes();
    let mut value = Vec::with_capacity(text.len());
    while let Some(byte) = bytes.next() {
        let mut digit = || char::from(bytes.next()?).to_digit(16);
        value.push(if byte == b'%' { (digit()? * 16 + digit()?) as u8 } else { byte });
    }
    Some(value)
}

impl fmt::Display for Component<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let marker = MARKERS.iter().find(|(_, kind)| *kind == self.kind);
        if let Some(((marker, _), number)) = marker.and_then(|marker| Some((marker, self.number()?))) {
            return write!(f, "{marker}={number}");
        }
        if self.kind != GENERIC {
            write!(f, "{}=", self.kind)?;
        }
        if self.value.iter().all(|b| *b == b'.') {
            f.write_str("...")?;
        }
        self.value.iter().try_for_each(|&byte| match byte {
            b'A'..=b'Z' | b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.' | b'_' | b'~' => f.write_char(byte.into()),
            _ => write!(f, "%{byte:02X}"),
        })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.as_key().is_empty() {
            return f.write_char('/');
        }
        self.components().try_for_each(|component| write!(f, "/{component}"))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
