//! What a holder keeps of one object, and how two such things merge.

use std::time::Duration;

use amphora_proto::{NameKey, Record, VersionParts, WorldTime, wire};

/// A marker outlasts any older version that may still be on its way.
const IN_FLIGHT: Duration = Duration::from_secs(15);
/// A copy that repair brings within this time counts as having come from its writer.
const PROMPT: Duration = Duration::from_secs(5);

/// One object in one of a holder's spaces.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The highest version seen. Once it is no longer live, its header stays as a marker.
    pub record: Record,
    /// Where it is filed.
    pub slot: u16,
    /// When every version seen would have expired, so that the marker can go.
    pub keep_until: WorldTime,
    /// When this version came among the holder's fellows, if that was well after it was made, as beyond a partition; else 0.
    /// The annals of earlier moments do not speak for it. Holders need not agree on it.
    pub(crate) surfaced: WorldTime,
}

pub(super) fn digest(fingerprint: u64, keep_until: WorldTime) -> u64 {
    fingerprint.wrapping_mul(keep_until.0.wrapping_mul(2) | 1)
}

/// When an object that a stub is of ceases to be, if its marker is to stay beyond that.
pub(crate) fn buried(stub: &wire::Stub) -> Option<WorldTime> {
    let time = WorldTime::end(stub.ends).max(WorldTime(stub.version.unwrap_or_default().time));
    // Nothing but its marker says that an object of a group alone was deleted.
    (WorldTime::end(stub.keep_until) > time + IN_FLIGHT && stub.tiers() != wire::Tiers::Group).then_some(time)
}

impl Entry {
    /// An entry for one version. `keep_until` is what another holder knows of earlier ones.
    pub(crate) fn new(record: Record, slot: u16, keep_until: WorldTime) -> Self {
        let keep_until = keep_until.max(record.ends()).max(record.version().time() + IN_FLIGHT);
        Self { keep_until, slot, record, surfaced: WorldTime(0) }
    }

    /// The same, if the holder's fellows may have lacked it until `time`.
    pub(crate) fn surfacing_at(self, time: WorldTime) -> Self {
        Self { surfaced: if time > self.record.version().time() + PROMPT { time } else { self.surfaced }, ..self }
    }

    /// Commutative, associative and idempotent, so holders agree whatever the order of arrival.
    pub(crate) fn merge(self, other: Self) -> Self {
        let keep_until = self.keep_until.max(other.keep_until);
        Self { keep_until, ..if other.record.rank() > self.record.rank() { other } else { self } }
    }

    /// When the collector should next look: to drop the content, or the marker.
    pub(crate) fn due(&self) -> WorldTime {
        if self.record.content().is_some() { self.record.ends() } else { self.keep_until }
    }

    /// What the entry adds to its slot's summary.
    pub(crate) fn digest(&self) -> u64 {
        digest(self.record.rank().fingerprint, self.keep_until)
    }

    /// What it counts for against the holder's space and its writer's allowance.
    pub(crate) fn weight(&self) -> u64 {
        let overhead = 512 + 3 * self.record.name().as_key().len() + self.record.header().metadata.len();
        (overhead + self.record.content().map_or(0, |content| content.len())) as u64
    }

    /// Its line in the index. The key has the name and the slot.
    pub(crate) fn stub(&self) -> wire::Stub {
        let header = self.record.header();
        wire::Stub {
            version: header.version,
            fingerprint: self.record.rank().fingerprint,
            keep_until: self.keep_until.to_end(),
            ends: self.record.ends().to_end(),
            position: header.position,
            home: header.home,
            tiers: header.tiers,
            surfaced: self.surfaced.0,
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Draft, Keypair, Signer, Version};
    use proptest::prelude::*;

    use super::*;

    fn entries(versions: &[(u64, u64, u64, bool)]) -> Vec<Entry> {
        let draft = |&(time, writer, ttl, deleted): &(u64, u64, u64, bool)| {
            let header = wire::Header {
                version: Some(Version::new(WorldTime(time), writer).into()),
                expires: ttl * 10_000_000,
                ..Default::default()
            };
            Draft::new("/a".parse().unwrap(), header, (!deleted).then(|| "value".into()))
        };
        let records = Signer::world(Keypair::from_secret([1; 32])).sign(versions.iter().map(draft).collect());
        records.into_iter().map(|record| Entry::new(record, 0, WorldTime(0))).collect()
    }

    proptest! {
        #![proptest_config(crate::seeds::seeded())]

        #[test]
        fn any_order_of_arrival_ends_alike(
            (versions, shuffled) in prop::collection::vec((0..4u64, 0..2u64, 0..4u64, any::<bool>()), 1..8)
                .prop_flat_map(|versions| (Just(versions.clone()), Just([versions.clone(), versions].concat()).prop_shuffle()))
        ) {
            let merged = |versions: &[_]| entries(versions).into_iter().reduce(Entry::merge).unwrap();
            let (a, b) = (merged(&versions), merged(&shuffled));
            prop_assert_eq!((a.record.rank(), a.keep_until, a.digest()), (b.record.rank(), b.keep_until, b.digest()));
            prop_assert_eq!(Some((a.record.version().time().0, a.record.version().writer())), versions.iter().map(|v| (v.0, v.1)).max());
            prop_assert_eq!(a.keep_until == WorldTime::NEVER, versions.iter().any(|&(_, _, ttl, deleted)| ttl == 0 && !deleted));
        }
    }
}
