//! What happened during a run: calls, faults, and broken promises.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::Duration;

use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use crate::report::{Curve, Run, Table};

/// Complaints of each kind that are kept for the report.
const EXAMPLES: usize = 8;
const PERCENTILES: [f64; 9] = [0.0, 25.0, 50.0, 75.0, 90.0, 95.0, 99.0, 99.9, 100.0];

/// The calls of one kind.
#[derive(Clone)]
pub(crate) struct Tally {
    /// Of those that succeeded, in microseconds.
    latency: Histogram<u64>,
    pub(crate) failed: u64,
    /// Their own node was killed under them.
    apart: u64,
}

impl Default for Tally {
    fn default() -> Self {
        Self { latency: Histogram::new(3).expect("three digits are within the histogram's range"), failed: 0, apart: 0 }
    }
}

impl Tally {
    pub(crate) fn succeeded(&self) -> u64 {
        self.latency.len()
    }

    /// In percent.
    pub(crate) fn success(&self) -> f64 {
        100.0 * self.succeeded() as f64 / (self.succeeded() + self.failed).max(1) as f64
    }

    /// In milliseconds.
    pub(crate) fn percentile(&self, percentile: f64) -> f64 {
        self.latency.value_at_percentile(percentile) as f64 / 1000.0
    }
}

#[derive(Default)]
struct Notes {
    tallies: BTreeMap<String, Tally>,
    /// For each second: the latencies in microseconds, and the failures.
    seconds: Vec<(Vec<u32>, u32)>,
    faults: Vec<(f64, String)>,
    failures: Vec<String>,
    broken: Vec<String>,
}

pub(crate) struct Recorder {
    title: String,
    pub(crate) started: Instant,
    notes: Mutex<Notes>,
}

impl Recorder {
    pub(crate) fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), started: Instant::now(), notes: Mutex::default() }
    }

    /// Notes a call that was due at `due`, so that a late start counts against it too.
    pub(crate) fn call(&self, kind: &str, due: Instant, outcome: Result<(), String>) {
        self.timed(kind, due.elapsed(), outcome);
    }

    pub(crate) fn timed(&self, kind: &str, latency: Duration, outcome: Result<(), String>) {
        let (notes, second) =
            (&mut *self.notes.lock(), self.started.elapsed().saturating_sub(latency).as_secs() as usize);
        notes.seconds.resize_with(notes.seconds.len().max(second + 1), Default::default);
        let tally = notes.tallies.entry(kind.into()).or_default();
        match outcome {
            Ok(()) => {
                let _ = tally.latency.record(latency.as_micros() as u64);
                notes.seconds[second].0.push(latency.as_micros() as u32);
            }
            Err(why) => {
                (tally.failed, notes.seconds[second].1) = (tally.failed + 1, notes.seconds[second].1 + 1);
                if notes.failures.len() < EXAMPLES {
                    notes.failures.push(format!("at {second} s, {kind}: {why}"));
                }
            }
        }
    }

    pub(crate) fn apart(&self, kind: &str) {
        self.notes.lock().tallies.entry(kind.into()).or_default().apart += 1;
    }

    pub(crate) fn fault(&self, what: impl Into<String>) {
        let what = what.into();
        tracing::info!("fault: {what}");
        self.notes.lock().faults.push((self.started.elapsed().as_secs_f64(), what));
    }

    pub(crate) fn broke(&self, what: impl Into<String>) {
        let broken = &mut self.notes.lock().broken;
        if broken.len() < 4 * EXAMPLES {
            broken.push(what.into());
        }
    }

    pub(crate) fn require(&self, holds: bool, complaint: impl FnOnce() -> String) {
        if !holds {
            self.broke(complaint());
        }
    }

    /// Forgets the calls so far, as after a warm-up.
    pub(crate) fn forget_calls(&self) {
        self.notes.lock().tallies.clear();
    }

    pub(crate) fn tallies(&self) -> BTreeMap<String, Tally> {
        self.notes.lock().tallies.clone()
    }

    /// Waits for `duration`, with a bar on a terminal and a line now and then elsewhere.
    pub(crate) async fn show_progress(&self, duration: Duration) {
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} s {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let (bar, start) =
            (ProgressBar::new(duration.as_secs()).with_style(style).with_prefix(self.title.clone()), Instant::now());
        for second in 1..=duration.as_secs() {
            tokio::time::sleep_until(start + Duration::from_secs(second)).await;
            let (calls, failed) = self.notes.lock().tallies.values().fold((0, 0), |(calls, failed), tally| {
                (calls + tally.succeeded() + tally.failed, failed + tally.failed)
            });
            bar.set_position(second);
            bar.set_message(format!("{calls} calls, {failed} failed"));
            if second % 15 == 0 && !std::io::stderr().is_terminal() {
                eprintln!("{}: {second} of {} s, {}", self.title, duration.as_secs(), bar.message());
            }
        }
        bar.finish_and_clear();
    }

    /// The run's report, with a table of its calls if it made any.
    pub(crate) fn finish(&self) -> Run {
        let mut notes = std::mem::take(&mut *self.notes.lock());
        let mut calls = Table::new(
            "calls",
            &["call", "calls", "failed", "success %", "p50 ms", "p90 ms", "p99 ms", "max ms", "own node killed"],
        );
        for (kind, tally) in &notes.tallies {
            let [p50, p90, p99, max] = [50.0, 90.0, 99.0, 100.0].map(|percentile| tally.percentile(percentile));
            calls.row(json!([
                kind,
                tally.succeeded() + tally.failed,
                tally.failed,
                tally.success(),
                p50,
                p90,
                p99,
                max,
                tally.apart
            ]));
        }
        let second = |(latencies, failed): &mut (Vec<u32>, u32)| {
            latencies.sort_unstable();
            let at = |share: f64| {
                latencies.get((latencies.len() as f64 * share) as usize).map(|micros| f64::from(*micros) / 1000.0)
            };
            (at(0.5), at(0.99), *failed)
        };
        let curve = |(kind, tally): (&String, &Tally)| Curve {
            name: kind.clone(),
            points: PERCENTILES.iter().map(|at| (*at, tally.percentile(*at))).collect(),
        };
        Run {
            title: self.title.clone(),
            tables: Some(calls).filter(|_| !notes.tallies.is_empty()).into_iter().collect(),
            timeline: notes.seconds.iter_mut().map(second).collect(),
            curves: notes.tallies.iter().filter(|(_, tally)| tally.succeeded() > 0).map(curve).collect(),
            faults: notes.faults,
            failures: notes.failures,
            broken: notes.broken,
            ..Run::default()
        }
    }
}
