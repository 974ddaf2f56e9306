//! `area`: the cost of an area query must not follow the size of the rest of the world.

use amphora::testing::{Cluster, Layout};
use amphora::{Area, Node, Position};
use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use crate::recorder::Recorder;
use crate::{Options, Run, faults, oracle};

const CENTRE: Position = Position::new(400.0, 400.0);
const RADIUS: f64 = 50.0;
const INSIDE: usize = 50;
const OUTSIDE: [usize; 2] = [5000, 50_000];
const QUERIES: usize = 300;

async fn write(nodes: &[(usize, Node)], first: usize, positions: Vec<Position>) -> Result<()> {
    let put = |(object, at): (usize, Position)| {
        nodes[0].1.put(oracle::name(object), oracle::value(object, 0)).at(at.x, at.y).safe().into_future()
    };
    stream::iter((first..).zip(positions)).map(put).buffer_unordered(128).try_for_each(async |_| Ok(())).await?;
    amphora::testing::peer(&nodes[0].1).calls.writer.finish().await;
    Ok(())
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (players, mut random) = (options.nodes_or(20), SmallRng::seed_from_u64(options.seed));
    let mut scatter = |count, inside| {
        let anywhere = std::iter::repeat_with(|| {
            Position::new(random.random_range(0.0..1000.0), random.random_range(0.0..1000.0))
        });
        anywhere.filter(|at| (at.distance(CENTRE) <= RADIUS) == inside).take(count).collect::<Vec<_>>()
    };
    let cluster = Cluster::start(Layout {
        world: "group_size = 8\nreplicas = 3".into(),
        seed: options.seed,
        ..Layout::default()
    })
    .await?;
    cluster.join_all(scatter(players, false)).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    let (nodes, recorder) = (cluster.live(), Recorder::new(format!("{players} players, {INSIDE} objects in the area")));
    write(&nodes, 0, scatter(INSIDE, true)).await?;
    let mut written = 0;
    for outside in OUTSIDE {
        write(&nodes, INSIDE + written, scatter(outside - written, false)).await?;
        written = outside;
        for query in 0..QUERIES {
            let (began, page) =
                (Instant::now(), nodes[query % players].1.list_area(Area::around(CENTRE.x, CENTRE.y, RADIUS)).await?);
            recorder.call(&format!("query, {outside:>5} elsewhere"), began, Ok(()));
            recorder.require(page.objects.len() == INSIDE, || {
                format!("a query found {} objects of {INSIDE}", page.objects.len())
            });
        }
    }
    let medians: Vec<_> = recorder.tallies().values().map(|tally| tally.percentile(50.0)).collect();
    let ratio = medians[1] / medians[0];
    recorder.require(ratio <= 2.0, || {
        format!("with ten times the objects elsewhere, a query took {ratio:.2} times as long")
    });
    let mut run = recorder.finish();
    run.figure("ratio of the medians", ratio);
    Ok(run)
}
