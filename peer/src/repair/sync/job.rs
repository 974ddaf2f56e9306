//! What one sync is to do with one shard, and how that ends.

use amphora_proto::{Error, Shard};

use super::fellow::Fellow;
use crate::shelf::Summary;

/// What this node wants of a shard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Aim {
    /// Both hold it, and this node has caught up.
    Turn,
    /// Both hold it, and this node is catching up.
    Both,
    /// This node is catching up, and the other may have held it before.
    Fetch,
    /// This node no longer holds it. It sends once the other has caught up from its fellows.
    Stray,
    /// This node has no room for it, and drops each copy that the other, a keeper, has.
    Relieve,
    /// This node is about to go, and cannot wait for the other to catch up.
    Leave,
}

impl Aim {
    pub(crate) fn is_catching_up(self) -> bool {
        matches!(self, Self::Both | Self::Fetch)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub(super) fellow: &'a Fellow,
    pub(super) shard: Shard,
    pub(super) aim: Aim,
    pub(super) theirs: Summary,
    /// Whether the other has caught up, and whether it takes only the copies that replace one.
    pub(super) ready: bool,
    pub(super) crowded: bool,
    pub(super) fetch: bool,
    pub(super) send: bool,
    /// Whether this node's entries are gone through for deleted ones even if none is to be sent.
    pub(super) purge: bool,
}

impl Job<'_> {
    /// The entries that settling it would go through, on the side that has more.
    pub(super) fn entries(&self, own: Summary) -> u64 {
        let own_count = if self.send || self.purge { own.count } else { 0 };
        match self.aim {
            Aim::Relieve => own_count,
            _ if own == self.theirs => 0,
            _ => own_count.max(if self.fetch { self.theirs.count } else { 0 }),
        }
    }

    /// Gives the shard up for now. The others go on.
    pub(super) fn unsettle(&self, why: Error) -> Outcome {
        self.fellow.trouble.lock().get_or_insert(why);
        Outcome::Unsettled
    }
}

/// How a comparison ended, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outcome {
    Unsettled,
    /// This node has left some of the other's entries for later, and may go on without them.
    PassedOver,
    /// Copies have moved, or are on their way from their writers.
    ForNow,
    /// Another comparison would change nothing.
    Settled,
}
