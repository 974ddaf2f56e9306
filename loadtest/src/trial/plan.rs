//! What a trial consists of: a world, what its players do, and the faults that befall it.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub(super) const REPLICAS: usize = 6;

/// The machines and settings of a trial.
#[derive(Clone, Debug)]
pub(crate) struct World {
    pub(crate) members: usize,
    /// Whether each member runs a keeper.
    pub(crate) keeper: bool,
    /// Keepers on machines of their own.
    pub(crate) own_keepers: usize,
    pub(crate) players: usize,
    /// How many of them offer far less space than their share of the world.
    pub(crate) small: usize,
    pub(crate) group_size: usize,
    pub(crate) forgets_soon: bool,
    /// Of every link, each way.
    pub(crate) delay: Duration,
    pub(crate) home_links: bool,
}

impl World {
    /// The default deployment: one member with its keeper.
    pub(crate) fn of(players: usize) -> Self {
        Self {
            members: 1,
            keeper: true,
            own_keepers: 0,
            players,
            small: 0,
            group_size: 25,
            forgets_soon: false,
            delay: Duration::ZERO,
            home_links: false,
        }
    }

    pub(super) fn has_keepers(&self) -> bool {
        self.keeper || self.own_keepers > 0
    }

    /// Without a keeper, enough players must have room to hold everything.
    pub(crate) fn with_little_space(self) -> Self {
        let spare = (self.players / 3).min(self.players.saturating_sub(REPLICAS));
        Self { small: if self.has_keepers() { self.players / 2 } else { spare }, ..self }
    }

    fn draw(random: &mut SmallRng) -> Self {
        let usual = Self {
            group_size: if random.random_bool(0.35) { random.random_range(3..=5) } else { 25 },
            delay: Duration::from_millis(random.random_range(1..=40)),
            home_links: random.random_bool(0.25),
            ..Self::of([3, 3, 3, 4, 4, 4, 5, 6, 8, 12][random.random_range(0..10)])
        };
        let world = match random.random_range(0..20) {
            0..10 => usual,
            10..13 => Self { members: 3, ..usual },
            13..17 => Self { keeper: random.random_bool(0.25), own_keepers: random.random_range(1..=2), ..usual },
            _ => Self { keeper: false, members: if random.random() { 1 } else { 3 }, ..usual },
        };
        if random.random_bool(0.2) { world.with_little_space() } else { world }
    }
}

impl fmt::Display for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { members, own_keepers, players, small, group_size, delay, .. } = self;
        write!(f, "{players} players in groups of up to {group_size}, {small} of them short of space; ")?;
        write!(f, "directory members: {members}, {} keeper; ", if self.keeper { "each with a" } else { "with no" })?;
        write!(f, "other keepers: {own_keepers}; links of {delay:?}")?;
        let traits = [(self.home_links, " at a home's speed"), (self.forgets_soon, "; forget_after = 10")];
        traits.into_iter().filter(|(holds, _)| *holds).try_for_each(|(_, text)| f.write_str(text))
    }
}

/// Something that players do. `play` describes each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Activity {
    Objects,
    Buildings,
    Counter,
    Large,
    Guarded,
    Saves,
    Watches,
    Market,
    Sanctions,
}

/// A kind of fault. `outages` describes each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Crash,
    LeaderCrash,
    Leave,
    Sleep,
    Damage,
    FailingDisk,
    PowerCut,
    Restore,
    Partition,
    OneWay,
    HostCut,
    Delay,
    Clocks,
    SlowLinks,
    HostAway,
    Exodus,
    Newcomer,
    KeeperAway,
    KeeperLost,
    KeeperRetired,
    MemberChange,
    Off,
}

/// One fault.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    pub(super) number: usize,
    pub(super) kind: Kind,
    pub(super) at: Duration,
    pub(super) lasts: Duration,
    /// Decides the rest, such as whom it befalls.
    pub(super) seed: u64,
}

/// Faults of these kinds, with `gaps` in milliseconds between their starts. All are over at `end`.
pub(crate) fn schedule(
    kinds: &[Kind],
    end: Duration,
    gaps: Range<u64>,
    longest: Duration,
    random: &mut SmallRng,
) -> Vec<Fault> {
    let (mut faults, mut at) = (Vec::new(), Duration::from_millis(random.random_range(0..gaps.end)));
    while let Some(&kind) = kinds.choose(random).filter(|_| at < end) {
        let most = if random.random_bool(0.7) { longest } else { longest.min(Duration::from_secs(9)) };
        let lasts = Duration::from_millis(random.random_range(500..most.as_millis() as u64)).min(end - at);
        faults.push(Fault { number: faults.len() + 1, kind, at, lasts, seed: random.random() });
        at += Duration::from_millis(random.random_range(gaps.clone()));
    }
    faults
}

/// A whole trial.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) seed: u64,
    pub(crate) world: World,
    pub(crate) play: Vec<Activity>,
    /// How many times over each activity goes on at once.
    pub(crate) crowd: usize,
    /// How many times longer than usual players pause between calls.
    pub(crate) leisure: u64,
    pub(crate) lasts: Duration,
    pub(crate) faults: Vec<Fault>,
    /// The most players that may be out at once.
    pub(crate) most_out: usize,
}

impl Plan {
    /// The trial of a seed. It has only some kinds of fault and of play, since all of them at once would hide the rare ones.
    pub fn draw(seed: u64) -> Self {
        use Activity::*;
        use Kind::*;
        let random = &mut SmallRng::seed_from_u64(seed);
        let mut world = World::draw(random);
        let mut play = vec![Objects, Buildings, Counter, Large, Guarded, Saves, Watches, Market, Sanctions];
        let sure = play[random.random_range(0..2)];
        play.retain(|activity| *activity == sure || random.random_bool(0.45));

        let mut absences = vec![Leave, Leave, Leave, Leave, HostAway, Exodus, Exodus, Newcomer];
        absences.extend([KeeperAway, KeeperAway, KeeperRetired].into_iter().filter(|_| world.own_keepers > 0));
        let links = vec![Partition, OneWay, HostCut, Delay, SlowLinks];
        let mut machines = vec![Crash, LeaderCrash, Sleep, Damage, FailingDisk, PowerCut, Clocks, MemberChange, Off];
        machines.extend([KeeperLost].into_iter().filter(|_| world.has_keepers()));
        // Most of what befalls a real world is that people come and go.
        let (mut kinds, share, is_long) = match random.random_range(0..10) {
            0..4 => (absences, 0.75, true),
            4 => (links, 0.6, false),
            5..7 => (machines, 0.5, false),
            _ => ([absences, links, machines].concat(), 0.3, false),
        };
        kinds.retain(|_| random.random_bool(share));
        world.forgets_soon = random.random_bool(if is_long { 0.3 } else { 0.05 });
        // What is to be seen over a long time shows among a few friends.
        if is_long || world.forgets_soon {
            world = World {
                players: world.players.min(5),
                small: if world.has_keepers() { world.small.min(2) } else { 0 },
                ..world
            };
        }
        if random.random_bool(0.08) {
            // A restore undoes what these have done, by design.
            play.retain(|activity| ![Saves, Market, Sanctions].contains(activity));
            kinds.retain(|kind| *kind != MemberChange);
            kinds.push(Restore);
        }
        // Absences and forgetting take time, and need few calls in it.
        let (lasts, longest, leisure) = match (world.forgets_soon, is_long) {
            (true, _) => (90, 70, 3),
            (_, true) => (45, 22, 1),
            _ => (random.random_range(15..=30), 20, 1),
        };
        let (gaps, lasts) = (300..1000 * lasts / if is_long { 14 } else { 6 }, Duration::from_secs(lasts));
        let faults = schedule(&kinds, lasts, gaps, Duration::from_secs(longest), random);
        Self { seed, most_out: usize::MAX, world, play, crowd: 1, leisure, lasts, faults }
    }

    /// The numbers of its faults.
    pub fn faults(&self) -> Vec<usize> {
        self.faults.iter().map(|fault| fault.number).collect()
    }

    /// The same trial, less these faults.
    #[must_use]
    pub fn without(mut self, numbers: &[usize]) -> Self {
        self.faults.retain(|fault| !numbers.contains(&fault.number));
        self
    }

    /// Whether any machine loses its power.
    pub fn cuts_power(&self) -> bool {
        self.has(Kind::PowerCut)
    }

    pub(super) fn has(&self, kind: Kind) -> bool {
        self.faults.iter().any(|fault| fault.kind == kind)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. They play {:?} for {:?}", self.world, self.play, self.lasts)
    }
}
