use std::time::Duration;

use amphora::{Bounds, Node, Position};
use tokio::time::{Instant, MissedTickBehavior};

use crate::movement::Movement;

const SEED: u64 = 11;
const STEP: Duration = Duration::from_secs(1);
const LOOT: Duration = Duration::from_secs(45);

/// A player that walks, leaves loot behind, and reads what others have left.
pub struct Bot;

impl Bot {
    /// Where a bot starts.
    pub fn start(index: usize, bounds: Bounds) -> Position {
        Movement::model(SEED).position(index, 0.0, bounds)
    }

    /// Plays until dropped.
    pub async fn run(index: usize, node: Node) {
        let (movement, bounds, started) = (Movement::model(SEED), node.settings().bounds, Instant::now());
        let mut steps = tokio::time::interval_at(started + STEP.mul_f64(rand::random()), STEP);
        steps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for step in 0u64.. {
            steps.tick().await;
            let at = movement.position(index, started.elapsed().as_secs_f64(), bounds);
            let play = async {
                node.move_to(at.x, at.y)?;
                node.put(format!("/players/bot-{index}/state"), format!("step {step}")).ttl(LOOT).await?;
                if step % 5 == 0 {
                    node.put(format!("/world/loot/{index}/{}", step / 5 % 16), format!("{} gold", step % 97))
                        .at(at.x, at.y)
                        .ttl(LOOT)
                        .await?;
                }
                node.get(format!("/world/loot/{}/{}", rand::random_range(0..=index), rand::random_range(0..8))).await
            };
            if let Err(error) = play.await {
                tracing::debug!("bot {index}: {error}");
            }
        }
    }
}
