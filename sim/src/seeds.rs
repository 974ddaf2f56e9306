//! Running seeds, each in a process of its own, and saying how they went.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use amphora_loadtest::trial::{Breach, Plan, Verdict};
use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::process::Command;
use tokio::sync::Semaphore;

/// In real time. A world that takes longer has hung.
const PATIENCE: Duration = Duration::from_secs(300);

/// Lines are printed in order, so a core may get this many seeds ahead of a slow one.
const AHEAD: usize = 32;

fn listed(numbers: &[usize]) -> String {
    numbers.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// Fails if the world cannot be set up, panics or hangs.
async fn run(seed: u64, without: &[usize], logs: bool) -> Result<Verdict> {
    let folder = tempfile::tempdir()?;
    let mut world = Command::new(std::env::current_exe()?);
    world.args([&seed.to_string(), "--in-process"]).args(without.iter().map(|fault| format!("--without={fault}")));
    world.env("TMPDIR", folder.path()).stdout(Stdio::piped()).kill_on_drop(true);
    if !logs {
        world.env_remove("AMPHORA_LOG").stderr(Stdio::piped());
    }
    let ended = tokio::time::timeout(PATIENCE, world.spawn()?.wait_with_output()).await.context("it hangs")??;
    ensure!(ended.status.success(), "{}: {}", ended.status, String::from_utf8_lossy(&ended.stderr).trim());
    Ok(serde_json::from_slice(&ended.stdout)?)
}

fn label(breach: &Breach) -> String {
    format!("{}{}", breach.word, if breach.is_known { "(known)" } else { "" })
}

fn line(seed: u64, outcome: &Result<Verdict>) -> String {
    let Verdict { seconds, hash, breaches } = match outcome {
        Ok(verdict) => verdict,
        Err(error) => return format!("seed {seed} FAILED {}", format!("{error:#}").replace('\n', " ")),
    };
    let labels: BTreeSet<_> = breaches.iter().map(label).collect();
    let result = if labels.is_empty() { "ok".into() } else { format!("FAILED {}", Vec::from_iter(labels).join(" ")) };
    format!("seed {seed} {seconds:.3} s {hash} {result}")
}

/// Prints a line for each seed. Returns whether all kept their promises, or with `allows_known` broke only the known ones.
pub(crate) async fn survey(seeds: impl Iterator<Item = u64>, jobs: usize, allows_known: bool) -> Result<bool> {
    let logs = std::env::var_os("AMPHORA_LOG").is_some();
    let cores = &Semaphore::new(jobs);
    let take_turn = async |seed| {
        let _core = cores.acquire().await;
        (seed, run(seed, &[], logs).await)
    };
    let outcomes = stream::iter(seeds).map(take_turn).buffered(AHEAD * jobs);
    let tell = async |all: bool, (seed, outcome): (u64, Result<Verdict>)| {
        writeln!(std::io::stdout(), "{}", line(seed, &outcome))?;
        Ok(all && outcome.is_ok_and(|verdict| verdict.breaches.iter().all(|breach| allows_known && breach.is_known)))
    };
    outcomes.map(Ok).try_fold(true, tell).await
}

/// Prints one seed's line, and for each promise that it broke, the first breach. Returns the first of those.
pub(crate) async fn explain(seed: u64, without: &[usize]) -> Result<Option<Breach>> {
    let outcome = run(seed, without, true).await;
    println!("{}", line(seed, &outcome));
    let (breaches, mut told) = (outcome?.breaches, BTreeSet::new());
    breaches.iter().take(1).for_each(|_| eprintln!("\n{}.", Plan::draw(seed)));
    for breach in breaches.iter().filter(|breach| told.insert(label(breach))) {
        eprint!("\nIt broke {}: {}.\n{}\n{}", label(breach), breach.promise, breach.what, breach.story);
    }
    Ok(breaches.into_iter().next())
}

/// Says which further faults can be left out with the promise still broken, trying the last first.
pub(crate) async fn shrink(seed: u64, mut without: Vec<usize>, breach: &Breach) {
    let mut needed = Plan::draw(seed).without(&without).faults();
    for fault in needed.clone().into_iter().rev() {
        let fewer = [&[fault], &without[..]].concat();
        if run(seed, &fewer, false).await.is_ok_and(|it| it.breaches.iter().any(|other| label(other) == label(breach)))
        {
            needed.retain(|other| *other != fault);
            without = fewer;
        }
    }
    match without.is_empty() {
        true => eprintln!("\nNo fault can be left out with {} still broken.", breach.word),
        false => eprintln!(
            "\nIt still breaks {} with only the faults {needed:?}:\n  sim/run {seed} --without {}",
            breach.word,
            listed(&without)
        ),
    }
}
