//! The directory: a Raft cluster that decides who may join, which groups exist, and every write
//! to a guarded name.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

mod admission;
mod audit;
mod backup;
mod commits;
mod compaction;
mod database;
mod deposits;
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
mod receipts;
mod reigns;
mod service;
mod snapshot;
mod spreading;
mod state;
mod tables;
mod tail;
mod ticket;
mod timekeeping;
mod transactions;
mod turns;
mod twins;
mod upkeep;

pub use audit::audit;
pub use backup::{guarded_records, lasting_part};
pub use member::{Member, MemberConfig, Start};
pub use ticket::{Ticket, ticket_secret};
