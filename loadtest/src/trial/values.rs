//! Values that say which call wrote them.

use amphora::Bytes;

/// How every private value starts, so that one can be looked for in files.
pub(super) const SECRET: &[u8; 16] = b"a private value:";
const OPEN: &[u8; 16] = b"a value for all:";

pub(super) fn is_private(name: &str) -> bool {
    name.contains("/save/")
}

/// What the journal's `call` writes. It has at least 24 bytes.
pub(super) fn value(name: &str, call: usize, bytes: usize) -> Bytes {
    let head = [&(if is_private(name) { SECRET } else { OPEN })[..], &(call as u64).to_be_bytes()].concat();
    let mut rest = vec![0; bytes.saturating_sub(head.len())];
    blake3::Hasher::new()
        .update(name.as_bytes())
        .update(&head)
        .update(&bytes.to_be_bytes())
        .finalize_xof()
        .fill(&mut rest);
    [head, rest].concat().into()
}

/// The call that wrote a value, if it is exactly what that wrote to this name.
pub(super) fn writer_of(name: &str, bytes: &[u8]) -> Option<usize> {
    let call = u64::from_be_bytes(*bytes.get(OPEN.len()..)?.first_chunk()?) as usize;
    (value(name, call, bytes.len()) == bytes).then_some(call)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_altered_cut_short_or_of_another_name_is_nobody_s() {
        let whole = value("/a", 9, 100);
        let altered = [&whole[..99], &[!whole[99]]].concat();
        let writers = [("/a", &whole[..]), ("/b", &whole), ("/a", &whole[..99]), ("/a", &altered), ("/a", b"")];
        assert_eq!(writers.map(|(name, bytes)| writer_of(name, bytes)), [Some(9), None, None, None, None]);
    }
}
