//! One libp2p endpoint for each node: gRPC inside its streams, Kademlia, pacing for home connections, and a link conditioner.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

mod address;
mod alarm;
mod causes;
mod channel;
mod clock;
mod conditioner;
mod directory;
mod driver;
mod endpoint;
mod frames;
mod freezer;
mod greeting;
mod hello;
mod lag;
mod lane;
mod latest;
mod load;
mod machine_clock;
mod memory;
mod muxer;
mod outlook;
mod paced;
mod papers;
mod port;
mod progress;
mod relay;
mod routing;
mod server;
mod session;
mod streams;
mod survey;
mod tasks;
mod transport;
mod uplink;
mod veil;
mod visitor;

pub use address::{is_loopback, resolve};
pub use channel::{Channel, within};
pub use clock::Clock;
pub use conditioner::{Bandwidth, Conditioner, Traffic, conditioner_in_memory};
pub use directory::{DirectoryClient, LEADER_HINT};
pub use endpoint::{Endpoint, EndpointConfig};
pub use lag::Lag;
pub use lane::{Lane, Purpose};
pub use latest::{Latest, TakeLatest};
pub use machine_clock::{WallClock, awake};
pub use papers::Credentials;
pub use progress::Progress;
pub use routing::{Neighbour, overlay_key};
pub use server::Caller;
pub use session::Session;
pub use tasks::Tasks;
pub use uplink::{Flow, Uplink};
