//! Whatever parses as a name, from a URI or a TLV, comes back the same through both.
#![no_main]

use amphora_proto::NameKey;
use amphora_proto::Name;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let parsed = [String::from_utf8_lossy(bytes).parse(), Name::from_tlv(bytes), Name::from_key(bytes.to_vec().into())];
    for name in parsed.into_iter().flatten() {
        assert_eq!(Name::from_tlv(&name.to_tlv()).as_ref(), Ok(&name));
        let uri = name.to_string();
        // Only Amphora's own names, of uploads and segments, have components that a URI cannot spell.
        if name.clone().for_object().is_ok() {
            assert_eq!(uri.parse().as_ref(), Ok(&name));
        }
        if let Some((object, ..)) = name.upload_parts() {
            assert!(name.starts_with(&object));
        }
    }
});
