//! What the players of a trial do.

mod market;
mod objects;
mod sanctions;
mod saves;
mod watches;

use anyhow::Result;
use futures::future::{LocalBoxFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use rand::SeedableRng;
use rand::rngs::SmallRng;

pub(super) use self::market::Market;
pub(super) use self::objects::{guarded_name, hot_name};
use self::sanctions::Sanctions;
use self::saves::Saves;
use self::watches::Watches;
use super::plan::Activity;
use super::stage::Stage;

pub(super) struct Play<'a> {
    stage: &'a Stage<'a>,
    pub(super) market: Option<Market<'a>>,
    pub(super) watches: Watches<'a>,
    saves: Saves<'a>,
    sanctions: Sanctions<'a>,
}

impl<'a> Play<'a> {
    pub(super) async fn prepare(stage: &'a Stage<'a>) -> Result<Self> {
        let has = |activity| stage.plan.play.contains(&activity);
        OptionFuture::from(has(Activity::Guarded).then(|| objects::create_guarded(stage))).await.transpose()?;
        let market = OptionFuture::from(has(Activity::Market).then(|| Market::open(stage))).await.transpose()?;
        Ok(Self {
            stage,
            market,
            watches: Watches::new(stage),
            saves: Saves::new(stage),
            sanctions: Sanctions::new(stage),
        })
    }

    /// The `client`th of those who go about an activity side by side; none if there are not so many.
    fn client(&self, activity: Activity, client: usize) -> Option<LocalBoxFuture<'_, ()>> {
        let (stage, crowd) = (self.stage, self.stage.plan.crowd);
        let random = SmallRng::seed_from_u64(stage.plan.seed ^ ((activity as u64 + 1) << 56) ^ ((client as u64) << 48));
        Some(match activity {
            Activity::Objects if client < 2 * crowd => objects::hot(stage, random).boxed_local(),
            Activity::Buildings if client < crowd => objects::buildings(stage, client, random).boxed_local(),
            Activity::Counter if client == 0 => objects::count(stage, random).boxed_local(),
            Activity::Counter if client < 3 => objects::read_the_count(stage, random).boxed_local(),
            Activity::Large if client < crowd => objects::large(stage, random).boxed_local(),
            Activity::Guarded if client < 2 => objects::guarded(stage, random).boxed_local(),
            Activity::Saves if client == 0 => self.saves.play(random).boxed_local(),
            Activity::Market if client < 3 * crowd => self.market.as_ref()?.trade(random).boxed_local(),
            Activity::Sanctions if client == 0 => self.sanctions.play(random).boxed_local(),
            _ => return None,
        })
    }

    /// Returns once play is over, and every call has ended.
    pub(super) async fn run(&self) {
        let clients = |activity: &Activity| {
            let activity = *activity;
            (0..).map_while(move |client| self.client(activity, client))
        };
        self.stage.plan.play.iter().flat_map(clients).collect::<FuturesUnordered<_>>().count().await;
    }

    /// The checks that are an activity's own, once the world is at rest.
    pub(super) async fn check(&self) {
        self.watches.check().await;
        self.saves.check().await;
        self.sanctions.check().await;
        OptionFuture::from(self.market.as_ref().map(Market::check)).await;
    }
}
