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
    let mut released = wire::World { invites: 0, ..WorldFile::default().genesis() };
    released.editions[0].rules.iter_mut().for_each(|rule| rule.history = None);
    let world = World::sign(&key, &released).unwrap();
    let addresses = vec!["example.org:7600".to_owned()];
    let lines = [
        format!("record {}", first(Signer::node(key.id(), player, certificate))),
        format!("guarded {}", first(Signer::world(key.clone()))),
        format!("world {}", hex::encode(&world.encoded)),
        format!("slot {:?}", world.overlay_shard(&name("/world/chest/12")).to_wire(0).encode_to_vec()),
        format!("read-key {}", hex::encode(ReadKey::studio(&key).for_player(b"ada").0)),
        format!("invite {}", Invite { world: key.id(), addresses: addresses.clone(), pass: None }),
        format!("token {}", OperatorToken { key, addresses, invites: 1 }),
    ];
    assert_eq!(lines.join("\n") + "\n", include_str!("signed-1.txt"));
}

#[test]
fn format_2_of_invites_and_tokens_reads_and_admits_as_it_always_has() {
    let token =
        OperatorToken { key: Keypair::from_secret([1; 32]), addresses: vec!["example.org:7600".into()], invites: 9 };
    let pass = wire::Pass { invites: 9, id: 7, expires: 1_800_000_000_000_000, uses: 3, ..Default::default() }
        .seal(&token.key);
    let invite = Invite { pass: Some(pass), ..token.invite() };
    assert_eq!(format!("{invite}\n{}\n{token}\n", token.invite()), include_str!("signed-2.txt"));
    assert_eq!(invite.to_string().parse(), Ok(invite));
    assert_eq!(token.to_string().parse::<OperatorToken>().unwrap().invite(), token.invite());
}
