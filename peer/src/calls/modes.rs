//! How a read or a write is made.

use amphora_proto::Name;
use amphora_proto::wire::Tiers;
use tokio::time::Instant;

/// When a write returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteMode {
    /// Once one other node has it. The rest follow.
    #[default]
    Fast,
    /// Once a majority in each tier has it, synced if on disk, and a keeper if one is in reach.
    Safe,
}

/// Whom a read asks, and when it returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadMode {
    /// This node's own copy, else one holder in each tier. The first valid record.
    #[default]
    Fast,
    /// All holders at once. The first valid record.
    Parallel,
    /// All holders. The newest record of a majority, so it sees every finished safe write.
    Safe,
}

impl ReadMode {
    /// The word for it in the HTTP API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Fast => "fast",
            Self::Parallel => "parallel",
            Self::Safe => "safe",
        }
    }
}

/// A read.
#[derive(Clone, Debug)]
pub struct Query {
    /// What to read.
    pub name: Name,
    /// How.
    pub mode: ReadMode,
    /// Which tiers to ask.
    pub tiers: Tiers,
    /// Whether to leave the content where it is.
    pub header_only: bool,
    /// When to give up.
    pub deadline: Instant,
}
