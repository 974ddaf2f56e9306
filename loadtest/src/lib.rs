//! Load and fault scenarios, on real nodes, sockets and disks.

mod bot;
mod faults;
mod movement;
mod options;
mod oracle;
mod page;
pub mod process;
mod recorder;
mod report;
mod rivals;
mod scenarios;
mod schedule;
mod traces;
pub mod trial;
mod views;
mod workload;

use std::io::Write;

use anyhow::Context;
pub use bot::Bot;
pub use options::{Options, Scenario};
pub use report::{Report, Run};

/// Runs a scenario, prints its report, and fails if a guarantee broke.
pub async fn run(options: Options) -> anyhow::Result<()> {
    // A long run should not end in finding that its report has nowhere to go.
    let open = |path: &std::path::PathBuf| {
        std::fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot write the report {}", path.display()))
    };
    let page = options.report.as_ref().map(open).transpose()?;
    let report = measure(&options).await?;
    if let Some(mut page) = page {
        page.set_len(0)?;
        page.write_all(page::Page(&report).to_string().as_bytes())?;
    }
    writeln!(std::io::stdout(), "{}", if options.json { serde_json::to_string(&report)? } else { report.to_string() })?;
    let broken: Vec<_> = report.runs.iter().flat_map(|run| &run.broken).collect();
    anyhow::ensure!(
        broken.is_empty(),
        "{} checks failed with seed {}; the first: {}",
        broken.len(),
        options.seed,
        broken[0]
    );
    Ok(())
}

/// Runs a scenario and returns its report.
pub async fn measure(options: &Options) -> anyhow::Result<Report> {
    let runs = scenarios::run(options).await?;
    Ok(Report {
        scenario: options.scenario,
        seed: options.seed,
        ok: runs.iter().all(|run| run.broken.is_empty()),
        runs,
    })
}
