//! Where each player is at each moment.

use std::path::Path;

use amphora::{Bounds, Position};
use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::traces::{self, Trace};

/// The side of the map that the traces were recorded on. Traces that leave it are scaled to fit.
const TRACE_MAP: f64 = 10.0;
const MODEL_WALKS: u64 = 64;
const TOWNS: usize = 7;

/// Walks on the unit square.
pub(crate) struct Movement(Vec<Trace>);

impl Movement {
    pub(crate) fn new(folder: Option<&Path>, seed: u64) -> Result<Self> {
        let Some(folder) = folder else { return Ok(Self::model(seed)) };
        let mut walks = traces::read_folder(folder)?;
        let coordinates = || walks.iter().flatten().flat_map(|(_, at)| [at.x, at.y]);
        let (low, high) = (coordinates().fold(0.0, f64::min), coordinates().fold(TRACE_MAP, f64::max));
        for (_, at) in walks.iter_mut().flatten() {
            *at = Position::new((at.x - low) / (high - low), (at.y - low) / (high - low));
        }
        Ok(Self(walks))
    }

    /// Players linger around a few towns, and now and then travel to another.
    pub(crate) fn model(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let towns: Vec<_> =
            (0..TOWNS).map(|_| (random.random_range(0.12..0.88), random.random_range(0.12..0.88))).collect();
        let walk = |_| {
            let (mut town, mut walk) = (towns[random.random_range(0..TOWNS)], Trace::new());
            while walk.len() < 60 {
                if random.random_bool(0.3) {
                    town = towns[random.random_range(0..TOWNS)];
                }
                let to =
                    Position::new(town.0 + random.random_range(-0.12..0.12), town.1 + random.random_range(-0.12..0.12));
                let arrival = walk.last().map_or(0.0, |(seconds, from)| {
                    seconds + 1.0 + from.distance(to) / random.random_range(0.004..0.012)
                });
                walk.push((arrival, to));
            }
            walk
        };
        Self((0..MODEL_WALKS).map(walk).collect())
    }

    /// A walk that ends is walked backwards. Players beyond the walks take them up again, further on.
    pub(crate) fn position(&self, player: usize, seconds: f64, bounds: Bounds) -> Position {
        let walk = &self.0[player % self.0.len()];
        let (start, length) = (walk[0].0, walk[walk.len() - 1].0 - walk[0].0);
        let phase = (seconds + 37.0 * (player / self.0.len()) as f64).rem_euclid(2.0 * length.max(1e-9));
        let time = start + phase.min(2.0 * length - phase).max(0.0);
        let next = walk.partition_point(|(seconds, _)| *seconds <= time).min(walk.len() - 1);
        let ((before, from), (after, to)) = (walk[next.saturating_sub(1)], walk[next]);
        let along = if after > before { ((time - before) / (after - before)).clamp(0.0, 1.0) } else { 0.0 };
        let scale = |from: f64, to: f64, min: f64, max: f64| min + (from + (to - from) * along) * (max - min);
        bounds.clamp(Position::new(
            scale(from.x, to.x, bounds.min.x, bounds.max.x),
            scale(from.y, to.y, bounds.min.y, bounds.max.y),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_is_scaled_to_the_world_and_then_walked_backwards() {
        let movement = Movement(vec![
            vec![(0.0, Position::new(0.0, 0.5)), (4.0, Position::new(1.0, 0.5))],
            vec![(0.0, Position::new(0.25, 0.0))],
        ]);
        let bounds = amphora::Settings::default().bounds;
        assert_eq!(
            [0.0, 1.0, 4.0, 5.0, 8.0].map(|seconds| movement.position(0, seconds, bounds).x),
            [0.0, 250.0, 1000.0, 750.0, 0.0]
        );
        assert_eq!(movement.position(1, 9.0, bounds).x, 250.0);
    }
}
