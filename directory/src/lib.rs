//! The directory: a Raft cluster that decides who may join, which groups exist, and every write
//! to a guarded name.
//!
//! The modules are layers, declared from the bottom up, and each imports only from those before it.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

// What each command does.
mod state;

// The file that it is kept in.
mod storage;

// Opening what earlier releases stored.
mod migrations;
// Agreeing on commands.
mod raft;

// Deciding which to propose.
mod leader;

// Who may call what.
mod service;

// The whole.
mod member;

pub use leader::ticket::{Ticket, ticket_secret};
pub use member::{Member, MemberConfig, Start};
pub use storage::audit::audit;
pub use storage::backup::{guarded_records, lasting_part, members_in, rows_in};
