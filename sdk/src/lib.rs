//! Keeps a multiplayer game's state on its players' machines.
//!
//! # A first world
//!
//! A game joins a world with its invite and gets a [`Node`]. Here `LocalWorld` (feature
//! `local-world`) runs the world in the same process, as a game's tests would.
//!
//! ```
//! use amphora::{Area, Change, LocalWorld};
//!
//! # #[tokio::main] async fn main() -> amphora::Result<()> {
//! let world = LocalWorld::start().await?;
//! let ada = world.node().player("ada").at(120.0, 48.5).join().await?;
//! let bob = world.node().player("bob").at(125.0, 50.0).join().await?;
//!
//! // Objects have a name and a value, and may have a position and a lifetime.
//! ada.put("/world/chest/12", "3 gold").at(121.0, 50.0).safe().await?;
//! let chest = bob.get("/world/chest/12").await?.expect("ada has written it");
//! assert_eq!(chest.value(), "3 gold");
//!
//! // A watch gives what is near the player, and then every change to that.
//! let mut nearby = bob.watch_area(Area::around_me(50.0)).await?;
//! let Some(Change::Put { info, .. }) = nearby.next().await else { panic!() };
//! assert_eq!(info.name().to_string(), "/world/chest/12");
//!
//! // What two players may race for goes under a guarded name. Only one can take this sword.
//! let sword = ada.put("/guarded/ground/sword", "sharp").await?;
//! let take = |node: &amphora::Node, bag: &str| {
//!     node.transaction().delete_if("/guarded/ground/sword", sword.version).create(bag, "sharp").commit()
//! };
//! take(&ada, "/players/ada/save/sword").await?;
//! assert!(matches!(take(&bob, "/players/bob/save/sword").await, Err(amphora::Error::Conflict { .. })));
//!
//! ada.leave().await;
//! # Ok(()) }
//! ```
//!
//! # Modes
//!
//! | Call | Returns when | Promise |
//! | --- | --- | --- |
//! | fast write (the default) | one other node has it | The rest follow |
//! | [safe write](Put::safe) | a majority in each tier has it | It survives any minority of its holders |
//! | fast read (the default) | one holder has answered | Never older than what this node has seen |
//! | [parallel read](Get::parallel) | the first of all holders has | The same, with the shortest tail |
//! | [safe read](Get::safe) | a majority has | It sees every finished safe write |
//!
//! A game with no async runtime uses [`polled`] instead, which starts the same calls and polls for their results.
//!
//! Every call has a deadline, and its [`Error`] says whether anything may have changed.

mod admin;
mod builder;
mod dossier;
mod events;
mod files;
mod folder;
mod get;
mod history;
mod keys;
mod list;
mod lock;
mod map;
mod names;
mod node;
mod object;
mod offer;
mod offline;
mod plan;
mod players;
pub mod polled;
mod put;
mod status;
mod tier;
mod transaction;
mod uplink;
mod watch;

#[cfg(feature = "local-world")]
mod backup;
#[cfg(feature = "local-world")]
mod directory;
#[cfg(feature = "local-world")]
mod invites;
#[cfg(feature = "local-world")]
mod local;
#[cfg(feature = "local-world")]
mod operator;
#[cfg(feature = "local-world")]
mod rules;

#[cfg(feature = "unstable-hooks")]
pub mod hooks;
#[cfg(feature = "unstable-testing")]
pub mod testing;

pub use amphora_net::{Bandwidth, Conditioner, Flow, Purpose, Traffic};
pub use amphora_peer::{CallKind, Latencies, ReadMode, Source, Stats, Upload, WriteMode, Written};
pub use amphora_proto::{
    Admission, Alteration, Bounds, Component, Dismissal, Error, Grouping, Name, Position, Result, Settings, Version,
    WorldFile,
};
pub use builder::{NodeBuilder, StoreKind};
pub use bytes::Bytes;
pub use events::{Event, Events};
pub use folder::{FolderReport, check_folder};
pub use get::{Get, Open};
pub use history::{Restore, Revision};
pub use list::{Area, List, Page};
pub use lock::{Acquire, Lock};
pub use map::{GroupInfo, MemberInfo, PlayerInfo, WorldMap};
pub use names::IntoName;
pub use node::Node;
pub use object::{Download, Info, Object, Pieces};
pub use offer::{Accept, Offer};
pub use offline::Queued;
pub use plan::{PlannedWrite, WriteKind};
pub use players::PlayerReport;
pub use put::{Delete, Put};
pub use status::{Role, Status};
pub use tier::Tier;
pub use transaction::{Committed, Transaction};
pub use watch::{Change, Watch, WatchRequest};
#[cfg(feature = "local-world")]
pub use {
    backup::Imported,
    directory::{Directory, DirectoryBuilder},
    invites::NewInvite,
    local::{LocalWorld, LocalWorldBuilder},
    operator::Operator,
};

/// The sizes past which a request is refused.
pub mod limits {
    pub use amphora_proto::limits::{
        DEFAULT_PAGE, HISTORY, INLINE_BYTES, LEAST_UPLOAD_BUDGET, METADATA_BYTES, NAME_BYTES, NAME_COMPONENTS,
        OFFER_TERM, PAGE, PLAYER_BYTES, TRANSACTION_BYTES, TRANSACTION_WRITES, VALUE_BYTES,
    };
}
