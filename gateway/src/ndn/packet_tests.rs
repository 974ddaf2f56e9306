//! Properties of the decoder.

use proptest::prelude::*;
use sha2::{Digest, Sha256};

use super::packet::{PACKET_BYTES, Packet, length};
use super::tlv::{elements, encode, encode_integer, kind};

fn seeded() -> ProptestConfig {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Default::default()
    }
}

fn bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 0..most)
}

fn name() -> impl Strategy<Value = Vec<u8>> {
    let component = (prop_oneof![Just(kind::GENERIC), 3..=0xffffu64], bytes(300));
    prop::collection::vec(component.prop_map(|(kind, value)| encode(kind, &[&value])), 1..5)
        .prop_map(|parts| parts.concat())
}

fn signature_info(kind: u64) -> Vec<u8> {
    encode(kind, &[&encode_integer(kind::SIGNATURE_TYPE, 5)])
}

/// The packet, and what its signature covers.
fn signed_interest(name: &[u8], parameters: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let signed = [encode(kind::PARAMETERS, &[parameters]), signature_info(kind::INTEREST_SIGNATURE_INFO)].concat();
    let tail = [&signed[..], &encode(kind::INTEREST_SIGNATURE_VALUE, &[&[7; 64]])].concat();
    let full_name = encode(kind::NAME, &[name, &encode(kind::PARAMETERS_DIGEST, &[&Sha256::digest(&tail)])]);
    (encode(kind::INTEREST, &[&full_name, &encode(kind::NONCE, &[b"1234"]), &tail]), [name, &signed].concat())
}

fn data(name: &[u8], content: &[u8], last: u64) -> (Vec<u8>, Vec<u8>) {
    let meta = encode(kind::META_INFO, &[&encode(kind::FINAL_BLOCK, &[&encode_integer(kind::SEGMENT, last)])]);
    let covered =
        [encode(kind::NAME, &[name]), meta, encode(kind::CONTENT, &[content]), signature_info(kind::SIGNATURE_INFO)]
            .concat();
    (encode(kind::DATA, &[&covered, &encode(kind::SIGNATURE_VALUE, &[&[7; 64]])]), covered)
}

fn linked(fields: &[&[u8]], packet: &[u8]) -> Vec<u8> {
    encode(kind::LINK_PACKET, &[&fields.concat(), &encode(kind::FRAGMENT, &[packet])])
}

#[test]
fn a_packet_is_refused_for_its_size_or_its_type_from_its_first_bytes() {
    let sized = |total: usize| encode(kind::DATA, &[&vec![0; total - 4]]);
    assert_eq!(length(&sized(PACKET_BYTES)[..4]), Ok(Some(PACKET_BYTES)));
    for start in
        [&sized(PACKET_BYTES + 1)[..4], &[5, 255, 255, 255, 255, 255, 255, 255, 255, 255], b"G", &[5, 253, 0, 9]]
    {
        assert!(length(start).is_err(), "{start:?}");
    }
    assert!(Packet::decode(&linked(&[], &sized(PACKET_BYTES + 1))).is_err());
}

#[test]
fn what_is_unknown_is_passed_over_only_if_its_type_allows_that() {
    let name = encode(kind::NAME, &[&encode(kind::GENERIC, &[b"a"])]);
    let with = |kind| encode(kind::INTEREST, &[&name, &encode(kind, &[b"?"])]);
    assert_eq!(
        [200, 201, 30 - 2, kind::NAME].map(|kind| Packet::decode(&with(kind)).is_ok()),
        [true, false, false, false]
    );
    let in_link = |field: Vec<u8>| Packet::decode(&linked(&[&field], &with(200))).is_ok();
    assert_eq!(
        [(832, 1), (833, 1), (83, 1), (83, 2)].map(|(kind, value)| in_link(encode_integer(kind, value))),
        [true, false, true, false]
    );
    assert_eq!(Packet::decode(&encode(kind::LINK_PACKET, &[])), Ok(Packet::Idle));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn elements_and_numbers_read_as_they_were_written(kind in any::<u64>(), shift in 0..64, value in bytes(400)) {
        let (kind, written) = (kind >> shift, [encode(kind >> shift, &[&value]), encode_integer(1, kind >> shift)].concat());
        let read = elements(&written).unwrap();
        prop_assert_eq!((read.len(), read[0].kind, read[0].value, read[1].integer()), (2, kind, &value[..], Ok(kind)));
    }

    #[test]
    fn an_interest_reads_the_same_bare_or_linked_and_a_change_to_its_parameters_is_found(
        name in name(),
        parameters in bytes(500),
        token in prop::collection::vec(any::<u8>(), 1..=32),
        flipped in 1..70usize,
    ) {
        let (mut packet, covered) = signed_interest(&name, &parameters);
        let Ok(Packet::Interest(interest, None)) = Packet::decode(&packet) else { panic!("no Interest") };
        prop_assert_eq!((&interest.parameters, &interest.signature.as_ref().unwrap().covered), (&parameters, &covered));
        prop_assert_eq!(Packet::decode(&linked(&[&encode(kind::NACK, &[])], &packet)), Ok(Packet::Nack(interest.clone())));
        prop_assert_eq!(Packet::decode(&linked(&[&encode(kind::PIT_TOKEN, &[&token])], &packet)), Ok(Packet::Interest(interest, Some(token))));
        let at = packet.len() - flipped;
        packet[at] ^= 1;
        prop_assert!(Packet::decode(&packet).is_err());
    }

    #[test]
    fn data_reads_as_it_was_written_and_no_part_of_it_passes_for_a_packet(
        name in name(),
        content in bytes(4000),
        last in any::<u64>(),
        cut in any::<prop::sample::Index>(),
    ) {
        let (packet, covered) = data(&name, &content, last);
        let Ok(Packet::Data(read)) = Packet::decode(&packet) else { panic!("no Data") };
        prop_assert_eq!((read.name, read.content, read.last, read.signature.covered), (name, content, Some(last), covered));
        let part = &packet[..cut.index(packet.len())];
        prop_assert!(Packet::decode(part).is_err() && length(part).unwrap().is_none_or(|length| length == packet.len()));
    }

    #[test]
    fn whatever_damaged_packet_is_taken_has_the_length_that_its_header_gave(
        name in name(),
        shape in 0..3,
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        let mut packet = match shape {
            0 => data(&name, b"value", 3).0,
            1 => signed_interest(&name, b"value").0,
            _ => linked(&[&encode(kind::PIT_TOKEN, &[b"t"])], &signed_interest(&name, b"").0),
        };
        for (at, byte) in damage {
            let at = at.index(packet.len());
            packet[at] = byte;
        }
        prop_assert!(Packet::decode(&packet).is_err() || length(&packet) == Ok(Some(packet.len())));
    }
}
