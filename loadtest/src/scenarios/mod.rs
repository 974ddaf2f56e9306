mod chaos;
mod liars;
mod play;
mod trade;

use anyhow::Result;

use crate::{Options, Run, Scenario};

pub(crate) async fn run(options: &Options) -> Result<Vec<Run>> {
    match options.scenario {
        Scenario::Play | Scenario::Churn => play::run(options).await,
        Scenario::Chaos => Ok(vec![chaos::run(options).await?]),
        Scenario::Liars => Ok(vec![liars::run(options).await?]),
        Scenario::Trade => Ok(vec![trade::run(options).await?]),
    }
}
