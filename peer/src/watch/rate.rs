//! A watch's rate: the newest of each name, only so often.

use std::collections::HashSet;
use std::time::Duration;

use amphora_proto::{Name, Record};
use tokio::time::Instant;

use crate::feeds::{Notice, Thinning};

/// Names that change within one period. Any more are told as they come.
const NAMES: usize = 16_384;

pub(super) struct Rate {
    period: Duration,
    thinning: Thinning<Record>,
    /// Names that the game has been told are gone, and whose return has to wait.
    gone: HashSet<Name>,
}

impl Rate {
    pub(super) fn new(period: Duration) -> Self {
        Self { period, thinning: Thinning::new(period, NAMES), gone: HashSet::new() }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.thinning.next_due()
    }

    /// What to tell the game now: of these notices, and of those that have waited. A removal never waits.
    pub(super) fn apply(&mut self, notices: Vec<Notice>, now: Instant) -> Vec<Notice> {
        if self.period.is_zero() {
            return notices;
        }
        let mut told: Vec<_> = notices.into_iter().filter_map(|notice| self.admit(notice, now)).collect();
        while let Some(record) = self.thinning.release(now) {
            told.push(self.show(record));
        }
        self.gone.retain(|name| self.thinning.knows(name));
        told
    }

    fn show(&mut self, record: Record) -> Notice {
        self.gone.remove(record.name());
        Notice::Put(record)
    }

    fn admit(&mut self, notice: Notice, now: Instant) -> Option<Notice> {
        match &notice {
            Notice::Put(record) => {
                let passing = self.thinning.offer(record.name(), record.clone(), Duration::ZERO, now);
                return passing.map(|record| self.show(record));
            }
            Notice::Remove(name, _) => {
                self.thinning.withdraw(name);
                return self.gone.insert(name.clone()).then_some(notice);
            }
            Notice::Reset => *self = Self::new(self.period),
            Notice::Synced => {}
        }
        Some(notice)
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Draft, Keypair, Signer, wire};

    use super::*;

    #[test]
    fn the_game_is_never_told_of_the_removal_of_what_it_was_not_shown() {
        let draft = Draft::new("/a".parse().unwrap(), wire::Header::default(), Some("x".into()));
        let record = Signer::world(Keypair::from_secret([1; 32])).sign(vec![draft]).remove(0);
        let (put, remove) = (Notice::Put(record.clone()), Notice::Remove(record.name().clone(), record.version()));
        let (mut rate, start) = (Rate::new(Duration::from_secs(1)), Instant::now());
        let mut tell = |notices: &[&Notice], millis| {
            let told = rate.apply(notices.iter().copied().cloned().collect(), start + Duration::from_millis(millis));
            told.iter().map(|notice| if matches!(notice, Notice::Put(_)) { '+' } else { '-' }).collect::<String>()
        };
        assert_eq!(tell(&[&put, &put, &remove, &put], 0), "+-");
        assert_eq!(tell(&[&remove, &put], 500), "");
        assert_eq!([tell(&[], 1000), tell(&[&remove], 1100), tell(&[], 9000)], ["+", "-", ""]);
    }
}
