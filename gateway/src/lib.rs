//! HTTP over an Amphora [`Node`](amphora::Node). The gateway acts as that node's player. The `ndn` feature adds `NdnFace`, for Named Data Networking.
//!
//! ```no_run
//! # async fn run(node: amphora::Node) -> amphora::Result<()> {
//! let gateway = amphora_gateway::Gateway::bind("127.0.0.1:7700", None).await?;
//! gateway.serve(node, std::future::pending()).await;
//! # Ok(()) }
//! ```

mod attributes;
mod context;
mod dashboard;
mod guard;
mod history;
mod listener;
mod listing;
mod metrics;
mod modes;
#[cfg(feature = "ndn")]
mod ndn;
mod nomad;
mod objects;
mod offers;
mod openapi;
mod overview;
mod params;
mod players;
mod problem;
mod queue;
mod range;
mod server;
mod transactions;
mod uplink;

#[cfg(feature = "ndn")]
pub use ndn::NdnFace;
pub use server::Gateway;
