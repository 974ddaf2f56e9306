//! No bytes panic the NDN decoder, and it takes only a packet of the length that its header gave.
#![no_main]

// Included by path, so that the gateway need not be built with coverage. The fuzzer has no use for what only writes packets.
#[allow(dead_code)]
#[path = "../../gateway/src/ndn"]
mod ndn {
    mod packet;
    mod tlv;

    pub(crate) fn check(bytes: &[u8]) {
        let (length, Ok(decoded)) = (packet::length(bytes), packet::Packet::decode(bytes)) else { return };
        assert_eq!(length, Ok(Some(bytes.len())));
        if let packet::Packet::Interest(interest, _) = decoded {
            assert!(interest.encoded.len() <= packet::PACKET_BYTES && packet::components(&interest.name).is_ok());
            assert_eq!(packet::Packet::decode(&interest.encoded), Ok(packet::Packet::Interest(interest, None)));
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ndn::check(bytes));
