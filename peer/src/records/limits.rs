//! The bounds that a holder and those who ask it must agree on.

use std::time::Duration;

/// Requests in one message.
pub(crate) const BATCH: usize = 256;
/// A message takes no further request or reply past this.
pub(crate) const BATCH_BYTES: usize = 256 << 10;
/// Shards in one request.
pub(crate) const SHARDS: usize = 512;
/// Stubs in one reply to `List`.
pub(crate) const STUBS: usize = 512;
/// The largest message that a holder reads.
pub(crate) const REQUEST_BYTES: usize = 1 << 20;
/// A watcher hears this often that its holder is still there.
pub(crate) const FOLLOW_HEARTBEAT: Duration = Duration::from_secs(2);
/// Writers that one watch taps.
pub(crate) const TAPPED: usize = 64;
