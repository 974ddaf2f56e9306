mod area;
mod chaos;
mod crowd;
mod failover;
mod large;
mod liars;
mod play;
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
