//! Passing on only the newest of each name, and only so often.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use amphora_proto::{Name, NameKey};
use tokio::time::Instant;

struct Turn<T> {
    /// When the next of the name may pass, and when this is next looked at.
    free_at: Instant,
    due: Instant,
    waiting: Option<T>,
}

pub(crate) struct Thinning<T> {
    period: Duration,
    /// How long an item can stand in for those after it, if that is less than the period.
    lasts: fn(&T) -> Duration,
    /// Names that it keeps track of. Any more pass as they come.
    most: usize,
    turns: HashMap<Name, Turn<T>>,
    calendar: BTreeSet<(Instant, Name)>,
}

impl<T> Thinning<T> {
    pub(crate) fn new(period: Duration, most: usize) -> Self {
        Self { period, lasts: |_| Duration::MAX, most, turns: HashMap::new(), calendar: BTreeSet::new() }
    }

    pub(crate) fn sooner_for(self, lasts: fn(&T) -> Duration) -> Self {
        Self { lasts, ..self }
    }

    /// Takes the newest of a name in place of any that waits, and gives it back if it may pass now.
    /// Otherwise it waits for its name's turn, and for at least `delay`.
    pub(crate) fn offer(&mut self, name: &Name, item: T, delay: Duration, now: Instant) -> Option<T> {
        let known = self.turns.remove_entry(name).map(|(name, turn)| {
            self.calendar.remove(&(turn.due, name));
            turn.free_at
        });
        let free_at = known.unwrap_or(now);
        let due = free_at.max(now + delay);
        if due <= now || self.turns.len() >= self.most {
            self.rest(name, &item, now);
            return Some(item);
        }
        self.enter(name, Turn { free_at, due, waiting: Some(item) });
        None
    }

    fn rest(&mut self, name: &Name, passed: &T, now: Instant) {
        if !self.period.is_zero() && self.turns.len() < self.most {
            let free_at = now + self.period.min((self.lasts)(passed));
            self.enter(name, Turn { free_at, due: free_at, waiting: None });
        }
    }

    fn enter(&mut self, name: &Name, turn: Turn<T>) {
        let name = name.detached();
        self.calendar.insert((turn.due, name.clone()));
        self.turns.insert(name, turn);
    }

    /// Drops what waits under a name. Its next still waits its turn.
    pub(crate) fn withdraw(&mut self, name: &Name) {
        self.turns.get_mut(name).into_iter().for_each(|turn| turn.waiting = None);
    }

    /// Whether a name's next would have to wait.
    pub(crate) fn knows(&self, name: &Name) -> bool {
        self.turns.contains_key(name)
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.calendar.first().map(|(due, _)| *due)
    }

    /// The next that has waited long enough.
    pub(crate) fn release(&mut self, now: Instant) -> Option<T> {
        while self.next_due()? <= now {
            let (_, name) = self.calendar.pop_first()?;
            if let Some(item) = self.turns.remove(&name)?.waiting {
                self.rest(&name, &item, now);
                return Some(item);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers a version of two names every 100 ms for two seconds, and returns when each version of the first passed.
    fn passed(period: u64, delay: u64) -> Vec<(u64, u64)> {
        let (start, mut passed) = (Instant::now(), Vec::new());
        let mut thinning = Thinning::new(Duration::from_millis(period), 2);
        for millis in (0..9000).step_by(50) {
            let now = start + Duration::from_millis(millis);
            passed.extend(std::iter::from_fn(|| thinning.release(now)).map(|item| (millis, item)));
            for name in ["/a", "/b"].into_iter().filter(|_| millis < 2000 && millis % 100 == 0) {
                let item = thinning.offer(&name.parse().unwrap(), (name, millis), Duration::from_millis(delay), now);
                passed.extend(item.map(|item| (millis, item)));
            }
        }
        assert!(thinning.turns.is_empty() && thinning.calendar.is_empty());
        passed.into_iter().filter(|(_, (name, _))| *name == "/a").map(|(at, (_, version))| (at, version)).collect()
    }

    #[test]
    fn the_first_passes_at_once_then_the_newest_once_a_period_and_the_last_always() {
        assert_eq!(passed(750, 0), [(0, 0), (750, 700), (1500, 1400), (2250, 1900)]);
        assert_eq!(passed(0, 0).len(), 20);
    }

    #[test]
    fn of_those_that_are_put_off_only_the_last_passes() {
        assert_eq!(passed(0, 300), [(2200, 1900)]);
    }
}
