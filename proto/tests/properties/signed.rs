//! Signed bytes never change within a format: old signatures must verify for good.

use std::sync::Arc;

use amphora_proto::{
    Certificate, Draft, Genesis, Invite, Keypair, OperatorToken, ReadKey, Role, Signer, Version, VersionParts, World,
    WorldFile, WorldTime, wire,
};
use prost::Message;

use crate::name;

#[test]
fn format_1_signs_derives_and_places_as_it_always_has() {
    let (key, player) = (Keypair::from_secret([1; 32]), Keypair::from_secret([2; 32]));
    let now = WorldTime(1_800_000_000_000_000);
    let certificate = Arc::new(Certificate::issue(&key, player.id(), "ada", Role::Player, now));
    let header = wire::Header {
        version: Some(Version::new(now, player.id().short()).into()),
        size: 5,
        expires: now.0 + 1,
        ..Default::default()
    };
    let drafts =
        || ["/a", "/b/c", "/d"].map(|uri| Draft::new(name(uri), header.clone(), Some("value".into()))).to_vec();
    let first = |signer: Signer| hex::encode(signer.sign(drafts())[0].to_wire().encode_to_vec());
    let world = World::sign(&key, &WorldFile::default().genesis()).unwrap();
    let addresses = vec!["example.org:7600".to_owned()];
    let lines = [
        format!("record {}", first(Signer::node(key.id(), player, certificate))),
        format!("guarded {}", first(Signer::world(key.clone()))),
        format!("world {}", hex::encode(&world.encoded)),
        format!("slot {:?}", world.overlay_shard(&name("/world/chest/12")).to_wire(0).encode_to_vec()),
        format!("read-key {}", hex::encode(ReadKey::studio(&key).for_player(b"ada").0)),
        format!("invite {}", Invite { world: key.id(), addresses: addresses.clone() }),
        format!("token {}", OperatorToken { key, addresses }),
    ];
    assert_eq!(lines.join("\n") + "\n", include_str!("signed-1.txt"));
}
