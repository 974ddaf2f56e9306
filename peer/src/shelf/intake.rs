//! What a node has downloaded for others' sake in the last hour.

use std::collections::VecDeque;

use tokio::time::Instant;

/// The minute that has begun is counted beside them, so that no hour is ever undercounted.
const MINUTES: u64 = 60;

pub(super) struct Intake {
    began: Instant,
    /// Minutes since then, and their bytes.
    minutes: VecDeque<(u64, u64)>,
    total: u64,
}

impl Intake {
    pub(super) fn new(now: Instant) -> Self {
        Self { began: now, minutes: VecDeque::new(), total: 0 }
    }

    fn minute(&self, now: Instant) -> u64 {
        (now - self.began).as_secs() / 60
    }

    pub(super) fn note(&mut self, bytes: u64, now: Instant) {
        let minute = self.minute(now);
        self.total = self.total(now) + bytes;
        match self.minutes.back_mut() {
            Some((last, sum)) if *last == minute => *sum += bytes,
            _ => self.minutes.push_back((minute, bytes)),
        }
    }

    pub(super) fn total(&mut self, now: Instant) -> u64 {
        let minute = self.minute(now);
        while let Some((_, bytes)) = self.minutes.pop_front_if(|(old, _)| *old + MINUTES < minute) {
            self.total -= bytes;
        }
        self.total
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_download_counts_for_an_hour() {
        let start = Instant::now();
        let (mut intake, at) = (Intake::new(start), |minutes: u64| start + Duration::from_secs(60 * minutes));
        [(200, 0), (30, 0), (4, 30)].into_iter().for_each(|(bytes, minute)| intake.note(bytes, at(minute)));
        assert_eq!([60, 61, 91].map(|minute| intake.total(at(minute))), [234, 4, 0]);
    }
}
