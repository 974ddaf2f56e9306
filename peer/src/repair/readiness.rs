use std::collections::HashMap;

use amphora_proto::{Shard, Space};

/// The slots on which this node has caught up, so that its "not found" means something.
#[derive(Default)]
pub(crate) struct Readiness {
    slots: HashMap<Space, Vec<u64>>,
    /// Rises when everything is forgotten, which voids any catching up that was under way.
    pub(super) era: u64,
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

impl Readiness {
    pub(crate) fn covers(&self, shard: Shard) -> bool {
        self.slots
            .get(&shard.space)
            .is_some_and(|set| words(shard).all(|(word, bits)| set.get(word).is_some_and(|word| word & bits == bits)))
    }

    pub(super) fn add(&mut self, shard: Shard) {
        let set = self.slots.entry(shard.space).or_default();
        set.resize(set.len().max(usize::from(shard.zone.last() >> 6) + 1), 0);
        words(shard).for_each(|(word, bits)| set[word] |= bits);
    }

    /// Forgets every slot outside these shards: writes to it pass this node by from now on.
    pub(super) fn retain(&mut self, shards: impl Iterator<Item = Shard>) {
        let mut kept = Self::default();
        shards.for_each(|shard| kept.add(shard));
        self.slots.retain(|space, set| {
            let Some(kept) = kept.slots.get(space) else { return false };
            set.truncate(kept.len());
            set.iter_mut().zip(kept).for_each(|(word, kept)| *word &= kept);
            true
        });
    }

    pub(crate) fn clear(&mut self) {
        self.slots.clear();
        self.era += 1;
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
