//! No greeting panics a node, and none passes for certified without a certificate that the world issued.
#![no_main]

// Included by path, so that the network need not be built with coverage.
#[allow(dead_code)]
#[path = "../../net/src/greeting.rs"]
mod greeting;

use std::sync::LazyLock;

use amphora_proto::{Certificate, Keypair, NodeId, Role, WorldTime, wire};
use greeting::{PROTOCOL, Remote};
use prost::Message;

const NODE: NodeId = NodeId([2; 32]);
static WORLD: LazyLock<Keypair> = LazyLock::new(|| Keypair::from_secret([1; 32]));
static ISSUED: LazyLock<Certificate> = LazyLock::new(|| Certificate::issue(&WORLD, NODE, "ada", Role::Player, WorldTime(1)));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The fuzzer cannot guess a key or a signature, so its bytes also follow a start that has them.
    let stranger = wire::Hello { protocol: PROTOCOL, world: WORLD.id().to_bytes(), ..Default::default() };
    let player = wire::Hello { certificate: ISSUED.encoded.clone(), ..stranger.clone() };
    for start in [wire::Hello::default(), stranger, player] {
        let Ok(remote) = Remote::read(NODE, &[&start.encode_to_vec()[..], bytes].concat(), WORLD.id(), |_| Ok(())) else { continue };
        assert!(remote.contact.addresses.len() <= 8 && remote.contact.addresses.iter().all(|address| address.len() <= 300));
        match remote.certificate {
            Ok(shown) => assert_eq!((shown.key, &shown.player[..], shown.role), (NODE, "ada", Role::Player)),
            Err(_) => assert!(!remote.holder),
        }
    }
});
