//! What each slot holds, in brief, and the sum of that over any zone.

use std::collections::BTreeMap;
use std::ops::Bound;

use amphora_proto::{Shard, Space};

/// The slots of a block differ in these bits.
const BLOCK: u16 = 0xff;

/// How many entries some slots have, and a digest that differs if any of them does.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    pub(crate) count: u64,
    pub(crate) digest: u64,
    /// What they count for. Holders of the same entries may differ in it.
    pub(crate) bytes: u64,
}

impl PartialEq for Summary {
    fn eq(&self, other: &Self) -> bool {
        (self.count, self.digest) == (other.count, other.digest)
    }
}

impl Summary {
    /// The summary once a part of it has changed from `old` to `new`.
    pub(super) fn with(self, old: Self, new: Self) -> Self {
        Self {
            count: (self.count + new.count).saturating_sub(old.count),
            digest: self.digest ^ old.digest ^ new.digest,
            bytes: (self.bytes + new.bytes).saturating_sub(old.bytes),
        }
    }
}

/// One number for the summaries of several shards, in their order.
pub(crate) fn combined_digest(summaries: impl Iterator<Item = Summary>) -> u64 {
    summaries.fold(0, |digest, summary| digest.wrapping_mul(31).wrapping_add(summary.digest))
}

/// Only slots and blocks that have entries.
#[derive(Default)]
pub(super) struct Summaries {
    slots: BTreeMap<(Space, u16), Summary>,
    /// Most zones are whole blocks, so a round of repair need not visit each slot.
    blocks: BTreeMap<(Space, u16), Summary>,
}

impl Summaries {
    pub(super) fn set(&mut self, space: Space, slot: u16, new: Summary) {
        let old =
            if new.count == 0 { self.slots.remove(&(space, slot)) } else { self.slots.insert((space, slot), new) };
        let block = self.blocks.entry((space, slot & !BLOCK)).or_default();
        *block = block.with(old.unwrap_or_default(), if new.count == 0 { Summary::default() } else { new });
        if block.count == 0 {
            self.blocks.remove(&(space, slot & !BLOCK));
        }
    }

    pub(super) fn of(&self, Shard { space, zone }: Shard) -> Summary {
        if zone.free == 0 {
            return self.slots.get(&(space, zone.value)).copied().unwrap_or_default();
        }
        let level = if zone.free & BLOCK == BLOCK { &self.blocks } else { &self.slots };
        let parts =
            level.range((space, zone.value)..=(space, zone.last())).filter(|((_, slot), _)| zone.contains(*slot));
        parts.fold(Summary::default(), |sum, (_, part)| sum.with(Summary::default(), *part))
    }

    /// The slots of a shard that have entries, from `first` on.
    pub(super) fn slots(&self, Shard { space, zone }: Shard, first: u16) -> impl Iterator<Item = u16> {
        let slots = self.slots.range((space, first.max(zone.value))..).map(|(key, _)| *key);
        slots
            .take_while(move |key| *key <= (space, zone.last()))
            .map(|(_, slot)| slot)
            .filter(move |slot| zone.contains(*slot))
    }

    /// The groups that have entries.
    pub(super) fn groups(&self) -> Vec<Space> {
        let next = |after: Space| {
            self.blocks
                .range((Bound::Excluded((after, u16::MAX)), Bound::Unbounded))
                .next()
                .map(|((space, _), _)| *space)
        };
        std::iter::successors(next(Space::Segments), |space| next(*space)).collect()
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::Zone;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeds::seeded())]

        #[test]
        fn a_zone_s_summary_is_the_sum_of_its_slots(
            changes in prop::collection::vec((any::<u16>().prop_map(|slot| slot & 0x8303), 0..3u64, any::<u64>()), 0..80),
            (value, free) in (any::<u16>(), prop_oneof![any::<u16>(), any::<u16>().prop_map(|free| free | BLOCK)]),
        ) {
            let (mut summaries, mut slots, zone) = (Summaries::default(), BTreeMap::new(), Zone { value: value & 0x8303 & !free, free });
            for (slot, count, digest) in changes {
                summaries.set(Space::Names, slot, Summary { count, digest, bytes: 9 * count });
                slots.insert(slot, (count, digest));
            }
            let inside = slots.into_iter().filter(|(slot, (count, _))| zone.contains(*slot) && *count > 0);
            let (count, digest) = inside.fold((0, 0), |sum, (_, slot)| (sum.0 + slot.0, sum.1 ^ slot.1));
            let sum = summaries.of(Shard { space: Space::Names, zone });
            prop_assert_eq!((sum.count, sum.digest, sum.bytes), (count, digest, 9 * count));
        }
    }
}
