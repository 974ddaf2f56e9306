//! One node is offered ten times the safe writes that it can serve.

use std::sync::Arc;
use std::time::Duration;

use amphora::testing::{Cluster, Layout, peer};
use amphora::{Error, Node, Position};
use anyhow::{Context, Result};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::process::memory;
use crate::recorder::Recorder;
use crate::{Options, Run, faults, oracle};

/// Few, so that the stores do not grow and only queues could.
const NAMES: usize = 2000;
const PROBE: usize = 20_000;
const FLOOD: Duration = Duration::from_secs(8);

async fn capacity(node: &Node) -> Result<f64> {
    let (began, value) = (Instant::now(), oracle::value(0, 0));
    stream::iter(0..PROBE)
        .map(|call| node.put(oracle::name(call % NAMES), value.clone()).safe().into_future())
        .buffer_unordered(256)
        .try_for_each(async |_| Ok(()))
        .await?;
    peer(node).calls.writer.finish().await;
    Ok(PROBE as f64 / began.elapsed().as_secs_f64())
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let cluster = Cluster::start(Layout {
        world: "write_rate = 1000000".into(),
        in_memory: true,
        seed: options.seed,
        ..Layout::default()
    })
    .await?;
    cluster.join_all([Position::default(); 7]).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    let (node, value) = (cluster.node(3).context("a player is down")?, oracle::value(0, 0));
    let (served, mut events, resident) =
        (capacity(&node).await?, node.events(), || memory(std::process::id(), "VmRSS"));
    let (recorder, before) = (Arc::new(Recorder::new("ten times too much load")), resident()?);

    let (mut calls, mut offered, mut peaks, mut ticks) =
        (JoinSet::new(), 0, [0.0f64; 2], tokio::time::interval(Duration::from_millis(2)));
    while recorder.started.elapsed() < FLOOD {
        ticks.tick().await;
        while offered < (10.0 * served * recorder.started.elapsed().min(FLOOD).as_secs_f64()) as usize {
            offered += 1;
            let (began, mut call) =
                (Instant::now(), node.put(oracle::name(offered % NAMES), value.clone()).safe().into_future());
            let recorder = recorder.clone();
            let note = move |result: amphora::Result<_>| match result {
                Err(Error::RateLimited(_)) => recorder.call("refused", began, Ok(())),
                result => recorder.call("served", began, result.map(drop).map_err(|error| error.to_string())),
            };
            match (&mut call).now_or_never() {
                Some(result) => note(result),
                None => drop(calls.spawn(call.map(note))),
            }
        }
        while calls.try_join_next().is_some() {}
        let half = usize::from(recorder.started.elapsed() > FLOOD / 2);
        peaks[half] = peaks[half].max(resident()?);
    }
    calls.join_all().await;
    let (after, event) = (capacity(&node).await?, events.next().now_or_never());
    recorder.require(event.is_none() && cluster.check_groups().is_ok(), || {
        format!("the node did not keep its place: {event:?}, {:?}", cluster.check_groups())
    });

    let mut run = recorder.finish();
    run.figure("safe writes a second, before", served);
    run.figure("safe writes a second, after", after);
    run.figure("calls a second offered", offered as f64 / FLOOD.as_secs_f64());
    run.figure("MiB more in the first half of the flood, all nodes", peaks[0] - before);
    run.figure("MiB more in the second half", peaks[1] - before);
    Ok(run)
}
