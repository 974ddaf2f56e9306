//! HTTP over an Amphora [`Node`](amphora::Node). The gateway acts as that node's player.
//!
//! ```no_run
//! # async fn run(node: amphora::Node) -> amphora::Result<()> {
//! let gateway = amphora_gateway::Gateway::bind("127.0.0.1:7700", None).await?;
//! gateway.serve(node, std::future::pending()).await;
//! # Ok(()) }
//! ```

mod guard;
mod listing;
mod objects;
mod overview;
mod params;
mod problem;
mod range;
mod server;
mod transactions;

pub use server::Gateway;
