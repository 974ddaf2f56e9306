//! The bounds that a holder and those who ask it must agree on.

/// Requests in one message.
pub(crate) const BATCH: usize = 256;
/// A message takes no further request or reply past this.
pub(crate) const BATCH_BYTES: usize = 256 << 10;
/// Shards in one request.
pub(crate) const SHARDS: usize = 512;
/// Stubs in one reply to `List`.
pub(crate) const PAGE: usize = 512;
