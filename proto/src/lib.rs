//! Amphora's shared vocabulary: names, signed records, certificates, rules and the world map.
//!
//! Nothing here does I/O or reads a clock. Games use the `amphora-sdk` crate; this one follows
//! its needs and makes no promise of a stable API.

mod alteration;
mod area;
mod atlas;
mod batch;
mod candidacy;
mod cells;
mod certificate;
mod charts;
mod editions;
mod erasures;
mod error;
mod identity;
mod invite;
mod ledger;
pub mod limits;
mod lineage;
mod map;
mod name;
mod offer;
mod pass;
mod position;
mod rate;
mod record;
mod rules;
mod seal;
mod settings;
mod shard;
mod sheet;
pub mod status;
pub mod text;
mod tiling;
mod time;
mod uri;
mod verifier;
mod world;
mod world_file;

/// The generated gRPC messages, clients and servers.
#[allow(missing_docs, unreachable_pub, clippy::all)]
pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/amphora.v1.rs"));
}

pub use alteration::Alteration;
pub use area::{Circle, Filter};
pub use atlas::Atlas;
pub use batch::{Draft, Signer};
pub use certificate::{Certificate, Role, check_player_name, guest_name, warrant_text};
pub use charts::Charts;
pub use editions::{EDITIONS, thin_editions};
pub use erasures::Erasures;
pub use error::{Dismissal, Error, Refusals, Result};
pub use identity::{Contact, Keypair, NodeId, Purpose};
pub use invite::{Invite, OperatorToken};
pub use ledger::{BUCKETS, Ledger};
pub use lineage::Lineage;
pub use map::{Amendment, Group, GroupId, Map};
pub use name::{Component, Name, NameKey};
pub use offer::SignedOffer;
pub use position::{Bounds, Position};
pub use rate::RateLimiter;
pub use record::{FORMAT, Rank, Record};
pub use rules::{Policy, Rules};
pub use seal::ReadKey;
pub use settings::{Admission, Grouping, Settings};
pub use shard::{SEGMENT_RUN, Shard, Space, Zone};
pub use sheet::Sheet;
pub use tiling::Tiling;
pub use time::{Version, VersionParts, WorldTime};
pub use verifier::{Rejection, Verifier};
pub use world::World;
pub use world_file::{Genesis, WorldFile};
