//! The C ABI over [`amphora::polled`]. `include/amphora.h` is generated from this crate.
#![allow(unsafe_code)]

mod boundary;
mod calls;
mod events;
mod nodes;
mod types;

pub use boundary::amphora_last_error;
pub use calls::*;
pub use nodes::*;
pub use types::*;
