//! The layout of a holder's store. Numbers are big-endian, so keys sort by them.
//!
//! | Key | Value |
//! | --- | --- |
//! | `a` | the `Annals` |
//! | `e` space name | eight bytes of BLAKE3, then the `Entry` |
//! | `f` derived time space name | nothing: the calendar of markers to forget |
//! | `g` | how far `migration_v1` has got |
//! | `i` space slot name | the `Stub` |
//! | `n` | the time of the newest version of any name |
//! | `p` | for a moment, zeros that test a store which has failed |
//! | `r` | the reign in which the guarded copies were last checked |
//! | `s` space slot | count, digest, bytes |
//! | `t` time space name | nothing: the collector's calendar |
//! | `u` player | bytes stored |
//! | `x` | the time of the last erasure of which nothing is left |

use amphora_proto::{Name, NameKey, Space, WorldTime};

pub(super) const ANNALS: u8 = b'a';
pub(super) const ENTRY: u8 = b'e';
pub(super) const GRAVE: u8 = b'f';
pub(super) const MIGRATED: u8 = b'g';
pub(super) const INDEX: u8 = b'i';
pub(super) const NEWEST: u8 = b'n';
pub(super) const PROBE: u8 = b'p';
pub(super) const REIGN: u8 = b'r';
pub(super) const SUMMARY: u8 = b's';
pub(super) const TIMER: u8 = b't';
pub(super) const USAGE: u8 = b'u';
pub(super) const SCRUBBED: u8 = b'x';
/// Where the name starts in each kind of key.
pub(super) const ENTRY_NAME: usize = 9;
pub(super) const INDEX_NAME: usize = 11;

pub(super) fn entry(space: Space, name: &[u8]) -> Vec<u8> {
    [&[ENTRY], &space.number().to_be_bytes()[..], name].concat()
}

pub(super) fn index(space: Space, slot: u16, name: &[u8]) -> Vec<u8> {
    [&[INDEX], &space.number().to_be_bytes()[..], &slot.to_be_bytes(), name].concat()
}

pub(super) fn summary(space: Space, slot: u16) -> Vec<u8> {
    [&[SUMMARY], &space.number().to_be_bytes()[..], &slot.to_be_bytes()].concat()
}

pub(super) fn timer(time: WorldTime, space: Space, name: &Name) -> Vec<u8> {
    [&[TIMER], &time.0.to_be_bytes()[..], &space.number().to_be_bytes(), name.as_key()].concat()
}

pub(super) fn grave(time: WorldTime, space: Space, name: &[u8]) -> Vec<u8> {
    [&[GRAVE, space.is_derived().into()], &time.0.to_be_bytes()[..], &space.number().to_be_bytes(), name].concat()
}

pub(super) fn usage(player: &str) -> Vec<u8> {
    [&[USAGE], player.as_bytes()].concat()
}

/// The key after all that continue `key` with name components. No component starts with 0xff.
pub(super) fn end(key: &[u8]) -> Vec<u8> {
    [key, &[0xff]].concat()
}

/// The number at `offset`, or 0 if the bytes are too short.
pub(super) fn number(bytes: &[u8], offset: usize) -> u64 {
    bytes.get(offset..).and_then(|rest| rest.first_chunk()).copied().map_or(0, u64::from_be_bytes)
}

/// The slot in an index or summary key.
pub(super) fn slot(key: &[u8]) -> u16 {
    key.get(9..).and_then(|rest| rest.first_chunk()).copied().map_or(0, u16::from_be_bytes)
}
