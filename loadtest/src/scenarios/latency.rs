//! `latency`: each call in round trips, calm and under churn.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use anyhow::Result;
use serde_json::json;

use super::{median, verdict};
use crate::movement::Movement;
use crate::recorder::Recorder;
use crate::report::Table;
use crate::workload::Workload;
use crate::{Options, Run, faults};

const WARM_UP: Duration = Duration::from_secs(12);
const ROUNDS: u64 = 3;

/// The median, and the 99th percentile under churn.
fn targets(kind: &str) -> (f64, f64) {
    match kind {
        "guarded transaction" => (2.4, 6.0),
        "safe write" | "safe read" => (1.3, 6.0),
        _ => (1.15, 4.0),
    }
}

pub(super) async fn run(options: &Options) -> Result<Vec<Run>> {
    let (players, round_trip, length) =
        (options.nodes_or(50), Duration::from_millis(options.rtt.unwrap_or(50).max(1).into()), options.duration_or(31));
    let (movement, bounds) =
        (Movement::new(options.traces.as_deref(), options.seed)?, amphora::Settings::default().bounds);
    let world = format!("group_size = {}", options.group_sizes_or(&[25])[0]);
    let cluster =
        Arc::new(Cluster::start(Layout { world, members: 3, seed: options.seed, ..Layout::default() }).await?);
    cluster.join_all((0..players).map(|player| movement.position(player, 0.0, bounds))).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    cluster.net.set_delay(round_trip / 2, Duration::ZERO);
    let recorder =
        Arc::new(Recorder::new(format!("{players} players and three directory members, {round_trip:?} apart")));
    let (workload, joined) = (Workload::new(cluster.clone(), recorder.clone(), true), AtomicUsize::new(players));
    workload.run(options.rate, WARM_UP, options.seed).await;

    let (mut calm, mut churned) = (Vec::new(), Vec::new());
    for round in 1..=2 * ROUNDS {
        let (churning, seed) = (round > ROUNDS, options.seed + round);
        let length = if churning { length } else { length / 4 + Duration::from_secs(1) };
        let join = async || {
            cluster.join(movement.position(joined.fetch_add(1, Ordering::Relaxed), 0.0, bounds)).await.map(drop)
        };
        recorder.forget_calls();
        let churn = futures::future::OptionFuture::from(
            churning.then(|| faults::churn(&cluster, &recorder, length, seed, join)),
        );
        tokio::join!(workload.run(options.rate, length, seed), churn, recorder.show_progress(length));
        if churning { &mut churned } else { &mut calm }.push(recorder.tallies());
    }
    let mut table = Table::new(
        "round trips, the median of three rounds",
        &["call", "median", "target", "", "99th percentile under churn", "target", "", "failed"],
    );
    for kind in calm[0].keys() {
        let at = |rounds: &[std::collections::BTreeMap<_, crate::recorder::Tally>], percentile| {
            median(
                rounds
                    .iter()
                    .filter_map(|round| {
                        Some(round.get(kind)?.percentile(percentile) / 1000.0 / round_trip.as_secs_f64())
                    })
                    .collect(),
            )
        };
        let ((usual, worst), (middle, tail)) = (targets(kind), (at(&calm, 50.0), at(&churned, 99.0)));
        let failed: u64 = calm.iter().chain(&churned).filter_map(|round| Some(round.get(kind)?.failed)).sum();
        table.row(json!([kind, middle, usual, verdict(middle <= usual), tail, worst, verdict(tail <= worst), failed]));
    }
    let mut run = Run { tables: vec![table], ..recorder.finish() };
    run.draw(&cluster.live()[0].1).await;
    Ok(vec![run])
}
