//! Leading one group: admission, the ledger and its auction, migration, splitting and merging.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

mod auction;
mod office;
mod roster;
mod service;
mod shape;
mod standby;

pub use standby::SuperPeer;
