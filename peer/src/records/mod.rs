//! Records between nodes: their bounds, their checking, and what a stream leaves out of them.

mod abbreviation;
mod checker;
mod lies;
mod limits;

pub(crate) use abbreviation::{Abbreviator, Expander, record_in};
pub(crate) use checker::Checker;
pub use lies::Lie;
pub(crate) use lies::{Liar, alter, as_told};
pub(crate) use limits::{BATCH, BATCH_BYTES, FOLLOW_HEARTBEAT, REQUEST_BYTES, SHARDS, STUBS, TAPPED};
