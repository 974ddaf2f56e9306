//! The C ABI over [`amphora::polled`]. `include/amphora.h` is generated from this crate.
#![allow(unsafe_code)]

mod boundary;
mod calls;
mod events;
mod held;
mod hosts;
mod locks;
mod nodes;
mod streams;
mod types;

pub use boundary::amphora_last_error;
pub use calls::*;
pub use hosts::*;
pub use locks::*;
pub use nodes::*;
pub use streams::*;
pub use types::*;
