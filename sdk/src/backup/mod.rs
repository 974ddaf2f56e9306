//! A whole world in one file.

mod erasures;
mod export;
mod format;
mod import;
mod repair;
mod schedule;
mod series;
mod staging;

pub use import::Imported;
pub(crate) use schedule::Schedule;
