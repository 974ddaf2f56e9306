use amphora_proto::{Name, NameKey};
use proptest::prelude::*;

use crate::{name, seeded};

fn components() -> impl Strategy<Value = Vec<(u16, Vec<u8>)>> {
    let kind = prop_oneof![4 => Just(8u16), 2 => 50..60u16, 1 => 1..=u16::MAX];
    let value = prop_oneof![4 => prop::collection::vec(any::<u8>(), 0..4), 1 => prop::collection::vec(Just(b'.'), 0..5), 1 => prop::collection::vec(any::<u8>(), 250..258)];
    prop::collection::vec((kind, value), 0..4)
}

fn build(components: &[(u16, Vec<u8>)]) -> Name {
    let varnum = |n: usize| if n < 253 { vec![n as u8] } else { vec![253, (n >> 8) as u8, n as u8] };
    let tlvs = components
        .iter()
        .flat_map(|(kind, value)| [varnum((*kind).into()), varnum(value.len()), value.clone()].concat());
    Name::from_key(tlvs.collect()).unwrap()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_name_survives_both_encodings(parts in components()) {
        let original = build(&parts);
        prop_assert_eq!(&name(&original.to_string()), &original);
        prop_assert_eq!(&Name::from_tlv(&original.to_tlv()).unwrap(), &original);
    }

    #[test]
    fn names_sort_by_type_then_length_then_bytes(a in components(), b in components()) {
        let key = |parts: &[(u16, Vec<u8>)]| parts.iter().map(|(kind, value)| (*kind, value.len(), value.clone())).collect::<Vec<_>>();
        prop_assert_eq!(build(&a).cmp(&build(&b)), key(&a).cmp(&key(&b)));
        prop_assert_eq!(build(&a).starts_with(&build(&b)), a.starts_with(&b));
    }

    #[test]
    fn whatever_parses_prints_as_itself(text in "/[a-z0-9/.%=é ]{0,12}") {
        if let Ok(parsed) = text.parse::<Name>() {
            prop_assert_eq!(name(&parsed.to_string()), parsed);
        }
    }
}

#[test]
fn the_tlv_is_ndn_s() {
    assert_eq!(hex::encode(name("/game/zone/v=3/seg=0").to_tlv()), "0712080467616d6508047a6f6e65360103320100");
}

#[test]
fn loose_input_has_one_canonical_form() {
    for (input, canonical) in [
        ("ndn:/a/b/", "/a/b"),
        ("/é b", "/%C3%A9%20b"),
        ("/....", "/...."),
        ("/8=a", "/a"),
        ("/a=b", "/a%3Db"),
        ("/t=007", "/t=7"),
        ("/", "/"),
    ] {
        assert_eq!(name(input).to_string(), canonical);
    }
    assert!(!name("/ab").starts_with(&name("/a")));
}

#[test]
fn a_malformed_name_says_why() {
    let (deep, long) = ("/a".repeat(33), format!("/{}", "a".repeat(1017)));
    let cases = [
        ("/a//b", "empty"),
        ("//", "empty"),
        ("/a/./b", "not components"),
        ("/a/../b", "not components"),
        ("a", "start with /"),
        ("/%4", "hexadecimal"),
        ("/v=x", "whole number"),
        ("/0=a", "type"),
        (&deep, "limit is 32"),
        (&long, "limit is 1024"),
    ];
    for (input, cause) in cases {
        let error = input.parse::<Name>().unwrap_err().to_string();
        assert!(error.contains(cause), "{input}: {error}");
    }
    assert_eq!(name(&long[..1017]).to_tlv().len(), 1024);
    assert!(
        name("/a/v=1").for_object().is_err()
            && name("/a/seg=1").for_object().is_err()
            && name("/a/seq=1").for_object().is_ok()
    );
}
