//! A stream carries each certificate once, and only its id after that.

use std::collections::HashMap;

use amphora_proto::{Certificate, wire};
use bytes::Bytes;

/// Both ends start afresh at this many, so they stay in step.
const KEPT: usize = 256;
const ID: usize = 16;
const LONGEST: usize = 512;

/// One direction of one stream, at one of its ends.
#[derive(Default)]
pub(crate) struct Abbreviations(HashMap<Bytes, Bytes>);

impl Abbreviations {
    fn learn(&mut self, certificate: &[u8], sending: bool) {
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

    /// Shortens a record's certificate on its way out, or restores it on its way in.
    pub(crate) fn apply(&mut self, record: Option<&mut wire::Record>, sending: bool) {
        if let Some(record) = record {
            match self.0.get(&record.certificate) {
                Some(other) => record.certificate = other.clone(),
                None => self.learn(&record.certificate, sending),
            }
        }
    }
}

pub(crate) fn record_in(request: &mut wire::Request) -> Option<&mut wire::Record> {
    match request.op.as_mut()? {
        wire::request::Op::Put(put) => put.record.as_mut(),
        wire::request::Op::Evict(record) => Some(record),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_stay_in_step_past_the_bound() {
        let (mut sender, mut receiver, mut shortened) = (Abbreviations::default(), Abbreviations::default(), 0);
        for turn in 0..8 * KEPT {
            let certificate = Bytes::from((turn / 2 % (KEPT + 9)).to_be_bytes().repeat(9));
            let mut record = wire::Record { certificate: certificate.clone(), ..Default::default() };
            sender.apply(Some(&mut record), true);
            shortened += usize::from(record.certificate.len() == ID);
            receiver.apply(Some(&mut record), false);
            assert_eq!(record.certificate, certificate);
        }
        assert_eq!(shortened, 4 * KEPT);
    }
}
