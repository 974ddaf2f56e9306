//! The two texts that people pass around: invites and operator tokens.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::{Error, Keypair, NodeId, Result};

const INVITE: &str = "amphora";
const OPERATOR: &str = "amphora-operator";
const FORMAT: u32 = 1;
const CHECKSUM: usize = 4;

/// What a node needs to find a world and to know it for the right one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invite {
    /// The public half of the world's key.
    pub world: NodeId,
    /// Where the directory's members listen, as `host:port`.
    pub addresses: Vec<String>,
}

/// An invite with the secret half of the world's key. Whoever has it owns the world.
#[derive(Clone)]
pub struct OperatorToken {
    /// The world's key.
    pub key: Keypair,
    /// Where the directory's members listen, as `host:port`.
    pub addresses: Vec<String>,
}

impl OperatorToken {
    /// The invite to the same world.
    pub fn invite(&self) -> Invite {
        Invite { world: self.key.id(), addresses: self.addresses.clone() }
    }
}

fn encode(f: &mut fmt::Formatter<'_>, kind: &str, key: [u8; 32], addresses: &[String]) -> fmt::Result {
    let mut body = [&key[..], addresses.join(",").as_bytes()].concat();
    body.extend_from_slice(&blake3::hash(&body).as_bytes()[..CHECKSUM]);
    write!(f, "{kind}{FORMAT}.{}", URL_SAFE_NO_PAD.encode(body))
}

fn decode(text: &str, kind: &str, noun: &str) -> Result<([u8; 32], Vec<String>)> {
    // The text is never repeated in an error: it may be a secret pasted in the wrong place.
    let bad = |why: &str| Error::BadRequest(format!("bad {noun}: {why}"));
    let pasted = |c: &char| c.is_whitespace() || "\"'`<>\u{201c}\u{201d}\u{200b}\u{feff}".contains(*c);
    let text: String = text.chars().filter(|c| !pasted(c)).collect();
    let (label, body) = text.trim_end_matches(['.', ',']).split_once('.').unwrap_or_default();
    match label.strip_prefix(kind).and_then(|format| format.parse().ok()) {
        Some(FORMAT) => {}
        Some(format) if format > FORMAT => return Err(bad("a later release of Amphora made it; upgrade to use it")),
        _ if kind == INVITE && label.starts_with(OPERATOR) => {
            return Err(bad("this is the operator token, which must stay secret"));
        }
        _ => return Err(bad(&format!("it should start with \"{kind}{FORMAT}.\""))),
    }
    let damaged = || bad("it is cut short or mistyped; copy it again, whole");
    let body = URL_SAFE_NO_PAD.decode(body).map_err(|_| damaged())?;
    let (body, checksum) = body.split_last_chunk::<CHECKSUM>().ok_or_else(damaged)?;
    let (key, addresses) = body.split_first_chunk().ok_or_else(damaged)?;
    if blake3::hash(body).as_bytes()[..CHECKSUM] != *checksum {
        return Err(damaged());
    }
    let addresses = str::from_utf8(addresses).map_err(|_| damaged())?;
    if addresses.is_empty() || !addresses.bytes().all(|b| b.is_ascii_graphic()) {
        return Err(bad("it has no usable address of a directory"));
    }
    Ok((*key, addresses.split(',').map(Into::into).collect()))
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        encode(f, INVITE, self.world.0, &self.addresses)
    }
}

impl FromStr for Invite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        decode(text, INVITE, "invite").map(|(key, addresses)| Self { world: NodeId(key), addresses })
    }
}

impl fmt::Display for OperatorToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        encode(f, OPERATOR, self.key.secret(), &self.addresses)
    }
}

impl FromStr for OperatorToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        decode(text, OPERATOR, "operator token")
            .map(|(key, addresses)| Self { key: Keypair::from_secret(key), addresses })
    }
}
