//! `scale`: more nodes, more objects, and more load than a node can serve.

mod nodes;
mod objects;
mod overload;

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
    Ok(runs)
}
