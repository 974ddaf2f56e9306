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
const PATIENCE: Duration = Duration::from_secs(600);
/// Lines are printed in order, so a core may get this many seeds ahead of a slow one.
const AHEAD: usize = 32;

/// How to run seeds.
pub(crate) struct Terms {
    /// The numbers of the faults that are left out.
    pub(crate) without: Vec<usize>,
    pub(crate) jobs: usize,
    pub(crate) allows_known: bool,
    pub(crate) shrinks: bool,
    pub(crate) logs: bool,
}

/// Fails if the world cannot be set up, panics or hangs.
async fn run(seed: u64, without: &[usize], logs: bool) -> Result<Verdict> {
    let folder = tempfile::Builder::new().prefix("amphora-sim-").tempdir()?;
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

fn tell(breach: &Breach) {
    eprint!("\nIt broke {}: {}.\n{}\n{}", label(breach), breach.promise, breach.what, breach.story);
}

impl Terms {
    /// Prints a line for each seed, and explains each failure. Returns whether there was none.
    pub(crate) async fn survey(&self, seeds: impl Iterator<Item = u64>) -> Result<bool> {
        let cores = &Semaphore::new(self.jobs);
        let take_turn = async |seed| {
            let _core = cores.acquire().await;
            (seed, run(seed, &self.without, self.logs).await)
        };
        let report = async |all: bool, (seed, outcome): (u64, Result<Verdict>)| {
            writeln!(std::io::stdout(), "{}", line(seed, &outcome))?;
            let Ok(Verdict { mut breaches, .. }) = outcome else { return Ok(false) };
            breaches.retain(|breach| !(self.allows_known && breach.is_known));
            self.explain(seed, &breaches).await;
            Ok(all && breaches.is_empty())
        };
        stream::iter(seeds).map(take_turn).buffered(AHEAD * self.jobs).map(Ok).try_fold(true, report).await
    }

    /// Tells the first breach of each promise.
    async fn explain(&self, seed: u64, breaches: &[Breach]) {
        let (Some(first), mut told) = (breaches.first(), BTreeSet::new()) else { return };
        eprintln!("\nSeed {seed}: {}.", Plan::draw(seed));
        breaches.iter().filter(|breach| told.insert(label(breach))).for_each(tell);
        if self.shrinks {
            self.shrink(seed, first.clone()).await;
        }
        eprintln!();
    }

    /// Says which further faults can be left out with the promise still broken, trying the last first.
    async fn shrink(&self, seed: u64, mut breach: Breach) {
        let (mut without, mut needed) = (self.without.clone(), Plan::draw(seed).without(&self.without).faults());
        eprintln!("\nRunning it again without each of its {} faults.", needed.len());
        for fault in needed.clone().into_iter().rev() {
            let fewer = [&[fault], &without[..]].concat();
            let breaches = run(seed, &fewer, false).await.into_iter().flat_map(|verdict| verdict.breaches);
            if let Some(same) = breaches.into_iter().find(|other| label(other) == label(&breach)) {
                needed.retain(|other| *other != fault);
                (without, breach) = (fewer, same);
            }
        }
        if without == self.without {
            return eprintln!("No fault can be left out with {} still broken.", breach.word);
        }
        let without = without.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        eprintln!("It needs only the faults {needed:?}: sim/run {seed} --no-shrink --without {without}");
        tell(&breach);
    }
}
