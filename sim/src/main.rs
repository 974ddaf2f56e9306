//! Amphora's simulator: whole worlds on one thread, in virtual time, from a seed.

mod seeds;
mod world;

use std::num::NonZero;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the world that each seed draws, and prints its virtual seconds, a hash of all that happened, and what it broke.
#[derive(Parser)]
#[command(name = "sim/run", bin_name = "sim/run", after_help = "AMPHORA_LOG sets the log filter, as in amphora=debug.")]
struct Arguments {
    /// The first seed
    seed: u64,
    /// How many seeds to run. With one, a failure is explained
    #[arg(default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// Leave out the faults with these numbers
    #[arg(long, value_name = "N,N", value_delimiter = ',', conflicts_with = "count")]
    without: Vec<usize>,
    /// Do not look for the faults that a failure can do without
    #[arg(long)]
    no_shrink: bool,
    /// Succeed if the only promises that break are those that are known to
    #[arg(long)]
    allow_known: bool,
    /// Seeds to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// Run the world in this process, as for a debugger or a profiler, and print its verdict as JSON
    #[arg(long, conflicts_with = "count")]
    in_process: bool,
}

async fn conduct(Arguments { seed, count, without, no_shrink, allow_known, jobs, .. }: Arguments) -> Result<bool> {
    if count > 1 {
        let jobs = jobs.map_or_else(std::thread::available_parallelism, Ok)?;
        return seeds::survey((seed..=u64::MAX).take(count.try_into()?), jobs.get(), allow_known).await;
    }
    let Some(breach) = seeds::explain(seed, &without).await? else { return Ok(true) };
    if !no_shrink {
        seeds::shrink(seed, without, &breach).await;
    }
    Ok(allow_known && breach.is_known)
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    if arguments.in_process {
        return world::run(arguments.seed, arguments.without).map(|()| ExitCode::SUCCESS);
    }
    let has_passed =
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(conduct(arguments))?;
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
