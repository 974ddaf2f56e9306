//! Three members in processes of their own take 2 GB of guarded objects. One is down meanwhile, and is then sent a snapshot.

use std::time::{Duration, Instant};

use amphora::Node;
use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::Run;
use crate::process::{ProcessWorld, memory};
use crate::report::Table;
use crate::scenarios::verdict;

const TRANSACTIONS: usize = 7813;
const WRITES: usize = 16;
const VALUE: usize = 16_000;
const MEMORY_MIB: f64 = 200.0;
const STALL_MS: f64 = 100.0;
/// The leader tries a member that is down five times a second.
const RETRIES: Duration = Duration::from_secs(20);
const CATCHING_UP: Duration = Duration::from_secs(1200);

/// The milliseconds of the slowest of the small writes that are made, one after another, while `action` runs.
async fn slowest_write<T>(node: &Node, action: impl Future<Output = T>) -> Result<(f64, T)> {
    let (start, mut slowest) = (Instant::now(), Default::default());
    let writing = async {
        loop {
            let began = Instant::now();
            node.put("/guarded/small", "x").await?;
            slowest = (began.elapsed(), began - start).max(slowest);
            sleep(Duration::from_millis(20)).await;
        }
    };
    let done = tokio::select! { failed = writing => return failed, done = action => done };
    eprintln!("the slowest write began after {:.1?}", slowest.1);
    Ok((slowest.0.as_secs_f64() * 1000.0, done))
}

pub(super) async fn run() -> Result<Run> {
    let world = ProcessWorld::start(&std::env::current_exe()?, "", &[])?;
    let member = |name: &str| world.member(name, &["--no-keeper"]);
    let (follower, absent) = (member("second")?, member("third")?);
    drop(absent);
    let node = Node::builder(world.directory.invite()).metered(true).join().await?;
    let commit = |turn: usize| {
        let value = |write: usize| blake3::hash(&(turn * WRITES + write).to_be_bytes()).as_bytes().repeat(VALUE / 32);
        (0..WRITES)
            .fold(node.transaction(), |all, write| all.put(format!("/guarded/{turn}/{write}"), value(write)))
            .commit()
    };
    stream::iter(0..TRANSACTIONS).map(commit).buffer_unordered(2).try_for_each(async |_| Ok(())).await?;
    amphora::testing::peer(&node).calls.writer.finish().await;
    eprintln!("the directory has 2 GB");
    let (while_down, ()) = slowest_write(&node, sleep(RETRIES)).await?;

    let (returned, began) = (block_in_place(|| member("third"))?, Instant::now());
    let token = std::fs::read_to_string(world.path("directory/operator.token"))?;
    let operator = amphora::Operator::connect(&token).await?;
    let caught_up = async {
        while !operator.members().await?.iter().all(|member| member.reachable) {
            ensure!(began.elapsed() < CATCHING_UP, "the member did not catch up");
            sleep(Duration::from_secs(1)).await;
        }
        Ok(began.elapsed())
    };
    let (while_sending, took) = slowest_write(&node, caught_up).await?;

    let mut table = Table::new("2 GB of guarded objects", &["figure", "measured", "at most", ""]);
    let mut hold = |what: &str, figure: f64, most: f64| table.row(json!([what, figure, most, verdict(figure <= most)]));
    for (who, process) in
        [("leader and its keeper", &world.directory), ("follower", &follower), ("member that returned", &returned)]
    {
        hold(&format!("peak memory of the {who}, MiB"), memory(process.id(), "VmHWM")?, MEMORY_MIB);
    }
    hold("the slowest write while a member is down, ms", while_down, STALL_MS);
    hold("the slowest write while it is sent a snapshot, ms", while_sending, STALL_MS);
    let mut run = Run { title: "a larger directory".into(), tables: vec![table], ..Run::default() };
    run.figure("seconds for the member to catch up", took?.as_secs_f64());
    Ok(run)
}
