//! Checking every copy in a stopped node's store.

use std::ops::ControlFlow;

use amphora_proto::{Name, NameKey, NodeId, Result, Verifier, wire};
use amphora_store::{Store, StoreError};
use prost::Message;

use super::keys;
use super::rows::{CHECKSUM, checksum};

/// Checks each copy's checksum and signature. Returns their number, and tells `found` what is wrong with any.
pub fn audit(store: &dyn Store, world: NodeId, mut found: impl FnMut(String)) -> Result<u64, StoreError> {
    let (verifier, mut copies) = (Verifier::new(world), 0);
    store.scan(&[keys::ENTRY], &[keys::ENTRY + 1], &mut |key, value| {
        let name = key.get(keys::ENTRY_NAME..).unwrap_or_default();
        if let Err(why) = check(&verifier, name, value) {
            let name = Name::from_key(name.to_vec().into()).map_or("an object".into(), |name| name.to_string());
            found(format!("has a damaged copy of {name}: {why}"));
        }
        copies += 1;
        ControlFlow::Continue(())
    })?;
    Ok(copies)
}

fn check(verifier: &Verifier, name: &[u8], value: &[u8]) -> Result<(), String> {
    let (_, body) = value
        .split_at_checked(CHECKSUM)
        .filter(|(sum, body)| **sum == checksum(body))
        .ok_or("its checksum is wrong")?;
    let record = wire::Entry::decode(body).ok().and_then(|entry| entry.record).ok_or("it is malformed")?;
    let record = verifier.authenticate(record).map_err(|rejection| rejection.to_string())?;
    if record.name().as_key() == name { Ok(()) } else { Err(format!("it is the record of {}", record.name())) }
}
