//! The table of promises, with all that excuses a world from one.

use crate::trial::journal::Effect;
use crate::trial::plan::{REPLICAS, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::trial) enum Promise {
    Genuine,
    Fresh,
    Forward,
    Ordered,
    Found,
    Deleted,
    Buried,
    Expired,
    Lasting,
    Guarded,
    Single,
    Private,
    Queued,
    Sanctioned,
    Watched,
    InPlace,
    Available,
}

/// What went on from shortly before a write until the call that missed it.
pub(super) struct Circumstances<'a> {
    pub(super) world: &'a World,
    pub(super) troubles: Effect,
    /// Whether the write was a fast one, and its writer has stopped since.
    pub(super) is_orphan: bool,
}

impl Circumstances<'_> {
    fn majority(&self) -> usize {
        REPLICAS.min(self.world.players).div_ceil(2)
    }

    /// Where no keeper has an object, a partition may fork it, and it is out of reach with a majority of its holders.
    fn may_fork(&self) -> bool {
        let is_split = self.troubles.parts || self.troubles.players_out.len() >= self.majority();
        self.may_be_lost() || (self.has_no_keeper() && is_split)
    }

    /// It may be lost with a majority of its holders, which a keeper is where players lack the room. A fast write may go with all who had it.
    fn may_be_lost(&self) -> bool {
        (self.has_no_keeper() && self.troubles.disks >= self.majority())
            || (self.troubles.keeper_lost && self.world.small > 0)
            || (self.is_orphan && self.troubles.disks > 0)
    }

    fn has_no_keeper(&self) -> bool {
        !self.world.has_keepers() || self.troubles.keeper_lost
    }

    /// Safe calls go on without a keeper that is out of reach, and players then work out what is true among themselves.
    fn lacks_a_keeper(&self) -> bool {
        self.troubles.keeper_out || self.troubles.parts
    }

    /// A holder that was out of touch for longer than `forget_after` has only history to tell a deleted object from a lost one.
    fn may_have_forgotten(&self) -> bool {
        self.world.forgets_soon && (self.lacks_a_keeper() || !self.troubles.players_out.is_empty())
    }
}

type Condition = fn(&Circumstances<'_>) -> bool;

pub(in crate::trial) struct Row {
    pub(in crate::trial) word: &'static str,
    pub(in crate::trial) says: &'static str,
    /// When the world need not keep it.
    pub(super) excuse: Condition,
    /// When the product is known to break it, as "What is not promised" in the guarantees says. The simulator still fails then.
    pub(super) known: Condition,
}

impl Promise {
    #[rustfmt::skip]
    pub(in crate::trial) fn row(self) -> Row {
        let [never, fork, loss]: [Condition; 3] = [|_| false, |it| it.may_fork(), |it| it.may_be_lost()];
        let [always, keeperless, forgotten]: [Condition; 3] = [|_| true, |it| it.lacks_a_keeper(), |it| it.may_have_forgotten()];
        let either: Condition = |it| it.lacks_a_keeper() || it.may_have_forgotten();
        let (word, excuse, known, says) = match self {
            Self::Genuine    => ("genuine",    never, never,      "an answer has only what was written, and nothing that was refused"),
            Self::Fresh      => ("fresh",      fork,  keeperless, "a safe read or a list sees every finished safe write"),
            Self::Forward    => ("forward",    fork,  always,     "a safe call never goes back behind a finished safe read"),
            Self::Ordered    => ("ordered",    fork,  keeperless, "a safe write wins over every one that finished before it began"),
            Self::Found      => ("found",      fork,  keeperless, "\"not found\" is true"),
            Self::Deleted    => ("deleted",    fork,  either,     "no safe read finds what was deleted, or replaced by what has expired"),
            Self::Buried     => ("buried",     loss,  forgotten,  "what was deleted is still gone once the world is at rest"),
            Self::Expired    => ("expired",    never, never,      "nothing is shown after its lifetime"),
            Self::Lasting    => ("lasting",    loss,  never,      "what was not deleted is never dropped"),
            Self::Guarded    => ("guarded",    never, never,      "the calls of a guarded name are linearizable"),
            Self::Single     => ("single",     never, never,      "an item exists exactly once"),
            Self::Private    => ("private",    never, never,      "a private value reaches nobody else"),
            Self::Queued     => ("queued",     never, never,      "an offline write is read back, and reaches the world"),
            Self::Sanctioned => ("sanctioned", never, never,      "a ban and an erasure hold"),
            Self::Watched    => ("watched",    never, never,      "a watch keeps its order, and shows the truth once the world is at rest"),
            Self::InPlace    => ("in-place",   never, never,      "within 60 s of the last fault, every copy is in its place"),
            Self::Available  => ("available",  never, never,      "once the faults have ended, every node starts and every call succeeds"),
        };
        Row { word, says, excuse, known }
    }
}
