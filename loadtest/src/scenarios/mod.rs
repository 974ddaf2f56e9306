mod age;
mod area;
mod chaos;
mod crowd;
mod failover;
mod footprint;
mod home;
mod large;
mod latency;
mod liars;
mod play;
mod scale;
mod speed;

use anyhow::Result;
use futures::TryFutureExt;
use futures::future::LocalBoxFuture;

use crate::{Options, Run, Scenario};

/// Each is boxed, or all their futures would be on the stack at once in a debug build.
pub(crate) fn run(options: &Options) -> LocalBoxFuture<'_, Result<Vec<Run>>> {
    match options.scenario {
        Scenario::Play | Scenario::Churn => Box::pin(play::run(options)),
        Scenario::Chaos => one(chaos::chaos(options)),
        Scenario::Failover => one(blocking(options, failover::run)),
        Scenario::Large => one(blocking(options, large::run)),
        Scenario::Crowd => one(crowd::run(options)),
        Scenario::Area => one(area::run(options)),
        Scenario::Speed => one(speed::run(options)),
        Scenario::Latency => Box::pin(latency::run(options)),
        Scenario::Footprint => one(footprint::run(options)),
        Scenario::Scale => Box::pin(scale::run(options)),
        Scenario::Home => Box::pin(home::run(options)),
        Scenario::Age => one(age::run(options)),
        Scenario::Liars => one(liars::run(options)),
        Scenario::Trade => one(chaos::trade(options)),
    }
}

fn one<'a>(run: impl Future<Output = Result<Run>> + 'a) -> LocalBoxFuture<'a, Result<Vec<Run>>> {
    Box::pin(run.map_ok(|run| vec![run]))
}

async fn blocking(options: &Options, scenario: fn(&Options) -> Result<Run>) -> Result<Run> {
    let options = options.clone();
    tokio::task::spawn_blocking(move || scenario(&options)).await?
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// A figure beside its target. A missed target is reported, and is no broken guarantee.
fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}
