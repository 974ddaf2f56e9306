//! The directory: a Raft cluster that decides who may join, which groups exist, and every write
//! to a guarded name.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

mod admission;
mod backup;
mod commits;
mod database;
mod freight;
mod groups;
mod liveness;
mod log;
mod machine;
mod member;
mod membership;
mod messages;
mod network;
mod pipeline;
mod raft;
mod service;
mod spreading;
mod state;
mod tables;
mod tail;
mod ticket;
mod transactions;
mod upkeep;

pub use backup::guarded_records;
pub use member::{Member, MemberConfig, Start};
pub use ticket::{Ticket, ticket_secret};
