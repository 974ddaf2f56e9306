//! No bytes pass for a record unsigned, and no header that a player signs can panic a holder.
#![no_main]

use std::sync::{Arc, LazyLock};

use amphora_proto::{Genesis, VersionParts, NameKey, Certificate, Draft, Keypair, Name, Role, Signer, Verifier, Version, World, WorldFile, WorldTime, wire};
use prost::Message;

const NOW: WorldTime = WorldTime(1_800_000_000_000_000);

struct Holder {
    world: World,
    verifier: Verifier,
    player: Signer,
    writer: u64,
}

static HOLDER: LazyLock<Holder> = LazyLock::new(|| {
    let (world, player) = (Keypair::from_secret([1; 32]), Keypair::from_secret([2; 32]));
    let certificate = Arc::new(Certificate::issue(&world, player.id(), "ada", Role::Player, NOW));
    Holder {
        world: World::sign(&world, &WorldFile::default().genesis()).unwrap(),
        verifier: Verifier::new(world.id()),
        writer: player.id().short(),
        player: Signer::node(world.id(), player, certificate),
    }
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Holder { world, verifier, player, writer } = &*HOLDER;
    if let Ok(record) = wire::Record::decode(bytes) {
        assert!(verifier.verify(record, world, NOW).is_err());
    }
    let Ok(mut header) = wire::Header::decode(bytes) else { return };
    let name = Name::from_key(header.name.clone()).unwrap_or_else(|_| "/a".parse().unwrap());
    header.version.get_or_insert(Version::new(NOW, *writer).into());
    let content = (!header.deleted).then(|| header.hash.clone());
    for record in player.sign(vec![Draft::new(name, header, content)]) {
        if let Ok(verified) = verifier.verify(record.to_wire(), world, NOW) {
            assert_eq!(verified.rank(), record.rank());
            assert!(verified.position().is_none_or(|at| world.settings.bounds.check(at).is_ok()));
            let _ = (world.places(&verified), verified.manifest(), verified.is_live(NOW));
        }
    }
});
