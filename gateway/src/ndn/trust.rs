//! The keys that may command, and the file that lists them.

use amphora::hooks;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use p256::ecdsa::signature::Verifier;

use super::packet::{Packet, Signature};

/// The types of signature.
pub(super) const ED25519: u64 = 5;
const ECDSA: u64 = 3;
/// What comes before the key itself in a SubjectPublicKeyInfo of each.
pub(super) const ED25519_KEY: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const P256_KEY: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
/// A command is tried against each.
const KEYS: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Key {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
}

impl Key {
    fn ed25519(bytes: &[u8]) -> Option<Self> {
        ed25519_dalek::VerifyingKey::from_bytes(bytes.try_into().ok()?).ok().map(Self::Ed25519)
    }

    /// From 64 hexadecimal digits, or from a public key or an NDN certificate in Base64.
    fn read(text: &str) -> Option<Self> {
        if let Ok(bytes) = hex::decode(text) {
            return Self::ed25519(&bytes);
        }
        let bytes = BASE64_STANDARD.decode(text).ok()?;
        let info = if let Ok(Packet::Data(certificate)) = Packet::decode(&bytes) { certificate.content } else { bytes };
        let p256 = || p256::ecdsa::VerifyingKey::from_sec1_bytes(info.strip_prefix(P256_KEY)?).ok().map(Self::P256);
        info.strip_prefix(ED25519_KEY).and_then(Self::ed25519).or_else(p256)
    }

    pub(super) fn signed(&self, Signature { kind, covered, value }: &Signature) -> bool {
        match (self, *kind) {
            (Self::Ed25519(key), ED25519) => ed25519_dalek::Signature::from_slice(value)
                .is_ok_and(|signature| key.verify_strict(covered, &signature).is_ok()),
            (Self::P256(key), ECDSA) => {
                p256::ecdsa::Signature::from_der(value).is_ok_and(|signature| key.verify(covered, &signature).is_ok())
            }
            _ => false,
        }
    }
}

/// The keys in a trust file. One may run over several lines, as `ndnsec` and `openssl` print them.
pub(super) fn read_keys(file: &[u8]) -> Result<Vec<Key>, String> {
    let (text, mut keys, mut unfinished) = (hooks::decode_text(file)?, Vec::new(), None::<(usize, String)>);
    let unreadable = |line: usize| {
        format!(
            "line {line}: that is no Ed25519 or P-256 public key; give a key or an NDN certificate in Base64, or an Ed25519 key as 64 hexadecimal digits"
        )
    };
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        if line.is_empty() || line.starts_with("-----") {
            unfinished.as_ref().map_or(Ok(()), |(first, _)| Err(unreadable(*first)))?;
            continue;
        }
        let (_, so_far) = unfinished.get_or_insert((number, String::new()));
        so_far.push_str(line);
        if let Some(key) = Key::read(so_far) {
            keys.push(key);
            unfinished = None;
        }
    }
    match (unfinished, keys.len()) {
        (Some((first, _)), _) => Err(unreadable(first)),
        (None, 1..=KEYS) => Ok(keys),
        (None, count) => Err(format!("it lists {count} keys, and must list from 1 to {KEYS}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_in_each_form_and_a_bad_one_is_named_by_its_line() {
        let key = ed25519_dalek::SigningKey::from_bytes(&[1; 32]).verifying_key();
        let (hex, base64) =
            (hex::encode(key.as_bytes()), BASE64_STANDARD.encode([ED25519_KEY, key.as_bytes()].concat()));
        let (start, end) = base64.split_at(30);
        let file = format!(
            "\u{feff}# Ada\r\n{hex} # hers\r\n{base64}\r\n\r\n-----BEGIN PUBLIC KEY-----\r\n{start}\r\n {end}\r\n-----END PUBLIC KEY-----"
        );
        assert_eq!(read_keys(file.as_bytes()), Ok(vec![Key::Ed25519(key); 3]));
        for (file, complaint) in [
            (format!("{hex}\n\n{start}\n\n{end}"), "line 3"),
            (format!("{hex}0"), "line 1"),
            ("# none".into(), "0 keys"),
        ] {
            assert!(read_keys(file.as_bytes()).unwrap_err().contains(complaint), "{file}");
        }
    }
}
