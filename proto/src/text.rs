//! Text files as editors and spreadsheets save them.

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let refusal = || "the file is neither UTF-8 nor UTF-16; save it as UTF-8".into();
    (!is_malformed).then(|| text.into_owned()).ok_or_else(refusal)
}
