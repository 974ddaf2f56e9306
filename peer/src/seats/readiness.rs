//! The slots on which a node has caught up.

use std::collections::HashMap;
use std::time::Duration;

use amphora_proto::{Shard, Space};
use tokio::time::Instant;

/// A write that this node has turned down is at its other holders by this time.
const IN_FLIGHT: Duration = Duration::from_secs(2);

/// The slots on which this node has caught up, so that its "not found" means something.
#[derive(Default)]
pub(crate) struct Readiness {
    ready: Slots,
    /// The slots of names in which the holders that have caught up have every entry that this node has.
    shown: Slots,
    /// Those in which a keeper that had caught up had entries which this node has yet to fetch.
    owed: Slots,
    /// Rises when anything is taken back, which voids any catching up that was under way.
    pub(crate) era: u64,
    retracted: Option<Instant>,
}

impl Readiness {
    pub(crate) fn covers(&self, shard: Shard) -> bool {
        self.ready.covers(shard)
    }

    pub(crate) fn add(&mut self, shard: Shard) {
        self.ready.add(shard);
        self.owed.remove(shard);
    }

    pub(crate) fn note_owed(&mut self, shard: Shard) {
        self.owed.add(shard);
    }

    pub(crate) fn note_paid(&mut self, shard: Shard) {
        self.owed.remove(shard);
    }

    pub(crate) fn is_owed(&self, shard: Shard) -> bool {
        self.owed.touches(shard)
    }

    /// Forgets every slot outside these shards: writes to it pass this node by from now on.
    pub(crate) fn retain(&mut self, shards: impl Iterator<Item = Shard>) {
        self.ready.retain(shards);
    }

    /// Forgets a shard in which this node has turned down a write.
    pub(crate) fn retract(&mut self, shard: Shard) {
        self.ready.remove(shard);
        (self.era, self.retracted) = (self.era + 1, Some(Instant::now()));
    }

    /// Whether catching up now would find every write that it has turned down.
    pub(crate) fn may_catch_up(&self) -> bool {
        self.retracted.is_none_or(|retracted| retracted.elapsed() > IN_FLIGHT)
    }

    pub(crate) fn has_shown(&self, shard: Shard) -> bool {
        self.shown.covers(shard)
    }

    pub(crate) fn note_shown(&mut self, shard: Shard, era: u64) {
        if era == self.era {
            self.shown.add(shard);
        }
    }

    pub(crate) fn retain_shown(&mut self, shards: impl Iterator<Item = Shard>) {
        self.shown.retain(shards);
    }

    pub(crate) fn clear(&mut self) {
        *self = Self { era: self.era + 1, owed: std::mem::take(&mut self.owed), ..Self::default() };
    }
}

#[derive(Default)]
struct Slots {
    slots: HashMap<Space, Vec<u64>>,
}

/// The words of the bit set that a shard touches, and its bits in each.
fn words(shard: Shard) -> impl Iterator<Item = (usize, u64)> {
    let (zone, low) = (shard.zone, 63);
    let bits = amphora_proto::Zone { value: zone.value & low, free: zone.free & low }
        .slots()
        .fold(0, |bits, slot| bits | 1 << slot);
    amphora_proto::Zone { value: zone.value >> 6, free: zone.free >> 6 }
        .slots()
        .map(move |word| (usize::from(word), bits))
}

impl Slots {
    fn covers(&self, shard: Shard) -> bool {
        self.slots
            .get(&shard.space)
            .is_some_and(|set| words(shard).all(|(word, bits)| set.get(word).is_some_and(|word| word & bits == bits)))
    }

    fn add(&mut self, shard: Shard) {
        let set = self.slots.entry(shard.space).or_default();
        set.resize(set.len().max(usize::from(shard.zone.last() >> 6) + 1), 0);
        words(shard).for_each(|(word, bits)| set[word] |= bits);
    }

    fn retain(&mut self, shards: impl Iterator<Item = Shard>) {
        let mut kept = Self::default();
        shards.for_each(|shard| kept.add(shard));
        self.slots.retain(|space, set| {
            let Some(kept) = kept.slots.get(space) else { return false };
            set.truncate(kept.len());
            set.iter_mut().zip(kept).for_each(|(word, kept)| *word &= kept);
            true
        });
    }

    fn touches(&self, shard: Shard) -> bool {
        self.slots
            .get(&shard.space)
            .is_some_and(|set| words(shard).any(|(word, bits)| set.get(word).is_some_and(|word| word & bits != 0)))
    }

    fn remove(&mut self, shard: Shard) {
        let set = self.slots.entry(shard.space).or_default();
        words(shard).for_each(|(word, bits)| set.get_mut(word).into_iter().for_each(|word| *word &= !bits));
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::Zone;

    use super::*;

    #[test]
    fn a_slot_that_was_given_up_is_not_ready_when_it_is_regained() {
        let (mut readiness, shard) = (Readiness::default(), |zone| Shard { space: Space::Names, zone });
        let kept = Zone::ALL.half(1 << 9, true).half(1 << 2, false);
        readiness.add(shard(Zone::ALL));
        readiness.retain([shard(kept)].into_iter());
        readiness.retain([shard(Zone::ALL)].into_iter());
        assert!(readiness.covers(shard(kept)) && !readiness.covers(shard(Zone::ALL)));
        assert!((0..=u16::MAX).all(|slot| readiness.covers(shard(Zone::slot(slot))) == kept.contains(slot)));
    }
}
