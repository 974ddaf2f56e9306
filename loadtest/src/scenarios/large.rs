//! `large`: 1 GiB goes in through one process and out through another.

use std::io::Read;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;
use ureq::SendBody;

use crate::process::{ProcessWorld, memory, request};
use crate::recorder::Recorder;
use crate::report::Table;
use crate::{Options, Run};

const SIZE: u64 = 1 << 30;
const MEMORY_MIB: f64 = 200.0;

pub(super) fn run(options: &Options) -> Result<Run> {
    let world = ProcessWorld::start(&std::env::current_exe()?, "replicas = 3", &[])?;
    let peers = (0..options.nodes_or(4))
        .map(|index| world.peer(&["--data", &world.path(&format!("peer-{index}"))]))
        .collect::<Result<Vec<_>>>()?;
    let recorder = Recorder::new(format!("1 GiB, three copies on disk, {} peers and a keeper", peers.len()));
    let value = || blake3::Hasher::new().update(&options.seed.to_be_bytes()).finalize_xof().take(SIZE);
    let url = |peer: usize| format!("{}/v1/objects/large?mode=safe", peers[peer].url(0));

    let began = Instant::now();
    let mut written =
        request("PUT", &url(0), &[("content-length", &SIZE.to_string())], SendBody::from_reader(&mut value()))?;
    ensure!(written.status() == 200, "the write failed: {}", written.body_mut().read_to_string()?);
    let (writing, began) = (began.elapsed(), Instant::now());
    let read =
        blake3::Hasher::new().update_reader(request("GET", &url(1), &[], ())?.into_body().into_reader())?.finalize();
    let reading = began.elapsed();
    recorder.require(read == blake3::Hasher::new().update_reader(value())?.finalize(), || {
        "what came out is not what went in".into()
    });

    let mut table = Table::new("peak resident memory", &["process", "MiB"]);
    let names = ["directory and keeper", "writer", "reader"].into_iter().chain(std::iter::repeat("another peer"));
    for (name, process) in names.zip([&world.directory].into_iter().chain(&peers)) {
        let peak = memory(process.id(), "VmHWM")?;
        table.row(json!([name, peak]));
        recorder.require(peak <= MEMORY_MIB, || format!("the {name} reached {peak:.0} MiB, past {MEMORY_MIB}"));
    }
    let mut run = Run { tables: vec![table], ..recorder.finish() };
    run.figure("MB a second in", SIZE as f64 / 1e6 / writing.as_secs_f64());
    run.figure("MB a second out", SIZE as f64 / 1e6 / reading.as_secs_f64());
    Ok(run)
}
