//! What one stream pays the uplink: its bytes are counted, and wait for the budget or for their turn in a burst.

use std::task::{Context, Poll};
use std::time::Instant;

use super::{HEADERS, PACKET, State, Uplink, on_the_wire};
use crate::Purpose;
use crate::alarm::Alarm;

/// A stream has named its protocol within this many bytes.
const OPENING: usize = 128;
const NEGOTIATION: &[u8] = b"\x13/multistream/1.0.0\n";

/// Which of a connection's streams pay.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Payer {
    /// The connection does not cross the uplink, or a relay behind the same uplink pays for it.
    Nobody,
    /// All but circuits, which carry connections that pay for themselves.
    Node,
    /// Circuits too.
    Relay,
}

pub(crate) struct Toll {
    uplink: Uplink,
    payer: Payer,
    purpose: Option<Purpose>,
    /// Bytes that have been searched for the protocol's name.
    searched: usize,
    /// Whether it has begun to agree on one, as all do but the greeting's.
    negotiates: bool,
    /// Bytes that have been granted, and from when.
    granted: Option<(usize, Instant)>,
    /// Until when the acknowledgements of what it has read are being paid for.
    hushed: Instant,
    alarm: Alarm,
}

fn yields(purpose: Purpose) -> bool {
    matches!(purpose, Purpose::Large | Purpose::Snapshot | Purpose::Repair | Purpose::Relay)
}

impl Toll {
    pub(crate) fn new(uplink: Uplink, payer: Payer) -> Self {
        Self {
            uplink,
            payer,
            purpose: None,
            searched: 0,
            negotiates: false,
            granted: None,
            hushed: Instant::now(),
            alarm: Alarm::default(),
        }
    }

    fn pays(&self) -> Option<Purpose> {
        match (self.payer, self.purpose) {
            (Payer::Nobody, _) | (Payer::Node, Some(Purpose::Relay)) => None,
            (_, purpose) => Some(purpose.unwrap_or(Purpose::Discovery)),
        }
    }

    /// Whether the stream is a circuit that this member carries for others.
    pub(crate) fn is_relayed(&self) -> bool {
        self.pays() == Some(Purpose::Relay)
    }

    /// How many of these bytes may be written now.
    pub(crate) fn poll_admit(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<usize> {
        self.purpose = self.purpose.or_else(|| self.recognize(bytes));
        let Some(purpose) = self.pays() else { return Poll::Ready(bytes.len()) };
        self.granted = self.granted.or_else(|| self.grant(purpose, bytes.len()));
        let Some((granted, from)) = self.granted else { return Poll::Ready(bytes.len()) };
        let now = Instant::now();
        if from > now {
            self.alarm.set(from, cx);
            return Poll::Pending;
        }
        Poll::Ready(granted.min(bytes.len()))
    }

    fn recognize(&mut self, bytes: &[u8]) -> Option<Purpose> {
        if self.payer != Payer::Relay {
            return Purpose::named_in(&bytes[..bytes.len().min(if self.searched < OPENING { OPENING } else { 0 })]);
        }
        let reply = bytes.strip_prefix(NEGOTIATION).inspect(|_| self.negotiates = true).unwrap_or(bytes);
        (self.negotiates && !reply.is_empty()).then(|| Purpose::confirmed_in(reply))
    }

    /// How many bytes may go next and from when, if anything holds them back.
    fn grant(&self, purpose: Purpose, bytes: usize) -> Option<(usize, Instant)> {
        let (State { pacer, budget, .. }, now) = (&mut *self.uplink.0.state.lock(), Instant::now());
        let portion = budget.as_ref().map_or(bytes, |budget| bytes.min(budget.portion()));
        let smoothed = if purpose == Purpose::Play { pacer.smooth(portion, now) } else { None };
        let Some(budget) = budget else { return smoothed };
        let (portion, from) = smoothed.unwrap_or((portion, now));
        Some((portion, budget.reserve(on_the_wire(portion), yields(purpose), now).max(self.hushed).max(from)))
    }

    pub(crate) fn sent(&mut self, count: usize) {
        (self.granted, self.searched) = (None, self.searched.saturating_add(count));
        if let Some(purpose) = self.pays() {
            self.uplink.0.state.lock().flows.count(purpose, on_the_wire(count), 0, Instant::now());
        }
    }

    /// Counts what was read, and the acknowledgements that QUIC sends for it: one for every two packets.
    pub(crate) fn received(&mut self, count: usize) {
        let Some(purpose) = self.pays() else { return };
        let (acknowledgements, now) = (HEADERS * count.div_ceil(2 * PACKET), Instant::now());
        let State { flows, budget, .. } = &mut *self.uplink.0.state.lock();
        flows.count(purpose, acknowledgements, on_the_wire(count), now);
        if let Some(budget) = budget {
            self.hushed = budget.charge(acknowledgements, yields(purpose), now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_a_member_a_stream_that_haggles_over_its_protocol_pays_as_a_circuit() {
        let purpose = |writes: &[&[u8]]| {
            let mut toll = Toll::new(Uplink::default(), Payer::Relay);
            writes.iter().find_map(|bytes| toll.recognize(bytes))
        };
        let (play, listing) = (b"\x0e/amphora/play\n", b"\x20\x0e/amphora/play\n");
        assert_eq!(
            [purpose(&[NEGOTIATION, play]), purpose(&[&[NEGOTIATION, play].concat()])],
            [Some(Purpose::Play); 2]
        );
        assert_eq!(
            [purpose(&[NEGOTIATION, b"\x03na\n", play]), purpose(&[NEGOTIATION, listing])],
            [Some(Purpose::Relay); 2]
        );
        assert_eq!(purpose(&[b"a greeting"]), None);
    }
}
