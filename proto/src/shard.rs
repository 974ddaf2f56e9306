//! Where records are filed. Both tiers divide names into slots, and differ in who holds a slot.

use crate::{BUCKETS, Error, GroupId, Name, NameKey, Refusals, Result, wire};

/// Consecutive segments that share their holders.
pub const SEGMENT_RUN: u64 = 16;
/// Space numbers below this are the overlay's.
const FIRST_GROUP: u64 = 16;

/// One of the collections of records that a holder keeps apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    /// The overlay's objects, by the hash of their name.
    Names,
    /// The overlay's index of positioned objects, by map tile. It holds headers alone.
    Tiles,
    /// The overlay's segments of large values, and the leases of their uploads.
    Segments,
    /// A group's objects, by bucket.
    Group(GroupId),
}

impl Space {
    /// The spaces whose holders are the nodes closest to a slot.
    pub const OVERLAY: [Self; 3] = [Self::Names, Self::Tiles, Self::Segments];

    /// The space's number, on the wire and on disk.
    pub fn number(self) -> u64 {
        match self {
            Self::Names => 0,
            Self::Tiles => 1,
            Self::Segments => 2,
            Self::Group(id) => id.saturating_add(FIRST_GROUP),
        }
    }

    /// The inverse of [`Space::number`].
    pub fn from_number(number: u64) -> Option<Self> {
        Self::OVERLAY
            .into_iter()
            .find(|space| space.number() == number)
            .or(number.checked_sub(FIRST_GROUP).map(Self::Group))
    }

    /// The group, if this is a group's space.
    pub fn group(self) -> Option<GroupId> {
        if let Self::Group(id) = self { Some(id) } else { None }
    }

    /// Whether the space's records are copies of what `Names` decides.
    pub fn is_derived(self) -> bool {
        matches!(self, Self::Tiles | Self::Group(_))
    }
}

/// The slots that equal `value` in every bit outside `free`.
///
/// Under the XOR metric, the slots that have the same closest nodes take this shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Zone {
    /// The lowest slot.
    pub value: u16,
    /// The bits in which the slots differ.
    pub free: u16,
}

impl Zone {
    /// Every slot.
    pub const ALL: Self = Self { value: 0, free: u16::MAX };

    /// One slot.
    pub fn slot(slot: u16) -> Self {
        Self { value: slot, free: 0 }
    }

    /// Whether the zone has this slot.
    pub fn contains(self, slot: u16) -> bool {
        slot & !self.free == self.value
    }

    /// The highest slot.
    pub fn last(self) -> u16 {
        self.value | self.free
    }

    /// The slots that are in both zones.
    pub fn intersect(self, other: Self) -> Option<Self> {
        let agree = (self.value ^ other.value) & !self.free & !other.free == 0;
        agree.then_some(Self { value: self.value | other.value, free: self.free & other.free })
    }

    /// The half of the zone in which the free bit `bit` is as given.
    pub fn half(self, bit: u16, set: bool) -> Self {
        Self { value: self.value | if set { bit } else { 0 }, free: self.free & !bit }
    }

    /// The slots that share at least `depth` leading bits with `key`; none past a depth of 16.
    pub fn around(key: u16, depth: u8) -> Option<Self> {
        let free = (u32::from(u16::MAX) >> depth.min(16)) as u16;
        (depth <= 16).then_some(Self { value: key & !free, free })
    }

    /// The slots of this zone that are not in `other`.
    pub fn without(mut self, other: Self) -> Vec<Self> {
        if self.intersect(other).is_none() {
            return vec![self];
        }
        let mut rest = Vec::new();
        while let Some(top) = (self.free & !other.free).checked_ilog2() {
            let is_set = other.value >> top & 1 == 1;
            rest.push(self.half(1 << top, !is_set));
            self = self.half(1 << top, is_set);
        }
        rest
    }

    /// The zone cut along its `bits` highest free bits.
    pub fn split(self, bits: u32) -> Vec<Self> {
        match self.free.checked_ilog2() {
            Some(top) if bits > 0 => {
                [false, true].into_iter().flat_map(|set| self.half(1 << top, set).split(bits - 1)).collect()
            }
            _ => vec![self],
        }
    }

    /// The slots, lowest first.
    pub fn slots(self) -> impl Iterator<Item = u16> {
        let next = move |bits: &u16| Some(bits.wrapping_sub(self.free) & self.free).filter(|next| *next != 0);
        std::iter::successors(Some(0), next).map(move |bits| self.value | bits)
    }
}

/// Some slots of one space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard {
    /// The space.
    pub space: Space,
    /// The slots.
    pub zone: Zone,
}

fn hash_slot(parts: &[&[u8]]) -> u16 {
    let mut hasher = blake3::Hasher::new();
    parts.iter().for_each(|part| _ = hasher.update(part));
    let hash = hasher.finalize();
    u16::from_be_bytes([hash.as_bytes()[0], hash.as_bytes()[1]])
}

impl Shard {
    /// One slot of a space.
    pub fn slot(space: Space, slot: u16) -> Self {
        Self { space, zone: Zone::slot(slot) }
    }

    /// Whether it has every slot of `part`.
    pub fn contains(self, part: Self) -> bool {
        self.space == part.space && self.zone.intersect(part.zone) == Some(part.zone)
    }

    /// The bucket of a name in a group.
    pub fn bucket(group: GroupId, name: &Name) -> Self {
        Self::slot(Space::Group(group), hash_slot(&[name.as_key()]) % BUCKETS as u16)
    }

    /// Every bucket of a group's space.
    pub fn buckets(space: Space) -> impl Iterator<Item = Self> {
        (0..BUCKETS as u16).map(move |bucket| Self::slot(space, bucket))
    }

    /// The overlay's slot for a name, or for all names under a `together` prefix.
    pub(crate) fn name(name: &Name) -> Self {
        Self::slot(Space::Names, hash_slot(&[name.as_key()]))
    }

    /// The slot of a run of segments. An upload's lease lies with its first run.
    pub(crate) fn run(object: &Name, upload: u64, index: u64) -> Self {
        Self::slot(
            Space::Segments,
            hash_slot(&[object.as_key(), &upload.to_be_bytes(), &(index / SEGMENT_RUN).to_be_bytes()]),
        )
    }

    /// The slot of one stripe of a tile. Stored indexes depend on it.
    pub(crate) fn tile(level: u8, number: u16, stripe: u8) -> Self {
        let finer = [level, stripe];
        let finer: &[u8] = if finer == [0; 2] { &[] } else { &finer };
        Self::slot(Space::Tiles, hash_slot(&[b"tile", &number.to_be_bytes(), finer]))
    }

    /// The shard for the wire, with a digest of the holders that the sender knows.
    pub fn to_wire(self, seats: u32) -> wire::Shard {
        wire::Shard { space: self.space.number(), value: self.zone.value.into(), free: self.zone.free.into(), seats }
    }
}

impl TryFrom<&wire::Shard> for Shard {
    type Error = Error;

    fn try_from(shard: &wire::Shard) -> Result<Self> {
        match (Space::from_number(shard.space), u16::try_from(shard.value), u16::try_from(shard.free)) {
            (Some(space), Ok(value), Ok(free)) if value & free == 0 => Ok(Self { space, zone: Zone { value, free } }),
            _ => Err(Error::malformed("a shard")),
        }
    }
}
