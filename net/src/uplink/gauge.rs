//! What the node's own link carries when it is full.
//!
//! A window sees a queue only a round or two after it has made it. Beside play, or with work that comes and goes, it would
//! overshoot again and again. The bytes that arrive while the link is full say where to stop.

use std::time::{Duration, Instant};

/// A sample is of rounds that add up to this, so that the bunching of receipts evens out.
const SAMPLE: Duration = Duration::from_millis(200);
/// The rate is the best sample of this period and the one before.
const PERIOD: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Gauge {
    /// The bytes that have arrived in this round, and the bytes and the time of the sample so far.
    round: usize,
    sample: (usize, Duration),
    /// When this period began, its best, and that of the period before.
    best: Option<(Instant, f64, f64)>,
    /// When the link was last full.
    full: Option<Instant>,
}

impl Gauge {
    pub(super) fn note_arrival(&mut self, bytes: usize) {
        self.round += bytes;
    }

    pub(super) fn note_full(&mut self, now: Instant) {
        self.full = Some(now);
    }

    /// Ends a round. It has a `length` if the node had more to send than could go.
    pub(super) fn end_round(&mut self, length: Option<Duration>, now: Instant) {
        let (bytes, Some(length)) = (std::mem::take(&mut self.round), length) else { return };
        self.sample = (self.sample.0 + bytes, self.sample.1 + length);
        if self.sample.1 < SAMPLE {
            return;
        }
        let (bytes, time) = std::mem::take(&mut self.sample);
        let rate = bytes as f64 / time.as_secs_f64();
        self.best = Some(match self.best {
            Some((began, this, last)) if now < began + PERIOD => (began, this.max(rate), last),
            Some((began, this, _)) if now < began + 2 * PERIOD => (now, rate, this),
            _ => (now, rate, rate),
        });
    }

    /// In bytes a second, if the link has lately been full.
    pub(super) fn rate(&self, now: Instant) -> Option<f64> {
        self.full.filter(|full| now < *full + 2 * PERIOD)?;
        self.best.map(|(_, this, last)| this.max(last))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_the_best_that_a_busy_link_has_lately_carried() {
        let (mut gauge, start) = (Gauge::default(), Instant::now());
        let mut carry = |bytes, length, at| {
            gauge.note_arrival(bytes);
            gauge.note_full(at);
            gauge.end_round(length, at);
            (gauge.rate(at), gauge.rate(at + 2 * PERIOD))
        };
        assert_eq!(carry(1 << 30, None, start), (None, None));
        let second = Some(Duration::from_secs(1));
        let rates = [(500, 0), (300, 1), (200, 2)].map(|(bytes, period)| carry(bytes, second, start + period * PERIOD));
        assert_eq!(rates, [500.0, 500.0, 300.0].map(|rate| (Some(rate), None)));
    }
}
