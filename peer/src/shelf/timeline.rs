//! Sets of moments, and one such set for each part of the overlay.

use std::collections::{HashMap, HashSet};

use amphora_proto::{Zone, wire};

/// Past these, the oldest are dropped, which only claims less.
const SPANS: usize = 512;
const PARTS: usize = 256;

/// Milliseconds of world time: closed intervals that are in order and apart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Spans(Vec<(u64, u64)>);

impl Spans {
    pub(crate) fn add(&mut self, mut start: u64, mut end: u64) {
        let first = self.0.partition_point(|(_, other)| *other < start);
        let past = self.0.partition_point(|(other, _)| *other <= end);
        if first < past {
            (start, end) = (start.min(self.0[first].0), end.max(self.0[past - 1].1));
        }
        self.0.splice(first..past.max(first), [(start, end)]);
        self.0.drain(..self.0.len().saturating_sub(SPANS));
    }

    pub(crate) fn unite(&mut self, other: &Self) {
        other.0.iter().for_each(|(start, end)| self.add(*start, *end));
    }

    /// Takes back all that is after `last`.
    pub(crate) fn end_by(&mut self, last: u64) {
        self.0.retain(|(start, _)| *start <= last);
        self.0.last_mut().into_iter().for_each(|(_, end)| *end = last.min(*end));
    }

    /// Takes back what is after `last` of the latest span, except its start.
    pub(crate) fn shorten(&mut self, last: u64) {
        self.0.last_mut().into_iter().for_each(|(start, end)| *end = last.clamp(*start, *end));
    }

    /// The latest of its moments that is not after `limit`.
    pub(crate) fn latest(&self, limit: u64) -> Option<u64> {
        self.0.iter().rfind(|(start, _)| *start <= limit).map(|(_, end)| limit.min(*end))
    }

    /// The earliest of its moments that is not before `limit`.
    pub(crate) fn earliest(&self, limit: u64) -> Option<u64> {
        self.0.iter().find(|(_, end)| *end >= limit).map(|(start, _)| limit.max(*start))
    }

    pub(crate) fn contains(&self, moment: u64) -> bool {
        self.latest(moment) == Some(moment)
    }

    /// If this ends by `limit` and `other` goes on without it: the moment when it ends, and the last before that which both have.
    pub(crate) fn parting_from(&self, other: &Self, limit: u64) -> Option<(u64, u64)> {
        let next_starts = self.0.iter().skip(1).map(|(start, _)| *start).chain([u64::MAX]);
        let gaps = self.0.iter().map(|(_, end)| *end).zip(next_starts);
        let missed =
            |(left, back): &(u64, u64)| *left <= limit && other.latest(back - 1).is_some_and(|moment| moment > *left);
        let left = gaps.filter(missed).last()?.0;
        let mut moment = left;
        loop {
            let common = self.latest(other.latest(moment)?)?;
            if std::mem::replace(&mut moment, common) == common {
                return Some((left, common));
            }
        }
    }
}

fn without(from: Vec<Zone>, others: &[Zone]) -> Vec<Zone> {
    others.iter().fold(from, |left, other| left.into_iter().flat_map(|zone| zone.without(*other)).collect())
}

/// The same slots in fewer zones.
pub(crate) fn coalesce(zones: impl IntoIterator<Item = Zone>) -> Vec<Zone> {
    let mut whole = HashSet::new();
    for mut zone in zones {
        let twin = |zone: Zone, bit: u16| Zone { value: zone.value ^ bit, ..zone };
        while let Some(bit) =
            (0..16).map(|bit| 1 << bit).find(|bit| zone.free & bit == 0 && whole.remove(&twin(zone, *bit)))
        {
            zone = Zone { value: zone.value & !bit, free: zone.free | bit };
        }
        whole.insert(zone);
    }
    let mut whole: Vec<_> = whole.into_iter().collect();
    whole.sort_unstable();
    whole
}

/// Spans for zones that do not overlap. A slot that is in none has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timeline(Vec<(Spans, Vec<Zone>)>);

impl Timeline {
    pub(crate) fn at(&self, slot: u16) -> Option<&Spans> {
        self.0.iter().find(|(_, zones)| zones.iter().any(|zone| zone.contains(slot))).map(|(spans, _)| spans)
    }

    /// The parts of a zone that have spans.
    pub(crate) fn within(&self, zone: Zone) -> impl Iterator<Item = (&Spans, Vec<Zone>)> {
        let parts = self.0.iter().map(move |(spans, zones)| {
            (spans, zones.iter().filter_map(|part| part.intersect(zone)).collect::<Vec<_>>())
        });
        parts.filter(|(_, zones)| !zones.is_empty())
    }

    /// A zone, in parts that each have one set of spans or none.
    pub(crate) fn cut(&self, zone: Zone) -> Vec<Zone> {
        let known: Vec<_> = self.within(zone).flat_map(|(_, zones)| zones).collect();
        [without(vec![zone], &known), known].concat()
    }

    /// Changes the spans of every slot in these zones, which do not overlap.
    pub(crate) fn edit(&mut self, zones: &[Zone], change: impl Fn(&mut Spans)) {
        let blank = self.0.iter().fold(zones.to_vec(), |left, (_, known)| without(left, known));
        let mut parts = HashMap::<Spans, Vec<Zone>>::new();
        for (spans, known) in std::mem::take(&mut self.0).into_iter().chain([(Spans::default(), blank)]) {
            let inside = known.iter().flat_map(|part| zones.iter().filter_map(|zone| zone.intersect(*part)));
            let mut changed = spans.clone();
            change(&mut changed);
            parts.entry(changed).or_default().extend(inside);
            parts.entry(spans).or_default().extend(without(known, zones));
        }
        parts.retain(|spans, zones| !spans.0.is_empty() && !zones.is_empty());
        self.0 = parts.into_iter().map(|(spans, zones)| (spans, coalesce(zones))).collect();
        self.0.sort_by_key(|(spans, _)| std::cmp::Reverse(spans.latest(u64::MAX)));
        let mut room = PARTS;
        self.0.retain_mut(|(_, zones)| {
            zones.truncate(room);
            room -= zones.len();
            !zones.is_empty()
        });
    }

    /// Adds what `other` has in a zone, up to `now`.
    pub(crate) fn unite(&mut self, other: &Self, zone: Zone, now: u64) {
        for (spans, zones) in other.within(zone) {
            let mut spans = spans.clone();
            spans.end_by(now);
            self.edit(&zones, |own| own.unite(&spans));
        }
    }

    pub(crate) fn to_wire(&self) -> wire::Timeline {
        let part = |(spans, zones): &(Spans, Vec<Zone>)| {
            let moments = spans.0.iter().flat_map(|(start, end)| [*start, *end]);
            wire::Spans {
                zones: zones.iter().map(|zone| u32::from(zone.free) << 16 | u32::from(zone.value)).collect(),
                steps: moments.scan(0, |last, moment| Some(moment - std::mem::replace(last, moment))).collect(),
            }
        };
        wire::Timeline { parts: self.0.iter().map(part).collect() }
    }

    /// Zones that overlap one before them are left out.
    pub(crate) fn from_wire(timeline: wire::Timeline) -> Self {
        let (mut parts, mut seen) = (Vec::new(), Vec::<Zone>::new());
        for part in timeline.parts.into_iter().take(PARTS) {
            let (mut spans, mut last, first) = (Spans::default(), 0u64, seen.len());
            for [gap, length] in part.steps.as_chunks().0.iter().take(SPANS) {
                let start = last.saturating_add(*gap);
                last = start.saturating_add(*length);
                spans.add(start, last);
            }
            for bits in part.zones.into_iter().take(PARTS - first) {
                let free = (bits >> 16) as u16;
                let zone = Zone { value: bits as u16 & !free, free };
                if seen.iter().all(|other| other.intersect(zone).is_none()) {
                    seen.push(zone);
                }
            }
            parts.push((spans, seen[first..].to_vec()));
        }
        Self(parts)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn spans(spans: &[(u64, u64)]) -> Spans {
        Spans(spans.to_vec())
    }

    #[test]
    fn two_holders_parted_where_one_went_on_from_a_moment_that_both_have() {
        let world = spans(&[(0, 10), (20, 90)]);
        let parting = |own: &[(u64, u64)], limit| spans(own).parting_from(&world, limit).map(|(_, common)| common);
        assert_eq!([parting(&[(5, 30)], 30), parting(&[(5, 30)], 29)], [Some(30), None]);
        assert_eq!(parting(&[(5, 15)], 50), Some(10), "what it had after the other stopped may be its alone");
        assert_eq!(parting(&[(5, 30), (85, 95)], 50), Some(30), "it has come back, but has yet to be checked");
        assert_eq!(parting(&[(12, 18)], 50), None, "the other never shared its history");
        assert_eq!(parting(&[(0, 12), (19, 90)], 80), None, "it has missed nothing");
    }

    proptest! {
        #![proptest_config(crate::seeds::seeded())]

        #[test]
        fn a_timeline_has_for_each_slot_what_was_added_to_it_and_not_taken_back(
            edits in prop::collection::vec((any::<u16>(), any::<u16>(), 0..40u64, 0..9u64, any::<bool>()), 0..20),
            slot in any::<u16>(),
        ) {
            let (mut timeline, mut moments) = (Timeline::default(), BTreeSet::new());
            for (value, free, start, length, adding) in edits {
                let zone = Zone { value: value & 0x8c02 & !free, free: free | !0x8c02 };
                timeline.edit(&[zone], |spans| if adding { spans.add(start, start + length) } else { spans.end_by(start) });
                match adding {
                    _ if !zone.contains(slot) => {}
                    true => moments.extend(start..=start + length),
                    false => moments.retain(|moment| *moment <= start),
                }
            }
            let timeline = Timeline::from_wire(timeline.to_wire());
            for limit in 0..50 {
                prop_assert_eq!(timeline.at(slot).and_then(|spans| spans.latest(limit)), moments.range(..=limit).last().copied());
                prop_assert_eq!(timeline.at(slot).and_then(|spans| spans.earliest(limit)), moments.range(limit..).next().copied());
            }
        }
    }
}
