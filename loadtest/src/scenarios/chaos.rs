//! `chaos` and `trade`: trials on real sockets, in a world of three members.

use std::time::Duration;

use anyhow::Result;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::trial::{self, Activity, Kind, Plan, Rig, World};
use crate::{Options, Run};

const FAULTS: [Kind; 13] = [
    Kind::Crash,
    Kind::Crash,
    Kind::LeaderCrash,
    Kind::Sleep,
    Kind::Sleep,
    Kind::Damage,
    Kind::Damage,
    Kind::FailingDisk,
    Kind::Partition,
    Kind::OneWay,
    Kind::Delay,
    Kind::Clocks,
    Kind::SlowLinks,
];

async fn run(options: &Options, world: World, play: &[Activity], faults: &[Kind]) -> Result<Run> {
    let (lasts, mut random) = (options.duration_or(20), SmallRng::seed_from_u64(options.seed));
    let faults = trial::schedule(faults, lasts, 600..2400, Duration::from_secs(9), &mut random);
    let plan = Plan {
        seed: options.seed,
        most_out: world.players / 3,
        world,
        play: play.into(),
        crowd: 6,
        leisure: 1,
        lasts,
        faults,
    };
    let (verdict, mut run) = trial::conduct(&plan, Rig { plants: options.plant, ..Rig::default() }).await?;
    // Calls are expected to fail while the faults last.
    run.failures.clear();
    run.figure("faults", run.faults.len());
    let (known, broken): (Vec<_>, Vec<_>) = verdict.breaches.into_iter().partition(|it| it.is_known && !options.plant);
    run.figure("answers within what is not promised", known.len());
    run.broken = broken.into_iter().map(|breach| breach.what).collect();
    Ok(run)
}

/// Writes and deletions through every kind of fault; then every copy is checked.
pub(super) async fn chaos(options: &Options) -> Result<Run> {
    let world = World {
        members: 3,
        keeper: options.seed.is_multiple_of(2),
        group_size: options.group_sizes_or(&[5])[0].into(),
        ..World::of(options.nodes_or(12))
    };
    let play = [Activity::Objects, Activity::Buildings, Activity::Guarded];
    run(options, world.with_little_space(), &play, &[&FAULTS[..], &[Kind::Restore]].concat()).await
}

/// Players take items from one another, or give them by offers.
pub(super) async fn trade(options: &Options) -> Result<Run> {
    let world = World { members: 3, keeper: false, group_size: 5, ..World::of(options.nodes_or(8)) };
    run(options, world, &[Activity::Market], &FAULTS).await
}
