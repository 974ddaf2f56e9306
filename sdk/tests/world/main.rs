//! Whole worlds in one process, over real sockets and disks.
#![allow(clippy::unwrap_used)]

mod allowance;
mod backups;
mod basics;
mod clocks;
mod damage;
mod directory;
mod disks;
mod elections;
mod erasure;
mod far;
mod finding;
mod floods;
mod formats;
mod groups;
mod guarded;
mod hiding;
mod history;
mod invites;
mod large;
mod names;
mod offers;
mod offline;
mod polled;
mod remit;
mod restores;
mod rewrites;
mod room;
mod rules;
mod safety_net;
mod sanctions;
mod sightings;
mod slow_links;
pub mod support;
mod trust;
mod votes;
mod watching;

use support::*;

const IN_MEMORY: bool = false;
