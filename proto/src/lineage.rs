//! Which guarded versions belong to the directory's history.
//!
//! A directory that starts cannot know whether its folder is the latest or yesterday's copy. So every start begins
//! a reign, every guarded version names its own, and a version from a run that the state never had is void.

use crate::wire;

/// A world's reigns, and the spans that restores have undone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Lineage {
    reigns: Vec<wire::Reign>,
    undone: Vec<wire::Undone>,
}

impl Lineage {
    pub(crate) fn of(world: &wire::World) -> Self {
        Self { reigns: world.reigns.clone(), undone: world.undone.clone() }
    }

    /// The reign that new versions name; 0 before the first.
    pub fn reign(&self) -> u64 {
        self.reigns.last().map_or(0, |reign| reign.id)
    }

    /// The reign in which a version of this time was committed; none if that is before all that are remembered.
    pub fn reign_at(&self, time: u64) -> Option<u64> {
        self.reigns.iter().rfind(|reign| reign.since < time).map(|reign| reign.id)
    }

    /// How often the directory is known to have gone back.
    pub fn restores(&self) -> usize {
        self.undone.len()
    }

    /// Whether a guarded version is void. A reign above the latest is one that this account has yet to hear of.
    pub fn voids(&self, time: u64, reign: u64) -> bool {
        (reign <= self.reign() && self.reign_at(time).is_some_and(|ruling| ruling != reign))
            || self.undone.iter().any(|span| span.after < time && time <= span.through)
    }
}
