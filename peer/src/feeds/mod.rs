//! Changes on their way to watchers: the `feed` in which they are numbered, and the `views` in which they end.

mod feed;
mod thinning;
mod view;
mod views;

pub(crate) use feed::{Change, Feed};
pub(crate) use thinning::Thinning;
pub use view::Notice;
pub(crate) use view::View;
pub(crate) use views::{Heard, SharedView, Views};
