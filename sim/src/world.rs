//! One seed's world, in this process.

use std::io::Write;

use amphora_loadtest::trial::{self, Plan, Rig, Verdict};
use anyhow::Result;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Deep futures in a debug build need more than a thread's usual.
const STACK_BYTES: usize = 256 << 20;

/// Runs the world, and prints its verdict as JSON.
pub(crate) fn run(seed: u64, without: Vec<usize>, filter: Targets) -> Result<()> {
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(false);
    tracing_subscriber::registry().with(filter).with(log).init();
    // A runtime would go on without a task that has panicked.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let verdict = thread.spawn(move || simulate(seed, &without))?.join().expect("a panic ends the process")?;
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(&verdict)?)?)
}

fn simulate(seed: u64, without: &[usize]) -> Result<Verdict> {
    let plan = Plan::draw(seed).without(without);
    if plan.cuts_power() {
        amphora_sim::note_writes();
    }
    let rig = Rig { in_memory: true, power_cut: Some(amphora_sim::cut_power), plants: false };
    Ok(amphora_sim::simulate(seed, trial::conduct(&plan, rig))?.0)
}
