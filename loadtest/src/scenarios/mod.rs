mod area;
mod chaos;
mod crowd;
mod failover;
mod footprint;
mod large;
mod latency;
mod liars;
mod play;
mod scale;
mod speed;
mod trade;

use anyhow::Result;

use crate::{Options, Run, Scenario};

pub(crate) async fn run(options: &Options) -> Result<Vec<Run>> {
    match options.scenario {
        Scenario::Play | Scenario::Churn => play::run(options).await,
        Scenario::Chaos => Ok(vec![chaos::run(options).await?]),
        Scenario::Failover => Ok(vec![blocking(options, failover::run).await?]),
        Scenario::Large => Ok(vec![blocking(options, large::run).await?]),
        Scenario::Crowd => Ok(vec![crowd::run(options).await?]),
        Scenario::Area => Ok(vec![area::run(options).await?]),
        Scenario::Speed => Ok(vec![speed::run(options).await?]),
        Scenario::Latency => latency::run(options).await,
        Scenario::Footprint => Ok(vec![footprint::run(options).await?]),
        Scenario::Scale => scale::run(options).await,
        Scenario::Liars => Ok(vec![liars::run(options).await?]),
        Scenario::Trade => Ok(vec![trade::run(options).await?]),
    }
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
