//! The two texts that people pass around: invites and operator tokens.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use prost::Message;

use crate::wire::Pass;
use crate::{Error, Keypair, NodeId, Result};

const INVITE: &str = "amphora";
const OPERATOR: &str = "amphora-operator";
/// Format 2 has a pass after the key. A text that needs none is still written in format 1.
const FORMAT: u32 = 2;
const CHECKSUM: usize = 4;

/// What a node needs to find a world and to know it for the right one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invite {
    /// The public half of the world's key.
    pub world: NodeId,
    /// Where the directory's members listen, as `host:port`.
    pub addresses: Vec<String>,
    /// Its secret. Without one, it serves only those who have joined.
    pub pass: Option<Pass>,
}

/// An invite with the secret half of the world's key. Whoever has it owns the world.
#[derive(Clone)]
pub struct OperatorToken {
    /// The world's key.
    pub key: Keypair,
    /// Where the directory's members listen, as `host:port`.
    pub addresses: Vec<String>,
    /// The world's series of invites when the token was written.
    pub invites: u64,
}

impl OperatorToken {
    /// The invite to the same world, which has no limits.
    pub fn invite(&self) -> Invite {
        let pass = Some(Pass { invites: self.invites, ..Pass::default() }.seal(&self.key));
        Invite { world: self.key.id(), addresses: self.addresses.clone(), pass }
    }
}

fn encode(
    f: &mut fmt::Formatter<'_>,
    kind: &str,
    key: [u8; 32],
    pass: Option<&Pass>,
    addresses: &[String],
) -> fmt::Result {
    let (format, pass) = pass.map_or((1, Vec::new()), |pass| (FORMAT, pass.encode_length_delimited_to_vec()));
    let mut body = [&key[..], &pass, addresses.join(",").as_bytes()].concat();
    body.extend_from_slice(&blake3::hash(&body).as_bytes()[..CHECKSUM]);
    write!(f, "{kind}{format}.{}", URL_SAFE_NO_PAD.encode(body))
}

/// Without what a chat or a sentence puts in it and around it.
pub(crate) fn unpasted(text: &str) -> String {
    let pasted = |c: &char| c.is_whitespace() || "\"'`<>\u{201c}\u{201d}\u{200b}\u{feff}".contains(*c);
    text.chars().filter(|c| !pasted(c)).collect::<String>().trim_end_matches(['.', ',']).into()
}

fn decode(text: &str, kind: &str, noun: &str) -> Result<([u8; 32], Option<Pass>, Vec<String>)> {
    // The text is never repeated in an error: it may be a secret pasted in the wrong place.
    let bad = |why: &str| Error::BadRequest(format!("bad {noun}: {why}"));
    let text = unpasted(text);
    let (label, body) = text.split_once('.').unwrap_or_default();
    let has_pass = match label.strip_prefix(kind).and_then(|format| format.parse().ok()) {
        Some(format @ 1..=FORMAT) => format > 1,
        Some(format) if format > FORMAT => return Err(bad("a later release of Amphora made it; upgrade to use it")),
        _ if kind == INVITE && label.starts_with(OPERATOR) => {
            return Err(bad("this is the operator token, which must stay secret"));
        }
        _ => return Err(bad(&format!("it should start with \"{kind}1.\" or \"{kind}{FORMAT}.\""))),
    };
    let damaged = || bad("it is cut short or mistyped; copy it again, whole");
    let body = URL_SAFE_NO_PAD.decode(body).map_err(|_| damaged())?;
    let (body, checksum) = body.split_last_chunk::<CHECKSUM>().ok_or_else(damaged)?;
    let (key, mut addresses) = body.split_first_chunk().ok_or_else(damaged)?;
    if blake3::hash(body).as_bytes()[..CHECKSUM] != *checksum {
        return Err(damaged());
    }
    let pass = has_pass.then(|| Pass::decode_length_delimited(&mut addresses)).transpose().map_err(|_| damaged())?;
    let addresses = str::from_utf8(addresses).map_err(|_| damaged())?;
    if addresses.is_empty() || !addresses.bytes().all(|b| b.is_ascii_graphic()) {
        return Err(bad("it has no usable address of a directory"));
    }
    Ok((*key, pass, addresses.split(',').map(Into::into).collect()))
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        encode(f, INVITE, self.world.0, self.pass.as_ref(), &self.addresses)
    }
}

impl FromStr for Invite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        decode(text, INVITE, "invite").map(|(key, pass, addresses)| Self { world: NodeId(key), addresses, pass })
    }
}

impl fmt::Display for OperatorToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let series = (self.invites > Pass::FIRST).then(|| Pass { invites: self.invites, ..Pass::default() });
        encode(f, OPERATOR, self.key.secret(), series.as_ref(), &self.addresses)
    }
}

impl FromStr for OperatorToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (key, series, addresses) = decode(text, OPERATOR, "operator token")?;
        let invites = series.map_or(Pass::FIRST, |series| series.invites);
        Ok(Self { key: Keypair::from_secret(key), addresses, invites })
    }
}
