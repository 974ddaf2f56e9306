//! A whole world is left without CPU for a while, and its players play on. Failure breeds repair, and
//! repair takes CPU, so a world can stay down after its cause has gone. This one must not.

use std::sync::Arc;
use std::time::Duration;

use amphora::testing::{Cluster, Layout};
use anyhow::Result;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use crate::movement::Movement;
use crate::process::processor_time;
use crate::recorder::Recorder;
use crate::report::Table;
use crate::workload::Workload;
use crate::{Options, Run, faults};

const PLAYERS: usize = 50;
const CALM: Duration = Duration::from_secs(20);
const AFTERMATH: Duration = Duration::from_secs(60);
/// From this long after the shortage, no call may fail.
const RECOVERY: Duration = Duration::from_secs(40);
const ROW: Duration = Duration::from_secs(10);
/// Threads that spin on each core, against the one that the world has there.
const HOGS: usize = 31;

/// Takes nearly all the CPU for `length`.
fn hog(length: Duration) -> std::io::Result<()> {
    let end = std::time::Instant::now() + length;
    let spin = move || {
        while std::time::Instant::now() < end {
            std::hint::spin_loop();
        }
    };
    (0..HOGS * std::thread::available_parallelism()?.get())
        .try_for_each(|_| std::thread::Builder::new().name("hog".into()).spawn(spin).map(drop))
}

/// The cores that this process takes in each row, until `length` has passed.
async fn cores(start: Instant, length: Duration) -> Result<Vec<f64>> {
    let sample = || Result::<_>::Ok((Instant::now(), processor_time(std::process::id())?));
    let (mut cores, mut last) = (Vec::new(), sample()?);
    for row in 1..=(length.as_secs() / ROW.as_secs()) as u32 {
        sleep_until(start + ROW * row).await;
        let (at, used) = std::mem::replace(&mut last, sample()?);
        cores.push((last.1 - used).div_duration_f64(last.0 - at));
    }
    Ok(cores)
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (movement, bounds) =
        (Movement::new(options.traces.as_deref(), options.seed)?, amphora::Settings::default().bounds);
    let world = format!("group_size = {}", options.group_sizes_or(&[5])[0]);
    let cluster = Arc::new(Cluster::start(Layout { world, seed: options.seed, ..Layout::default() }).await?);
    cluster.join_all((0..PLAYERS).map(|player| movement.position(player, 0.0, bounds))).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;

    let (recorder, shortage) = (Arc::new(Recorder::new("a world without CPU")), options.duration_or(60));
    let (workload, length) = (Workload::new(cluster.clone(), recorder.clone(), false), CALM + shortage + AFTERMATH);
    let starve = async {
        sleep_until(recorder.started + CALM).await;
        recorder.fault("the CPU is taken");
        hog(shortage)?;
        sleep_until(recorder.started + CALM + shortage).await;
        recorder.fault("the CPU is back");
        std::io::Result::Ok(())
    };
    let (starved, cores, ..) = tokio::join!(
        starve,
        cores(recorder.started, length),
        workload.run(options.rate, length, options.seed),
        recorder.show_progress(length)
    );
    starved?;
    let quiet = Instant::now();
    cluster
        .settle(faults::HEALING)
        .await
        .unwrap_or_else(|amiss| recorder.broke(format!("the world did not come to rest: {amiss}")));
    let came_to_rest = quiet.elapsed();
    workload.read_back(cluster.operator().await?.node()).await;

    let mut run = recorder.finish();
    let mut table = Table::new("over time", &["from second", "calls that failed", "cores taken, the hogs' too"]);
    for ((row, seconds), cores) in (0..).zip(run.timeline.chunks(ROW.as_secs() as usize)).zip(cores?) {
        table.row(json!([row * ROW.as_secs(), seconds.iter().map(|(.., failed)| failed).sum::<u32>(), cores]));
    }
    run.tables.push(table);
    let failing = run.timeline.iter().rposition(|(.., failed)| *failed > 0).map_or(0, |second| second as u64 + 1);
    let recovery = failing.saturating_sub((CALM + shortage).as_secs());
    if recovery > RECOVERY.as_secs() {
        run.broken.push(format!("calls still failed {recovery} s after the CPU was back"));
    }
    run.figure("seconds from the CPU's return until no call fails", recovery);
    run.figure("seconds from the last call until every copy is in place", came_to_rest.as_secs_f64());
    Ok(run)
}
