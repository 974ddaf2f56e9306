//! Where the players of `scale --only map` go.

use std::f64::consts::TAU;
use std::time::Instant;

use amphora::{Bounds, Position};
use rand::RngExt;
use rand::rngs::SmallRng;

/// In the world's units a second.
const SPEED: f64 = 3.0;
/// A crowd stays within this of its middle.
const CROWD: f64 = 10.0;
/// One player in so many is in it.
const IN_THE_CROWD: usize = 10;

/// A walk from one random point to the next.
pub(super) struct Walk {
    random: SmallRng,
    range: Bounds,
    at: Position,
    heading: f64,
    moved: Instant,
}

pub(super) fn anywhere(within: Bounds, random: &mut SmallRng) -> Position {
    Position::new(random.random_range(within.min.x..within.max.x), random.random_range(within.min.y..within.max.y))
}

impl Walk {
    pub(super) fn new(player: usize, world: Bounds, mut random: SmallRng) -> Self {
        // Off the middle, where four tiles meet.
        let spot = |offset: f64| Position::new(world.max.x * 0.415 + offset, world.max.y * 0.415 + offset);
        let range =
            if player.is_multiple_of(IN_THE_CROWD) { Bounds { min: spot(-CROWD), max: spot(CROWD) } } else { world };
        let (at, heading) = (anywhere(range, &mut random), random.random_range(0.0..TAU));
        Self { random, range, at, heading, moved: Instant::now() }
    }

    /// Where the player is now. It turns at a wall, and about twice a minute.
    pub(super) fn position(&mut self) -> Position {
        let seconds = std::mem::replace(&mut self.moved, Instant::now()).elapsed().as_secs_f64();
        let (sine, cosine) = self.heading.sin_cos();
        let to = Position::new(self.at.x + cosine * SPEED * seconds, self.at.y + sine * SPEED * seconds);
        self.at = self.range.clamp(to);
        if self.at != to || self.random.random_bool((seconds / 30.0).min(1.0)) {
            self.heading = self.random.random_range(0.0..TAU);
        }
        self.at
    }
}
