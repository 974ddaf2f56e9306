//! The C ABI over [`amphora::polled`]. `include/amphora.h` is generated from this crate.
#![allow(unsafe_code)]

mod boundary;
mod calls;
mod details;
mod events;
mod held;
mod hosts;
mod locks;
mod nodes;
mod offers;
mod saves;
mod streams;
mod types;

pub use boundary::amphora_last_error;
pub use calls::*;
pub use details::*;
pub use hosts::*;
pub use locks::*;
pub use nodes::*;
pub use offers::*;
pub use saves::*;
pub use streams::*;
pub use types::*;
