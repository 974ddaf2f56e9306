//! A whole world in one file.

mod export;
mod format;
mod import;
