//! What makes a command good for one run of one face, and for a minute: it must name a challenge from that face. No clocks need agree.

use std::time::{Duration, Instant};

pub(super) const LIFE: Duration = Duration::from_secs(60);

/// Makes challenges, and knows its own again without keeping them.
pub(super) struct Challenger {
    secret: [u8; 32],
    began: Instant,
}

impl Challenger {
    pub(super) fn new(now: Instant) -> Self {
        Self { secret: rand::random(), began: now }
    }

    fn seal(&self, nanos: u64) -> Vec<u8> {
        let time = nanos.to_be_bytes();
        [&time[..], &blake3::keyed_hash(&self.secret, &time).as_bytes()[..16]].concat()
    }

    pub(super) fn make(&self, now: Instant) -> Vec<u8> {
        self.seal((now - self.began).as_nanos() as u64)
    }

    pub(super) fn is_good(&self, challenge: &[u8], now: Instant) -> bool {
        let made = challenge.first_chunk().copied().map(u64::from_be_bytes);
        made.is_some_and(|made| self.seal(made) == challenge && now - self.began < Duration::from_nanos(made) + LIFE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_is_good_only_where_it_was_made_and_only_for_a_while() {
        let (now, [own, other]) = (Instant::now(), [(); 2].map(|()| Challenger::new(Instant::now() - LIFE)));
        let (challenge, mut later) = (own.make(now), own.make(now));
        later[2] += 1;
        assert!(own.is_good(&challenge, now + LIFE / 2) && !own.is_good(&challenge, now + LIFE));
        assert!(!other.is_good(&challenge, now) && !own.is_good(&later, now) && !own.is_good(&[], now));
    }
}
