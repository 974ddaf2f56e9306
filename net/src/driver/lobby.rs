//! The connections that a member has to nodes without a certificate. They are few, and none stays long.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

const PLACES: usize = 256;
/// Of these, for one address on another machine.
const OF_A_SOURCE: usize = 64;
/// Time to enrol, and to be sent a large map over a slow link.
const STAY: Duration = Duration::from_secs(30);

pub(super) struct Lobby<C> {
    /// Oldest first.
    waiting: Vec<(C, Option<IpAddr>, Instant)>,
}

impl<C: PartialEq> Lobby<C> {
    pub(super) fn new() -> Self {
        Self { waiting: Vec::new() }
    }

    /// Returns the connection that must make room, if one must: the oldest from the source that has most.
    pub(super) fn enter(&mut self, connection: C, source: Option<IpAddr>, now: Instant) -> Option<C> {
        self.waiting.push((connection, source, now));
        let from_there = self.waiting.iter().filter(|(_, other, _)| *other == source).count();
        let is_remote = source.is_some_and(|source| !source.is_loopback());
        if self.waiting.len() <= PLACES && (from_there <= OF_A_SOURCE || !is_remote) {
            return None;
        }
        let mut crowds = HashMap::<_, usize>::new();
        self.waiting.iter().for_each(|(_, source, _)| *crowds.entry(*source).or_default() += 1);
        let at = (0..self.waiting.len()).rev().max_by_key(|at| crowds.get(&self.waiting[*at].1))?;
        Some(self.waiting.remove(at).0)
    }

    pub(super) fn leave(&mut self, connection: &C) {
        self.waiting.retain(|(other, ..)| other != connection);
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.waiting.first().map(|(.., since)| *since + STAY)
    }

    pub(super) fn take_overdue(&mut self, now: Instant) -> Vec<C> {
        self.waiting.extract_if(.., |(.., since)| *since + STAY <= now).map(|(connection, ..)| connection).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_from_one_address_pushes_out_only_its_own_and_nobody_stays() {
        let (mut lobby, now) = (Lobby::new(), Instant::now());
        let [friend, crowd] = [1, 2].map(|host| Some(IpAddr::from([192, 0, 2, host])));
        assert_eq!(lobby.enter(0, friend, now), None);
        let pushed: Vec<_> =
            (1..2 * PLACES).filter_map(|connection| lobby.enter(connection, crowd, now + STAY / 2)).collect();
        assert_eq!(pushed, (1..2 * PLACES - OF_A_SOURCE).collect::<Vec<_>>());
        assert_eq!((lobby.next_due(), lobby.take_overdue(now + STAY)), (Some(now + STAY), vec![0]));
        assert_eq!(lobby.take_overdue(now + 2 * STAY).len(), OF_A_SOURCE);
    }
}
