//! A whole world in one file.

mod export;
mod format;
mod import;
mod series;

pub(crate) use series::Series;
