//! Looking at a node from outside.

mod inspector;
mod stats;

pub use inspector::{Holding, Inspector};
pub use stats::Stats;
