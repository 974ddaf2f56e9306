//! `failover`: a super-peer's process is killed, and the recovery is timed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::process::{Process, ProcessWorld, wait_until};
use crate::recorder::Recorder;
use crate::report::Table;
use crate::{Options, Run, oracle};

const OBJECTS: u64 = 1000;
const REPLICAS: u64 = 6;
const ROUNDS: usize = 6;
const SUCCESSION: Duration = Duration::from_secs(5);
const REPAIR: Duration = Duration::from_secs(10);

fn at_strength(peers: &[Process]) -> bool {
    let statuses: Vec<_> = peers.iter().map(|peer| peer.json("/v1/status")).collect();
    let copies = |tier: &str| statuses.iter().filter_map(|status| status[tier].as_u64()).sum::<u64>();
    statuses.iter().all(|status| status["members"] == peers.len())
        && [copies("group_copies"), copies("overlay_copies")] == [OBJECTS * REPLICAS; 2]
}

pub(super) fn run(options: &Options) -> Result<Run> {
    let (players, mut random) =
        (options.nodes_or(10).clamp(REPLICAS as usize + 2, 25), SmallRng::seed_from_u64(options.seed));
    let world = ProcessWorld::start(&std::env::current_exe()?, "", &["--no-keeper"])?;
    let mut peers = (0..players).map(|_| world.peer(&[])).collect::<Result<Vec<_>>>()?;
    for object in 0..OBJECTS as usize {
        let (status, _) = peers[object % players].call(
            "PUT",
            &format!("/v1/objects{}?mode=safe", oracle::name(object)),
            &oracle::value(object, 0),
        )?;
        ensure!(status == 200, "a write failed with status {status}");
    }
    let recorder = Recorder::new(format!("{players} processes in one group, {OBJECTS} objects, SIGKILL"));
    let mut table = Table::new("seconds after the kill", &["killed", "a super-peer leads", "copies are at strength"]);
    for round in 0..ROUNDS {
        wait_until("the copies are at strength", || at_strength(&peers))?;
        // So that the kill falls anywhere between two beats.
        std::thread::sleep(Duration::from_millis(random.random_range(1000..2000)));
        let role = if round % 3 == 2 { "peer" } else { "super-peer" };
        let victim = peers
            .iter()
            .position(|peer| peer.json("/v1/status")["role"] == role)
            .context("the group has no super-peer")?;
        recorder.fault(format!("a {role} is killed"));
        let killed = Instant::now();
        drop(peers.remove(victim));
        wait_until("a super-peer leads", || peers.iter().any(|peer| peer.json("/v1/status")["role"] == "super-peer"))?;
        let led = killed.elapsed();
        wait_until("the copies are at strength", || at_strength(&peers))?;
        let repaired = killed.elapsed();
        table.row(json!([role, (role != "peer").then_some(led.as_secs_f64()), repaired.as_secs_f64()]));
        recorder.require(led <= SUCCESSION && repaired <= REPAIR, || {
            format!("succession took {led:.1?} of {SUCCESSION:?}, and repair {repaired:.1?} of {REPAIR:?}")
        });
        peers.push(world.peer(&[])?);
    }
    Ok(Run { tables: vec![table], ..recorder.finish() })
}
