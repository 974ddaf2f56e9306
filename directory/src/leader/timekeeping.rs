//! When world time leaps: at a start, and when others show that it has fallen behind.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use amphora_proto::{Certificate, Role, WorldTime};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// No leader has given out a time later than the log's plus this, so a restarted one starts there at least.
const LEASE: Duration = Duration::from_secs(4);
/// A wall clock this far past world time is not taken at its word.
const IMPLAUSIBLE: Duration = Duration::from_secs(30 * 24 * 3600);
/// A wall clock before 2026 has lost its battery.
const RESET: WorldTime = WorldTime(1_767_225_600_000_000);
/// A hearing gathers voices for the first of these, and lasts for the second.
const GATHERING: Duration = Duration::from_millis(1500);
const HEARING: Duration = Duration::from_secs(30);
pub(super) const WITNESSES: usize = 1024;
/// Clocks that agree may differ by this much, and the wall clock gains no more than the other between two looks.
const NOISE: Duration = Duration::from_millis(250);
const JUMP: Duration = Duration::from_secs(2);

/// The leader's two clocks at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Clocks {
    pub(crate) world: WorldTime,
    pub(crate) wall: WorldTime,
}

impl Clocks {
    /// World time at a start, where these were the last clocks in the log. It gains the time that the wall clock has run since.
    pub(crate) fn resumed(self, wall: WorldTime, trusted: bool) -> WorldTime {
        let (least, due) = (self.world + LEASE, self.world + wall.since(self.wall));
        // A wall clock that was behind world time and no longer is has been put right, and has not run so far.
        let due = least.max(if wall < self.world { due } else { due.min(wall) });
        match due.since(least) > IMPLAUSIBLE {
            _ if self.world == WorldTime(0) || (trusted && Self { world: least, wall }.gap().is_some()) => wall,
            true => least,
            false => due,
        }
    }

    /// The same, if the players who ran on say that it is `witnessed`. As far as they bear the wall clock out, it is trusted.
    pub(crate) fn resumed_before(self, wall: WorldTime, witnessed: Option<WorldTime>) -> WorldTime {
        let due = self.resumed(wall, witnessed.is_some());
        witnessed.map_or(due, |witnessed| due.min(witnessed).max(self.world + LEASE))
    }

    /// The days by which the wall clock is ahead, if they are implausibly many.
    pub(crate) fn gap(self) -> Option<u64> {
        Some(self.wall.since(self.world)).filter(|gap| *gap > IMPLAUSIBLE).map(|gap| gap.as_secs() / DAY.as_secs())
    }

    /// Whether another machine's wall clock bears out an implausible one.
    pub(crate) fn is_seconded_by(self, other: WorldTime) -> bool {
        self.gap().is_some() && other.since(self.wall).max(self.wall.since(other)) < DAY
    }

    /// What the true time may be. `lag` is how far world time has long been behind the wall clock.
    pub(crate) fn candidates(self, lag: Duration) -> [WorldTime; 2] {
        let carried_on = if self.gap().is_some() { self.world } else { self.world + lag };
        [carried_on, if self.wall < RESET { self.world } else { self.wall }]
    }

    fn offset(self) -> i128 {
        i128::from(self.wall.0) - i128::from(self.world.0)
    }
}

/// After a start or a jump of the wall clock, the leader's time may be behind that of the nodes which ran on, and
/// theirs cannot go back. So for a while it follows the majority of them. No player moves it otherwise.
#[derive(Default)]
pub(crate) struct Witnesses {
    offset: Option<i128>,
    hearing: Option<Hearing>,
}

struct Hearing {
    opened: Instant,
    /// Only certificates from before this are those of nodes that ran on.
    before: WorldTime,
    /// How much further it may move the time.
    allowance: Duration,
    leads: BTreeMap<String, Duration>,
}

impl Witnesses {
    pub(crate) fn call(&mut self, before: WorldTime, allowance: Duration, now: Instant) {
        self.hearing = Some(Hearing { opened: now, before, allowance: allowance.max(DAY), leads: BTreeMap::new() });
    }

    pub(crate) fn hear(&mut self, witness: &Certificate, claimed: WorldTime, own: WorldTime) {
        if let Some(hearing) = &mut self.hearing
            && matches!(witness.role, Role::Player | Role::Studio)
            && witness.from < hearing.before
            && claimed != WorldTime(0)
            && hearing.leads.len() < WITNESSES
        {
            hearing.leads.insert(witness.player.clone(), claimed.since(own));
        }
    }

    /// How far world time should leap now, if at all.
    pub(crate) fn review(&mut self, clocks: Clocks, now: Instant) -> Option<Duration> {
        let gained = clocks.offset() - self.offset.replace(clocks.offset()).unwrap_or(clocks.offset());
        let jump = Duration::from_micros(gained.try_into().unwrap_or(0));
        if jump > JUMP {
            self.call(clocks.world, jump, now);
        }
        self.hearing.take_if(|hearing| now > hearing.opened + HEARING);
        let hearing = self.hearing.as_mut().filter(|hearing| now >= hearing.opened + GATHERING)?;
        let mut leads: Vec<_> = hearing.leads.values().copied().collect();
        leads.sort_unstable();
        let leap =
            Some(hearing.allowance.min(*leads.get(leads.len().checked_sub(1)? / 2)?)).filter(|leap| *leap > NOISE)?;
        hearing.allowance -= leap;
        hearing.leads.values_mut().for_each(|lead| *lead = lead.saturating_sub(leap));
        Some(leap)
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::Keypair;

    use super::*;

    const LOGGED: WorldTime = WorldTime(1 << 50);

    #[test]
    fn a_start_follows_the_wall_clock_but_never_back_nor_implausibly_far() {
        let logged = Clocks { world: LOGGED, wall: LOGGED };
        let resumed = |wall, trusted| Clocks { world: logged.resumed(wall, trusted), wall };
        assert_eq!(resumed(LOGGED - DAY, false).world, LOGGED + LEASE);
        assert_eq!(resumed(LOGGED + 29 * DAY, false).world, LOGGED + 29 * DAY);
        let year = LOGGED + 366 * DAY;
        assert_eq!((resumed(year, true).world, resumed(year, true).gap()), (year, None));
        let witnessed = [Some(year), Some(LOGGED + DAY), None].map(|time| logged.resumed_before(year, time));
        assert_eq!(
            witnessed,
            [year, LOGGED + DAY, LOGGED + LEASE],
            "as for an old copy that is put back under players"
        );
        let held = resumed(year, false);
        assert_eq!((held.world, held.gap()), (LOGGED + LEASE, Some(365)));
        assert!(held.is_seconded_by(year - DAY / 2) && !held.is_seconded_by(LOGGED + DAY));
    }

    #[test]
    fn a_start_adds_only_the_time_off_however_wrong_the_clock_was_and_no_more_than_players_have_seen() {
        let hour = DAY / 24;
        for wall in [LOGGED + 8 * hour, LOGGED - 8 * hour] {
            assert_eq!(Clocks { world: LOGGED, wall }.resumed(wall + hour, false), LOGGED + hour);
        }
        let put_right = Clocks { world: LOGGED, wall: LOGGED - 8 * hour }.resumed(LOGGED + hour, false);
        assert_eq!(put_right, LOGGED + hour);
        let ahead = |witnessed| Clocks { world: LOGGED, wall: LOGGED }.resumed_before(LOGGED + DAY, witnessed);
        assert_eq!(
            [Some(LOGGED + hour), Some(LOGGED - hour), Some(LOGGED + 2 * DAY), None].map(ahead),
            [LOGGED + hour, LOGGED + LEASE, LOGGED + DAY, LOGGED + DAY]
        );
    }

    /// The leap after players, whose certificates are this many seconds old, claim these leads in seconds.
    fn leap(claims: &[(i64, u64)], after: Duration) -> Option<u64> {
        let (mut witnesses, start, key) = (Witnesses::default(), Instant::now(), Keypair::generate());
        witnesses.call(LOGGED, Duration::ZERO, start);
        for (player, (age, lead)) in claims.iter().enumerate() {
            let from = WorldTime(LOGGED.0.saturating_add_signed(-age * 1_000_000));
            let certificate = Certificate::issue(&key, key.id(), &player.to_string(), Role::Player, from);
            witnesses.hear(&certificate, LOGGED + Duration::from_secs(*lead), LOGGED);
        }
        witnesses.review(Clocks { world: LOGGED, wall: LOGGED }, start + after).map(|leap| leap.as_secs())
    }

    #[test]
    fn only_a_majority_of_those_who_ran_on_moves_the_time_and_only_so_far_and_so_soon() {
        assert_eq!(leap(&[(9, 600), (9, 601), (9, 0), (-1, 0), (-1, 0)], GATHERING), Some(600));
        assert_eq!(leap(&[(9, 600), (9, 0), (-1, 600)], GATHERING), None);
        assert_eq!(leap(&[(9, 1 << 30)], GATHERING), Some(DAY.as_secs()));
        assert_eq!([Duration::ZERO, 2 * HEARING].map(|after| leap(&[(9, 600)], after)), [None; 2]);
    }
}
