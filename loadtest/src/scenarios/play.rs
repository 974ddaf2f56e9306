//! `play` and `churn`: the Nomad paper's experiment, with no keeper.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use anyhow::Result;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::movement::Movement;
use crate::recorder::Recorder;
use crate::views::{self, HEARD, Views};
use crate::workload::Workload;
use crate::{Options, Run, Scenario, faults};

const STEP: Duration = Duration::from_millis(500);
/// The time that watches have to be right once the writes have stopped.
const CATCH_UP: Duration = Duration::from_secs(2);

pub(super) async fn run(options: &Options) -> Result<Vec<Run>> {
    let (movement, mut runs) = (Movement::new(options.traces.as_deref(), options.seed)?, Vec::new());
    for group_size in options.group_sizes_or(&[5, 25]) {
        runs.push(in_groups_of(group_size, options, &movement).await?);
    }
    Ok(runs)
}

async fn in_groups_of(group_size: u8, options: &Options, movement: &Movement) -> Result<Run> {
    let watching = options.scenario == Scenario::Play;
    let (players, duration, churning) =
        (options.nodes_or(50), options.duration_or(if watching { 120 } else { 600 }), options.churn || !watching);
    let cluster = Arc::new(
        Cluster::start(Layout { world: format!("group_size = {group_size}"), seed: options.seed, ..Layout::default() })
            .await?,
    );
    let bounds = amphora::Settings::default().bounds;
    cluster.join_all((0..players).map(|player| movement.position(player, 0.0, bounds))).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    let round_trip = options.shape(&cluster.net);

    let recorder = Arc::new(Recorder::new(format!(
        "{players} players in groups of {group_size}{}",
        if churning { ", with churn" } else { "" }
    )));
    let (workload, views, watchers) = (
        Workload::new(cluster.clone(), recorder.clone(), false),
        Arc::new(Views::default()),
        Mutex::new(JoinSet::new()),
    );
    let watch = |player: usize| {
        if let Some(node) = cluster.node(player).filter(|_| watching) {
            watchers.lock().spawn(views.clone().watch(workload.clone(), player, node));
        }
    };
    (0..players).for_each(watch);
    let place = |player| movement.position(player, recorder.started.elapsed().as_secs_f64(), bounds);
    let (joined, migrations) = (AtomicUsize::new(players), AtomicU64::new(0));
    let before: Vec<_> = cluster.live().iter().map(|(_, node)| node.stats()).collect();
    let walk = async {
        let (end, mut counted) =
            (Instant::now() + duration, before.iter().map(|stats| stats.migrations).collect::<Vec<_>>());
        while Instant::now() + STEP < end {
            sleep(STEP).await;
            for (player, node) in cluster.live() {
                let _ = node.move_to(place(player).x, place(player).y);
                counted.resize(counted.len().max(player + 1), 0);
                let now = amphora::testing::peer(&node).migrations();
                migrations.fetch_add(now - std::mem::replace(&mut counted[player], now), Relaxed);
            }
        }
    };
    let join = async || cluster.join(place(joined.fetch_add(1, Relaxed))).await.map(watch);
    let churn = futures::future::OptionFuture::from(
        churning.then(|| faults::churn(&cluster, &recorder, duration, options.seed, join)),
    );
    let load = async {
        workload.run(options.rate, duration, options.seed).await;
        let sent: Vec<_> = (0..players)
            .filter_map(|player| Some(cluster.node(player)?.stats().bytes_sent - before[player].bytes_sent))
            .collect();
        sleep(CATCH_UP).await;
        (views.snapshot(), sent.iter().sum::<u64>() as f64 / sent.len().max(1) as f64 / duration.as_secs_f64())
    };
    let ((seen, bytes_sent), ..) = tokio::join!(load, walk, churn, recorder.show_progress(duration));

    let truth = workload.read_back(cluster.operator().await?.node()).await;
    let live = cluster.live();
    let wrong_views: Vec<_> = live
        .iter()
        .filter(|_| watching)
        .filter_map(|(player, node)| views::difference(seen.get(player), node, &truth))
        .collect();
    wrong_views.iter().for_each(|wrong| recorder.broke(wrong));
    cluster
        .settle(faults::HEALING)
        .await
        .unwrap_or_else(|amiss| recorder.broke(format!("the world did not come to rest: {amiss}")));
    let (tallies, target) = (recorder.tallies(), if watching { 99.9 } else { 99.99 });
    for (kind, tally) in &tallies {
        recorder.require(tally.success() >= target, || {
            format!("{:.3}% of calls succeeded in {kind}, short of {target}%", tally.success())
        });
    }

    let mut run = recorder.finish();
    run.draw(&live[0].1).await;
    let map = amphora::testing::peer(&live[0].1).session.whole_map().await?;
    let at_home = live
        .iter()
        .map(|(_, node)| node.status())
        .filter(|status| status.position.and_then(|at| map.nearest(at)).map(|group| group.id) == status.group)
        .count();
    run.figure("groups at the end", map.groups.len());
    run.figure("players in their own cell at the end, %", 100.0 * at_home as f64 / live.len() as f64);
    run.figure("migrations", migrations.into_inner());
    run.figure("objects", workload.objects());
    run.figure("reads served by the group", workload.from_group.load(Relaxed));
    run.figure("reads served by the overlay", workload.from_overlay.load(Relaxed));
    run.figure("stream bytes a second sent by each peer", bytes_sent);
    if watching {
        run.figure(
            "views that were right 2 s after the last write",
            format!("{} of {}", live.len() - wrong_views.len(), live.len()),
        );
    }
    if let Some(heard) = tallies.get(HEARD).filter(|_| !round_trip.is_zero()) {
        run.figure(
            "round trips until a nearby watcher hears, median",
            heard.percentile(50.0) / 1000.0 / round_trip.as_secs_f64(),
        );
    }
    Ok(run)
}
