//! Steady churn, from a seed.

use std::time::Duration;

use amphora::Role;
use amphora::testing::Cluster;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep_until};

use crate::recorder::Recorder;

const CHURN: Duration = Duration::from_secs(5);
/// Long enough for a directory to elect and for every lost node to be dialled again.
pub(crate) const HEALING: Duration = Duration::from_secs(60);

/// Every 5 s, a random player leaves gracefully or is killed, or a new one joins by `join`.
pub(crate) async fn churn(
    cluster: &Cluster,
    recorder: &Recorder,
    duration: Duration,
    seed: u64,
    join: impl AsyncFn() -> amphora::Result<()>,
) {
    let (mut random, start) = (SmallRng::seed_from_u64(seed ^ 0xc4), Instant::now());
    for turn in 1..=((duration.as_secs() - 1) / CHURN.as_secs()) as u32 {
        sleep_until(start + CHURN * turn).await;
        let Some((player, node)) = cluster.live().choose(&mut random).cloned().filter(|_| turn % 2 == 1) else {
            recorder.fault("a player joins");
            join().await.unwrap_or_else(|error| recorder.broke(format!("a player could not join: {error}")));
            continue;
        };
        let (who, killed) =
            (if node.status().role == Role::SuperPeer { "super-peer" } else { "peer" }, random.random_bool(0.5));
        recorder.fault(format!("{who} p{player} {}", if killed { "is killed" } else { "leaves" }));
        if killed { cluster.kill(player).await } else { cluster.leave(player).await }
    }
}
