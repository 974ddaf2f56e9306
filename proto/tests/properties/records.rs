use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{
    Certificate, Draft, Error, Genesis, Keypair, Record, Rejection, Role, Signer, Verifier, Version, VersionParts,
    World, WorldFile, WorldTime, wire,
};
use proptest::prelude::*;

use crate::{name, seeded};

const NOW: WorldTime = WorldTime(1_800_000_000_000_000);

fn world_key(seed: u8) -> Keypair {
    Keypair::from_secret([seed; 32])
}

fn sign(world: u8, names: &[&str], time: WorldTime) -> Vec<Record> {
    let key = Keypair::from_secret([9; 32]);
    let header =
        wire::Header { version: Some(Version::new(time, key.id().short()).into()), size: 5, ..Default::default() };
    let certificate = Arc::new(Certificate::issue(&world_key(world), key.id(), "ada", Role::Player, NOW));
    let drafts = names.iter().map(|uri| Draft::new(name(uri), header.clone(), Some("value".into())));
    Signer::node(world_key(world).id(), key, certificate).sign(drafts.collect())
}

fn verify_in(world: &wire::World, record: wire::Record, now: WorldTime) -> Result<Record, Rejection> {
    Verifier::new(world_key(1).id()).verify(record, &World::sign(&world_key(1), world).unwrap(), now)
}

fn verify(record: wire::Record) -> Result<Record, Rejection> {
    verify_in(&WorldFile::default().genesis(), record, NOW)
}

#[test]
fn every_record_of_a_batch_stands_alone_under_one_signature() {
    for count in [1, 2, 3, 7, 64, 257] {
        let names: Vec<_> = (0..count).map(|i| format!("/a/{i}")).collect();
        let records = sign(1, &names.iter().map(String::as_str).collect::<Vec<_>>(), NOW);
        for record in &records {
            assert_eq!(verify(record.to_wire()).unwrap().rank(), record.rank());
            assert!(verify(record.header_only().to_wire()).unwrap().content().is_none());
        }
        assert!(records.iter().take(256).all(|record| record.to_wire().signature == records[0].to_wire().signature));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_changed_bit_passes(field in 0..5usize, bit in any::<usize>()) {
        let mut record = sign(1, &["/a", "/b", "/c"], NOW)[0].to_wire();
        let fields = [&mut record.header, &mut record.signature, &mut record.path, &mut record.certificate, record.content.as_mut().unwrap()];
        let mut bytes = fields[field].to_vec();
        let at = bit / 8 % bytes.len();
        bytes[at] ^= 1 << (bit % 8);
        *fields[field] = bytes.into();
        prop_assert!(verify(record).is_err());
    }
}

#[test]
fn a_record_is_refused_outside_its_world_its_time_and_its_rights() {
    let one = |world, uri, time| verify(sign(world, &[uri], time)[0].to_wire());
    assert!(matches!(one(2, "/a", NOW), Err(Rejection::Forged(_))));
    assert_eq!(one(1, "/a", NOW + Duration::from_secs(600)).unwrap_err(), Rejection::Early);
    for (uri, time) in
        [("/a", NOW - Duration::from_secs(600)), ("/players/bob/a", NOW), ("/studio/a", NOW), ("/guarded/a", NOW)]
    {
        assert!(matches!(one(1, uri, time), Err(Rejection::Refused(Error::Forbidden(_)))), "{uri}");
    }
    assert!(one(1, "/players/ada/a", NOW).is_ok());
}

#[test]
fn a_ban_or_a_new_rule_spares_what_was_written_before_it() {
    let (change, later) = (NOW + Duration::from_secs(1), NOW + Duration::from_secs(3));
    let (mut banned, mut ruled) = (WorldFile::default().genesis(), WorldFile::default().genesis());
    banned.revocations.push(wire::Revocation { player: "ada".into(), since: change.0, banned: true, demoted: false });
    let stricter: WorldFile = "[[rule]]\nprefix = '/a'\nwrite = 'studio'".parse().unwrap();
    ruled.editions.push(wire::Edition { since: change.0, rules: stricter.rules().to_vec() });
    for world in [banned, ruled] {
        assert!(verify_in(&world, sign(1, &["/a"], NOW)[0].to_wire(), later).is_ok());
        assert!(verify_in(&world, sign(1, &["/a"], later)[0].to_wire(), later).is_err());
    }
}
