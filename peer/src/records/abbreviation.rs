//! A stream does not repeat what it has said: a certificate goes once, and a small record's header as its
//! difference from the last of the same name.
//!
//! Such a header is a zero byte, with which no real one starts; the slot of the earlier header; its own slot; its
//! length; where its content's hash goes; whether it has the same certificate; and then runs of an offset, a length and bytes.

use std::collections::HashMap;

use amphora_proto::{Certificate, wire};
use bytes::Bytes;
use prost::Message;

/// Both ends start afresh at this many certificates, so they stay in step.
const KEPT: usize = 256;
const ID: usize = 16;
const LONGEST: usize = 512;
/// Headers that both ends remember.
const SLOTS: usize = 64;
/// Beside more content than this, a header is not worth the work.
const SMALL: usize = 768;
const HASH: usize = 32;
/// A gap this short inside a run costs no more than a new run.
const GAP: usize = 2;

#[derive(Default)]
struct Certificates(HashMap<Bytes, Bytes>);

impl Certificates {
    /// Swaps a certificate that has passed before for its id on its way out, and back on its way in.
    fn apply(&mut self, certificate: &mut Bytes, sending: bool) {
        if let Some(other) = self.0.get(certificate) {
            return *certificate = other.clone();
        }
        if !(ID + 1..=LONGEST).contains(&certificate.len()) {
            return;
        }
        if self.0.len() == KEPT {
            self.0.clear();
        }
        let (id, whole) =
            (Bytes::copy_from_slice(&Certificate::id_of(certificate)), Bytes::copy_from_slice(certificate));
        if sending {
            self.0.insert(whole, id)
        } else {
            self.0.insert(id, whole)
        };
    }
}

/// A header that has passed, with its content's hash left blank.
#[derive(Clone, Default)]
struct Said {
    header: Vec<u8>,
    certificate: Vec<u8>,
}

impl Said {
    fn byte(&self, at: usize) -> u8 {
        self.header.get(at).copied().unwrap_or(0)
    }
}

fn remember(slots: &mut Vec<Said>, slot: usize, header: Vec<u8>, certificate: &[u8]) {
    slots.resize(slots.len().max(slot + 1), Said::default());
    slots[slot] = Said { header, certificate: certificate[..certificate.len().min(LONGEST)].to_vec() };
}

/// The sending end of one direction of a stream.
#[derive(Default)]
pub(crate) struct Abbreviator {
    certificates: Certificates,
    slots: Vec<Said>,
    /// The name in each slot.
    names: Vec<Vec<u8>>,
    /// The slot that was last used, and how many names have been given one.
    last: usize,
    given: usize,
}

impl Abbreviator {
    pub(crate) fn shorten(&mut self, record: &mut wire::Record) {
        let small = record.header.len() <= u8::MAX.into() && record.content.as_ref().is_none_or(|c| c.len() <= SMALL);
        let Some(fields) = small.then(|| wire::Header::decode(record.header.clone()).ok()).flatten() else {
            return self.certificates.apply(&mut record.certificate, true);
        };
        let mut header = record.header.to_vec();
        let hash = record.content.as_ref().map(|content| blake3::hash(content));
        let hash_at =
            hash.and_then(|hash| header.windows(HASH).position(|bytes| bytes == hash.as_bytes())).unwrap_or(0);
        if hash_at > 0 {
            header[hash_at..hash_at + HASH].fill(0);
        }
        let (base, slot) = self.slots_for(&fields.name);
        let earlier = self.slots.get(base).cloned().unwrap_or_default();
        let same_writer = earlier.certificate == record.certificate;
        let mut short = [0, base, slot, header.len(), hash_at, same_writer.into()].map(|number| number as u8).to_vec();
        let mut differing = (0..header.len()).filter(|at| header[*at] != earlier.byte(*at)).peekable();
        while let Some(start) = differing.next() {
            let mut end = start + 1;
            while let Some(at) = differing.next_if(|at| *at <= end + GAP) {
                end = at + 1;
            }
            short.extend([start as u8, (end - start) as u8].iter().chain(&header[start..end]));
        }
        remember(&mut self.slots, slot, header, &record.certificate);
        record.header = short.into();
        if same_writer { record.certificate.clear() } else { self.certificates.apply(&mut record.certificate, true) }
    }

    /// The slot of the header that a name's is most like, and the slot that it is to take.
    fn slots_for(&mut self, name: &[u8]) -> (usize, usize) {
        if let Some(slot) = self.names.iter().position(|known| known == name) {
            self.last = slot;
            return (slot, slot);
        }
        let slot = self.given % SLOTS;
        self.names.resize(self.names.len().max(slot + 1), Vec::new());
        (self.names[slot], self.given) = (name.to_vec(), self.given + 1);
        (std::mem::replace(&mut self.last, slot), slot)
    }
}

/// The receiving end. What it cannot restore it leaves, and that is then refused as forged.
#[derive(Default)]
pub(crate) struct Expander {
    certificates: Certificates,
    slots: Vec<Said>,
}

impl Expander {
    pub(crate) fn restore(&mut self, record: &mut wire::Record) {
        self.certificates.apply(&mut record.certificate, false);
        if let Some(header) = self.header_of(record) {
            record.header = header.into();
        }
    }

    fn header_of(&mut self, record: &mut wire::Record) -> Option<Vec<u8>> {
        let (&[0, base, slot, length, hash_at, same_writer], mut runs) = record.header.split_first_chunk()? else {
            return None;
        };
        let earlier = self.slots.get(usize::from(base)).cloned().unwrap_or_default();
        let mut header: Vec<_> = (0..length.into()).map(|at| earlier.byte(at)).collect();
        while let Some((&[start, count], rest)) = runs.split_first_chunk() {
            let (run, rest) = rest.split_at_checked(count.into())?;
            header.get_mut(usize::from(start)..usize::from(start) + run.len())?.copy_from_slice(run);
            runs = rest;
        }
        if same_writer != 0 {
            record.certificate = earlier.certificate.into();
        }
        remember(&mut self.slots, usize::from(slot) % SLOTS, header.clone(), &record.certificate);
        if let Some(at) = Some(usize::from(hash_at)).filter(|at| *at > 0) {
            header.get_mut(at..at + HASH)?.copy_from_slice(blake3::hash(record.content.as_ref()?).as_bytes());
        }
        Some(header)
    }
}

pub(crate) fn record_in(request: &mut wire::Request) -> Option<&mut wire::Record> {
    match request.op.as_mut()? {
        wire::request::Op::Put(put) => put.record.as_mut(),
        wire::request::Op::Evict(record) => Some(record),
        wire::request::Op::Vacate(vacate) => vacate.record.as_mut(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Draft, Keypair, Name, Role, Signer, Version, VersionParts, WorldTime};
    use proptest::prelude::*;

    use super::*;

    fn record(writer: u16, name: u8, time: u64, content: Option<Vec<u8>>) -> wire::Record {
        let key = Keypair::from_secret([1; 32]);
        let certificate = Certificate::issue(&key, key.id(), &writer.to_string(), Role::Player, WorldTime(0));
        let header = wire::Header {
            version: Some(Version::new(WorldTime(time), 7).into()),
            expires: time + 30_000_000,
            position: Some(wire::Point { x: 500.0, y: 500.0 }),
            ..Default::default()
        };
        let draft = Draft::new(Name::root().child(vec![name; name.into()]).unwrap(), header, content.map(Into::into));
        Signer::node(key.id(), key, certificate.into()).sign(vec![draft])[0].to_wire()
    }

    #[test]
    fn a_rewrite_costs_little_more_than_its_signature_and_its_value() {
        let mut sender = Abbreviator::default();
        let mut sizes = (1..4).flat_map(|turn| [1, 2].map(|name| (turn, name))).map(|(turn, name)| {
            let mut record = record(name.into(), name, (1 << 50) + turn * 100_000, Some(vec![turn as u8; 64]));
            sender.shorten(&mut record);
            record.encoded_len()
        });
        assert!(sizes.by_ref().take(2).all(|first| first > 300) && sizes.all(|later| later <= 64 + 64 + 24));
    }

    #[test]
    fn both_ends_stay_in_step_past_the_bound_on_certificates() {
        let (mut sender, mut receiver, mut shortened) = (Certificates::default(), Certificates::default(), 0);
        for turn in 0..8 * KEPT {
            let certificate = Bytes::from((turn / 2 % (KEPT + 9)).to_be_bytes().repeat(9));
            let mut passing = certificate.clone();
            sender.apply(&mut passing, true);
            shortened += usize::from(passing.len() == ID);
            receiver.apply(&mut passing, false);
            assert_eq!(passing, certificate);
        }
        assert_eq!(shortened, 4 * KEPT);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 12, ..crate::seeds::seeded() })]

        #[test]
        fn every_record_comes_out_as_it_went_in(
            records in prop::collection::vec((0..3u16, 0..150u8, any::<u32>(), prop::option::of(0..2 * SMALL), any::<bool>()), 200)
        ) {
            let (mut sender, mut receiver) = (Abbreviator::default(), Expander::default());
            for (writer, name, time, size, forged) in records {
                let mut record = record(writer, name, time.into(), size.map(|size| vec![name; size]));
                record.content = record.content.map(|content| if forged { "other".into() } else { content });
                let mut passing = record.clone();
                sender.shorten(&mut passing);
                receiver.restore(&mut passing);
                prop_assert_eq!(passing, record);
            }
        }

        #[test]
        fn no_header_can_panic_the_receiver(headers in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..40), 400)) {
            let mut receiver = Expander::default();
            for rest in headers {
                let header = [&[0], &rest[..]].concat().into();
                receiver.restore(&mut wire::Record { header, content: Some(rest.into()), ..Default::default() });
                prop_assert!(receiver.slots.len() <= SLOTS);
            }
        }
    }
}
