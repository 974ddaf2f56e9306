//! A trial: players play in a world while faults befall it, and then the world is held to its promises.
//!
//! `chaos` and `trade` conduct one on real sockets, and the simulator in virtual time.

mod calls;
mod checks;
mod journal;
mod outages;
mod plan;
mod plants;
mod play;
mod stage;
mod values;
mod verdict;

use anyhow::Result;
use futures::future::OptionFuture;
pub use plan::Plan;
pub(crate) use plan::{Activity, Kind, World, schedule};
pub use stage::{PowerCut, Rig};
pub use verdict::{Breach, Verdict};

use self::outages::Outages;
use self::play::Play;
use self::stage::Stage;
use crate::Run;

/// Conducts a trial. It fails only if the world cannot be set up.
pub async fn conduct(plan: &Plan, rig: Rig) -> Result<(Verdict, Run)> {
    // Unboxed, a debug build would have all of these futures on its stack at once.
    let stage = &Box::pin(Stage::set(plan, rig)).await?;
    let play = Box::pin(Play::prepare(stage)).await?;
    let outages = Box::pin(Outages::prepare(stage)).await?;
    let trial = async {
        let progress = OptionFuture::from((!rig.in_memory).then(|| stage.journal.recorder.show_progress(plan.lasts)));
        tokio::join!(Box::pin(outages.run()), Box::pin(play.run()), progress);
        OptionFuture::from(rig.plants.then(|| Box::pin(plants::plant(stage, &play, &outages)))).await.transpose()?;
        Box::pin(checks::at_rest(stage)).await;
        Box::pin(play.check()).await;
        anyhow::Ok(())
    };
    tokio::select! { biased; ended = trial => ended?, never = play.watches.keep() => never }
    checks::judge_registers(stage);

    let mut run = stage.journal.recorder.finish();
    if let Some(actor) = stage.everyone().first() {
        run.draw(&actor.node).await;
    }
    stage.figures.lock().iter().for_each(|(name, figure)| run.figure(name, *figure));
    Ok((Verdict::of(stage), run))
}
