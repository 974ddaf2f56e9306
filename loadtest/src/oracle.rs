//! What was written, and so what a read may return.

use std::collections::HashMap;
use std::time::Duration;

use amphora::{Bytes, Object, Position, ReadMode, Version};
use tokio::time::Instant;

/// In a healthy world, no read is staler than this.
const STALE: Duration = Duration::from_secs(2);
const VALUE_BYTES: usize = 1024;

pub(crate) fn name(object: usize) -> String {
    format!("/load/{object}")
}

/// The value of an object's `turn`th write. It says which it is, and the rest follows from that.
pub(crate) fn value(object: usize, turn: usize) -> Bytes {
    let mut value = [(object as u64).to_be_bytes(), (turn as u64).to_be_bytes()].concat();
    let mut noise = blake3::Hasher::new().update(&value).finalize_xof();
    value.resize(VALUE_BYTES, 0);
    noise.fill(&mut value[16..]);
    value.into()
}

/// The object and turn of a value, if it is exactly what that write wrote.
pub(crate) fn identify(bytes: &[u8]) -> Option<(usize, usize)> {
    let [object, turn, ..] = bytes.as_chunks::<8>().0 else { return None };
    Some((u64::from_be_bytes(*object) as usize, u64::from_be_bytes(*turn) as usize))
        .filter(|(object, turn)| value(*object, *turn) == bytes)
}

struct Acknowledged {
    version: Version,
    safe: bool,
    at: Instant,
}

#[derive(Default)]
pub(crate) struct History {
    /// Writes begun so far.
    turns: usize,
    /// Where the latest one put the object.
    pub(crate) position: Position,
    acknowledged: Vec<Acknowledged>,
    /// The highest version that each player has written or read.
    seen: HashMap<usize, Version>,
}

/// What a read that starts now must at least return.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Owed {
    /// By the mode's promise, which holds through any churn.
    promised: Option<Version>,
    /// In a healthy world.
    fresh: Option<Version>,
}

pub(crate) enum Judgement {
    Right,
    /// Older than 2 s allow. It counts as a failed call.
    Stale,
    /// It breaks a promise.
    Wrong(String),
}

impl History {
    /// Begins a write, and returns its turn.
    pub(crate) fn begin(&mut self, position: Position) -> usize {
        (self.turns, self.position) = (self.turns + 1, position);
        self.turns - 1
    }

    pub(crate) fn acknowledge(&mut self, player: usize, version: Version, safe: bool) {
        self.acknowledged.push(Acknowledged { version, safe, at: Instant::now() });
        self.see(player, version);
    }

    fn see(&mut self, player: usize, version: Version) {
        self.seen.entry(player).and_modify(|seen| *seen = version.max(*seen)).or_insert(version);
    }

    fn highest(&self, counts: impl Fn(&Acknowledged) -> bool) -> Option<Version> {
        self.acknowledged.iter().filter(|write| counts(write)).map(|write| write.version).max()
    }

    pub(crate) fn highest_safe(&self) -> Option<Version> {
        self.highest(|write| write.safe)
    }

    /// Whether every mode must find the object by now.
    pub(crate) fn is_established(&self) -> bool {
        self.acknowledged.first().is_some_and(|write| write.at.elapsed() > STALE)
    }

    pub(crate) fn owed(&self, player: usize, mode: ReadMode) -> Owed {
        let promised = self.seen.get(&player).copied().max(self.highest_safe().filter(|_| mode == ReadMode::Safe));
        Owed { promised, fresh: self.highest(|write| write.at.elapsed() > STALE) }
    }

    pub(crate) fn judge(&mut self, object: usize, player: usize, owed: Owed, found: Option<&Object>) -> Judgement {
        let version = found.map(Object::version);
        if found.is_some_and(|found| {
            identify(&found.value()).is_none_or(|(other, turn)| other != object || turn >= self.turns)
        }) {
            return Judgement::Wrong(format!("{} has a value that nobody wrote", name(object)));
        }
        if version < owed.promised {
            return Judgement::Wrong(format!(
                "player {player} read {} at {version:?}, and was owed {:?}",
                name(object),
                owed.promised
            ));
        }
        version.into_iter().for_each(|version| self.see(player, version));
        if version < owed.fresh { Judgement::Stale } else { Judgement::Right }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_value_with_one_wrong_byte_is_nobody_s() {
        let mut value = super::value(3, 9).to_vec();
        assert_eq!(super::identify(&value), Some((3, 9)));
        value[1000] ^= 1;
        assert_eq!(super::identify(&value), None);
    }
}
