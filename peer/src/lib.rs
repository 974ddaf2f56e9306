//! Holding and finding objects: group storage, the overlay, quorums and repair.
//!
//! A call goes from `calls` through a `canvass` of the `seats` of its shards, over `links`, to
//! each node's `holder` and its `shelf`. `repair` keeps the shelves in step.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

mod abbreviation;
mod annals;
mod calls;
mod canvass;
mod detector;
mod discovery;
mod holder;
mod inspection;
mod large;
mod ledgers;
mod limits;
mod links;
mod membership;
mod meter;
mod modes;
mod overlay;
mod part;
mod peer;
mod quorum;
mod repair;
mod room;
mod seating;
mod seats;
mod shelf;
mod stats;
mod thinning;
mod vigil;
mod watch;

pub use amphora_store as store;
pub use calls::{Attributes, Found, Source, Written};
pub use holder::Lie;
pub use inspection::Holding;
pub use large::{Prepared, Upload, Uploads, segment_names};
pub use meter::{CallKind, Latencies};
pub use modes::{Query, ReadMode, WriteMode};
pub use part::Part;
pub use peer::{Peer, PeerConfig};
pub use shelf::{Entry, audit};
pub use stats::Stats;
pub use watch::Notice;

/// A fixed seed, printed so that a failure can be replayed; `SEED` picks another.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Default::default()
    }
}
