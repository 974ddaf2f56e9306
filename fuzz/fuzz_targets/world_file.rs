//! A world file that is accepted makes a world.
#![no_main]

use amphora_proto::{Genesis, Keypair, World, WorldFile};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(file) = WorldFile::from_bytes(bytes) {
        assert!(World::sign(&Keypair::from_secret([1; 32]), &file.genesis()).unwrap().follows(&file));
    }
});
