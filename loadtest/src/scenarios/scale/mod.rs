//! `scale`: more nodes, more objects, more load than a node can serve, and less CPU than a world needs.

mod directory;
mod flood;
mod keepers;
mod map;
mod nodes;
mod objects;
mod overload;
mod starvation;
mod world;

use anyhow::Result;

use crate::{Options, Run};

pub(super) async fn run(options: &Options) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    // The parts that measure this process's memory go first, the smallest first, as freed memory is used again.
    if options.includes("overload") {
        runs.push(overload::run(options).await?);
    }
    if options.includes("nodes") {
        runs.push(nodes::run(options).await?);
    }
    if options.includes("objects") {
        runs.push(objects::run(options).await?);
    }
    if options.includes("starvation") {
        runs.push(starvation::run(options).await?);
    }
    if options.includes("world") {
        runs.push(Box::pin(world::run(options)).await?);
    }
    if options.includes("directory") {
        runs.push(Box::pin(directory::run()).await?);
    }
    if options.includes("flood") {
        runs.push(Box::pin(flood::run(options)).await?);
    }
    if options.includes("map") {
        runs.push(Box::pin(map::run(options)).await?);
    }
    if options.includes("keepers") {
        runs.push(Box::pin(keepers::run(options)).await?);
    }
    Ok(runs)
}
