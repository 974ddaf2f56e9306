//! One libp2p endpoint for each node: gRPC inside its streams, Kademlia, and a link conditioner.
//!
//! Games use the `amphora-sdk` crate; this one follows its needs and makes no promise of a
//! stable API.

mod adapter;
mod address;
mod channel;
mod clock;
mod conditioned;
mod conditioner;
mod directory;
mod driver;
mod endpoint;
mod hello;
mod lag;
mod port;
mod relay;
mod routing;
mod server;
mod session;
mod streams;
mod tasks;
mod transport;

pub use address::{is_loopback, resolve};
pub use channel::{Channel, Lane, within};
pub use clock::{Clock, WallClock};
pub use conditioner::{Conditioner, Traffic};
pub use directory::{DirectoryClient, LEADER_HINT};
pub use endpoint::{Endpoint, EndpointConfig};
pub use lag::Lag;
pub use routing::{Neighbour, overlay_key};
pub use server::Caller;
pub use session::{Credentials, Session};
pub use tasks::Tasks;
