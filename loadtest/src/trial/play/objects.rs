//! Play that only writes, deletes, reads and lists. The journal has all that its checks need.

use std::time::Duration;

use amphora::{ReadMode, WriteMode};
use anyhow::{Context, Result};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::trial::calls::Writing;
use crate::trial::stage::{Actor, Stage, anywhere};

const HOT: usize = 12;
const GUARDED: usize = 4;
const COUNTER: &str = "/load/counter";
const SEGMENTED: usize = 20 << 10;

pub(in crate::trial) fn hot_name(object: usize) -> String {
    format!("/load/{object}")
}

pub(in crate::trial) fn guarded_name(object: usize) -> String {
    format!("/guarded/load/{object}")
}

fn any_way(random: &mut SmallRng) -> Writing {
    let mode = if random.random_bool(0.7) { WriteMode::Safe } else { WriteMode::Fast };
    Writing { mode, at: Some(anywhere(random)).filter(|_| random.random_bool(0.7)), ..Writing::SAFE }
}

fn any_mode(random: &mut SmallRng) -> ReadMode {
    [ReadMode::Fast, ReadMode::Parallel, ReadMode::Safe, ReadMode::Safe][random.random_range(0..4)]
}

/// One write, deletion or read.
async fn touch(stage: &Stage<'_>, actor: &Actor, name: &str, how: Writing, random: &mut SmallRng) {
    let ttl = Duration::from_millis(random.random_range(500..10_000));
    let _ = match random.random_range(0..20) {
        0..2 => stage.delete(actor, name, how.mode).await,
        2 => stage.put(actor, name, Writing { ttl: Some(ttl), ..how }).await.map(drop),
        3..9 => stage.put(actor, name, how).await.map(drop),
        _ => stage.read(actor, name, any_mode(random)).await.map(drop),
    };
}

/// A few objects that everybody changes, while they move about.
pub(super) async fn hot(stage: &Stage<'_>, mut random: SmallRng) {
    let names: Vec<_> = (0..HOT).map(hot_name).collect();
    while let Some(_turn) = stage.turn(0..400, &mut random).await {
        let (Some(actor), at) = (stage.anyone(&mut random), anywhere(&mut random)) else { continue };
        match random.random_range(0..40) {
            0..2 => _ = actor.node.move_to(at.x, at.y),
            2 => _ = stage.list(&actor, "/load", &names).await,
            _ => touch(stage, &actor, &names[random.random_range(0..HOT)], any_way(&mut random), &mut random).await,
        }
    }
}

/// Objects that are written once, and perhaps deleted once, so that no later write hides what becomes of them.
pub(super) async fn buildings(stage: &Stage<'_>, builder: usize, mut random: SmallRng) {
    let (mut all, mut standing) = (Vec::<String>::new(), Vec::<String>::new());
    while let Some(_turn) = stage.turn(0..400, &mut random).await {
        let (Some(actor), how) = (stage.anyone(&mut random), any_way(&mut random)) else { continue };
        match (random.random_range(0..8), all.choose(&mut random).cloned()) {
            (0..2, _) if !standing.is_empty() => {
                _ = stage.delete(&actor, &standing.swap_remove(random.random_range(0..standing.len())), how.mode).await;
            }
            (2..5, Some(name)) => _ = stage.read(&actor, &name, any_mode(&mut random)).await,
            _ => {
                let name = format!("/load/building/{builder}/{}", all.len());
                let _ = stage.put(&actor, &name, how).await;
                all.push(name.clone());
                standing.push(name);
            }
        }
    }
}

/// One name that a player rewrites several times a second, as it would its position. Now and then another takes over.
pub(super) async fn count(stage: &Stage<'_>, mut random: SmallRng) {
    let (mut player, mut how) = (stage.cast[0], any_way(&mut random));
    while let Some(_turn) = stage.turn(50..250, &mut random).await {
        if random.random_bool(0.03) {
            (player, how) = (stage.cast[random.random_range(0..stage.cast.len())], any_way(&mut random));
        }
        if let Some(actor) = stage.actor(player) {
            let mode = if random.random_bool(0.9) { WriteMode::Fast } else { WriteMode::Safe };
            let _ = stage.put(&actor, COUNTER, Writing { mode, bytes: 32, ..how }).await;
        }
    }
}

pub(super) async fn read_the_count(stage: &Stage<'_>, mut random: SmallRng) {
    while let Some(_turn) = stage.turn(0..500, &mut random).await {
        if let Some(actor) = stage.anyone(&mut random) {
            let _ = stage.read(&actor, COUNTER, ReadMode::Safe).await;
        }
    }
}

/// Values of one segment or of two.
pub(super) async fn large(stage: &Stage<'_>, mut random: SmallRng) {
    while let Some(_turn) = stage.turn(0..4000, &mut random).await {
        let Some(actor) = stage.anyone(&mut random) else { continue };
        let (name, bytes) =
            (format!("/load/large/{}", random.random_range(0..2)), random.random_range(SEGMENTED..300_000));
        touch(stage, &actor, &name, Writing { bytes, ..any_way(&mut random) }, &mut random).await;
    }
}

/// Every other one is in segments.
fn guarded_way(object: usize, random: &mut SmallRng) -> Writing {
    Writing {
        bytes: if object.is_multiple_of(2) { 1024 } else { SEGMENTED },
        at: Some(anywhere(random)),
        ..Writing::SAFE
    }
}

/// Makes the guarded objects, so that a restore has something to go back to.
pub(super) async fn create_guarded(stage: &Stage<'_>) -> Result<()> {
    let (actor, mut random) =
        (stage.actor(stage.cast[0]).context("nobody is up")?, rand::SeedableRng::seed_from_u64(0));
    for object in 0..GUARDED {
        stage.put(&actor, &guarded_name(object), guarded_way(object, &mut random)).await?;
    }
    Ok(())
}

pub(super) async fn guarded(stage: &Stage<'_>, mut random: SmallRng) {
    while let Some(_turn) = stage.turn(0..900, &mut random).await {
        let (Some(actor), object) = (stage.anyone(&mut random), random.random_range(0..GUARDED)) else { continue };
        touch(stage, &actor, &guarded_name(object), guarded_way(object, &mut random), &mut random).await;
    }
}
