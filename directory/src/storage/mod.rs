//! The member's SQLite file.

pub(crate) mod audit;
pub(crate) mod backup;
pub(crate) mod database;
#[cfg(test)]
pub(crate) mod map_tests;
pub(crate) mod pages;
pub(crate) mod staging;
