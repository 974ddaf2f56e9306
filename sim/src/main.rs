//! Amphora's simulator: whole worlds on one thread, in virtual time, from a seed.

mod seeds;
mod world;

use std::num::NonZero;
use std::process::ExitCode;

use amphora_loadtest::trial::Plan;
use anyhow::{Result, bail};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::Targets;

use crate::seeds::Terms;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the world that each seed draws, and prints its virtual seconds, a hash of all that happened, and what it broke.
#[derive(Parser)]
#[command(name = "sim/run", bin_name = "sim/run")]
struct Arguments {
    /// The first seed
    seed: u64,
    /// How many seeds to run. With one, it also looks for the faults that a failure can do without
    #[arg(default_value = "1")]
    count: NonZero<usize>,
    /// Leave out the faults with these numbers
    #[arg(long, value_name = "N,N", value_delimiter = ',', conflicts_with = "count")]
    without: Vec<usize>,
    /// Do not look for those faults
    #[arg(long)]
    no_shrink: bool,
    /// Succeed if the only promises that break are those that are known to
    #[arg(long)]
    allow_known: bool,
    /// Seeds to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// What the nodes log, as in amphora=debug
    #[arg(long, env = "AMPHORA_LOG", value_name = "FILTER", hide = true)]
    log: Option<Targets>,
    /// Run the world in this process, as for a debugger or a profiler, and print its verdict as JSON
    #[arg(long, conflicts_with = "count")]
    in_process: bool,
}

/// A signal ends the worlds' processes and removes their folders, as it drops them.
async fn survey(Arguments { seed, count, without, no_shrink, allow_known, jobs, log, .. }: Arguments) -> Result<bool> {
    let (jobs, shrinks) =
        (jobs.map_or_else(std::thread::available_parallelism, Ok)?.get(), count.get() == 1 && !no_shrink);
    let terms = Terms { without, jobs, allows_known: allow_known, shrinks, logs: log.is_some() };
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        biased;
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
        has_passed = terms.survey((seed..=u64::MAX).take(count.get())) => has_passed,
    }
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    let (seed, faults) = (arguments.seed, Plan::draw(arguments.seed).faults());
    if let Some(unknown) = arguments.without.iter().find(|fault| !faults.contains(fault)) {
        let why = format!("seed {seed} has no fault {unknown}; it has {}", faults.len());
        Arguments::command().error(ErrorKind::InvalidValue, why).exit();
    }
    if arguments.in_process {
        return world::run(seed, arguments.without, arguments.log.unwrap_or_default()).map(|()| ExitCode::SUCCESS);
    }
    let has_passed = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(survey(arguments))?;
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
