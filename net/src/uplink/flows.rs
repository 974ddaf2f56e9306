//! Bytes by purpose: in all, and lately.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use crate::Purpose;

/// The whole seconds over which a rate is taken.
const SECONDS: u64 = 3;

/// The bytes of one purpose, with an estimate of what QUIC, UDP and IP add to them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flow {
    /// Sent since the node started.
    pub sent: u64,
    /// Received since then.
    pub received: u64,
    /// Sent in a second, over the last three.
    pub sent_per_second: u64,
    /// Received in a second, over the same.
    pub received_per_second: u64,
}

/// Sent and received, for each purpose.
type Totals = [(u64, u64); Purpose::ALL.len()];

pub(super) struct Flows {
    began: Instant,
    totals: Totals,
    /// The second of the last count, and the totals at its start and at the start of those before it.
    second: u64,
    earlier: VecDeque<Totals>,
}

impl Flows {
    pub(super) fn new(now: Instant) -> Self {
        let earlier = vec![Totals::default(); SECONDS as usize + 1].into();
        Self { began: now, totals: Totals::default(), second: 0, earlier }
    }

    fn advance(&mut self, now: Instant) {
        let second = now.saturating_duration_since(self.began).as_secs().max(self.second);
        for _ in 0..(second - self.second).min(SECONDS + 1) {
            self.earlier.pop_back();
            self.earlier.push_front(self.totals);
        }
        self.second = second;
    }

    pub(super) fn count(&mut self, purpose: Purpose, sent: usize, received: usize, now: Instant) {
        self.advance(now);
        let total = &mut self.totals[purpose as usize];
        *total = (total.0 + sent as u64, total.1 + received as u64);
    }

    pub(super) fn read(&mut self, now: Instant) -> BTreeMap<Purpose, Flow> {
        self.advance(now);
        let flow = |at: usize| {
            let ((sent, received), end, start) =
                (self.totals[at], self.earlier[0][at], self.earlier[SECONDS as usize][at]);
            let (sent_per_second, received_per_second) = ((end.0 - start.0) / SECONDS, (end.1 - start.1) / SECONDS);
            Flow { sent, received, sent_per_second, received_per_second }
        };
        Purpose::ALL.into_iter().map(|purpose| (purpose, flow(purpose as usize))).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_rate_is_of_the_last_whole_seconds_and_falls_to_nothing_in_silence() {
        let start = Instant::now();
        let (mut flows, at) = (Flows::new(start), |millis| start + Duration::from_millis(millis));
        (0..55).for_each(|tenth| flows.count(Purpose::Repair, 100, 7, at(100 * tenth)));
        let busy = Flow { sent: 5500, received: 385, sent_per_second: 1000, received_per_second: 70 };
        assert_eq!(flows.read(at(5500))[&Purpose::Repair], busy);
        assert_eq!(flows.read(at(5500))[&Purpose::Play], Flow::default());
        assert_eq!(
            flows.read(at(60_000))[&Purpose::Repair],
            Flow { sent_per_second: 0, received_per_second: 0, ..busy }
        );
    }
}
