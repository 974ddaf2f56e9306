//! `crowd`: a whole group fetches one value at once.

use std::io::Read;

use amphora::Position;
use amphora::testing::{Cluster, Layout};
use anyhow::Result;
use futures::future::join_all;
use tokio::time::Instant;

use crate::recorder::Recorder;
use crate::{Options, Run, faults};

const SIZE: usize = 5_000_000;
const COPIES: f64 = 3.0;

pub(super) async fn run(options: &Options) -> Result<Run> {
    // The overlay has a second group in it, so that holders are both inside the crowd and outside.
    let members = options.nodes_or(20).min(255);
    let cluster = Cluster::start(Layout {
        world: format!("grouping = 'sequential'\ngroup_size = {members}"),
        seed: options.seed,
        ..Layout::default()
    })
    .await?;
    cluster.join_all(vec![Position::default(); members + members / 2]).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    let (crowd, others): (Vec<_>, Vec<_>) =
        cluster.live().into_iter().map(|(_, node)| node).partition(|node| node.status().group == Some(1));
    let mut value = vec![0; SIZE];
    blake3::Hasher::new().update(&options.seed.to_be_bytes()).finalize_xof().read_exact(&mut value)?;
    others[0].put("/maps/valley", value.clone()).safe().await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    cluster.net.set_delay(std::time::Duration::from_millis(options.rtt.unwrap_or(0).into()) / 2, Default::default());

    let served = || {
        crowd.iter().chain(&others).map(|node| amphora::testing::peer(node).serving.segment_bytes_served()).sum::<u64>()
    };
    let (recorder, before) =
        (Recorder::new(format!("{} members of a group fetch 5 MB at once", crowd.len())), served());
    let fetch = async |node: &amphora::Node| {
        let (began, fetched) = (Instant::now(), node.get("/maps/valley").await);
        recorder.require(
            fetched.as_ref().is_ok_and(|fetched| fetched.as_ref().is_some_and(|fetched| fetched.value() == value)),
            || format!("{node:?} did not get the value"),
        );
        recorder.call("fetch", began, fetched.map(drop).map_err(|error| error.to_string()));
    };
    join_all(crowd.iter().map(fetch)).await;
    let copies = (served() - before) as f64 / SIZE as f64;
    recorder.require(copies <= COPIES, || format!("the overlay's holders sent {copies:.2} copies, more than {COPIES}"));
    let mut run = recorder.finish();
    run.figure("copies sent by the overlay's holders", copies);
    Ok(run)
}
