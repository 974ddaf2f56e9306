//! Holding and finding objects: group storage, the overlay, quorums and repair.
//!
//! The modules are layers, declared from the bottom up, and each imports only from those before it. A
//! part is a type whose fields are all that it can reach. A layer's `mod.rs` puts its parts together, and `peer` the layers.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

#[cfg(test)]
mod seeds;

// Records between nodes.
mod records;

// What this node holds.
mod shelf;

// Who holds what.
mod seats;

// Asking holders.
mod asking;

// Changes on their way to watchers.
mod feeds;

// Serving as a holder.
mod holder;

// The game's calls.
mod calls;

// Its large values and its watches.
mod large;
mod watch;

// Keeping copies where they belong.
mod repair;

// Facing the others, and whoever looks on.
mod inspection;
mod presence;
mod service;

// The whole.
mod peer;

pub use amphora_store as store;
pub use calls::{
    Attributes, CallKind, Found, Latencies, Prepared, Query, ReadMode, Source, WriteMode, Written, committed,
    from_queue,
};
pub use feeds::Notice;
pub use inspection::{Holding, Inspector, Stats};
pub use large::{Upload, segment_names};
pub use peer::{Peer, PeerConfig};
pub use records::Lie;
pub use seats::Part;
pub use shelf::{Entry, audit};
