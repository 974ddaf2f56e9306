//! Tests of whole worlds that mostly wait for timeouts, in virtual time.

mod copies;
mod custody;
mod faults;
mod forgetting;
mod keepers;
mod power;
#[path = "../../../sdk/tests/world/support.rs"]
pub mod support;

use amphora_sim::simulate;
use support::*;

const IN_MEMORY: bool = true;
