//! A member in a process of its own is flooded by strangers and then by players, while one honest player saves and loads.

use std::time::{Duration, Instant};

use amphora::testing::net::{Lane, Tasks, within};
use amphora::testing::proto::wire::directory_client::DirectoryClient;
use amphora::testing::proto::{Contact, Keypair, NameKey, wire};
use amphora::testing::{peer, stranger};
use amphora::{Bytes, Name, Node};
use anyhow::Result;
use futures::future::{join_all, try_join_all};
use serde_json::json;
use tokio::time::sleep;

use crate::process::{ProcessWorld, memory};
use crate::report::Table;
use crate::{Options, Run};

const STRANGERS: usize = 64;
const PLAYERS: usize = 8;
/// Requests that each has under way.
const AT_ONCE: usize = 32;
const LARGE: usize = 3 << 20;
const SAVE: &str = "/guarded/save";
const PATIENCE: Duration = Duration::from_secs(10);

/// Asks to enrol with the largest tickets that get a hearing and with far larger ones, under a new key whenever it is shown the door.
async fn knock(honest: &Node, member: &Contact) -> Result<()> {
    loop {
        let tasks = Tasks::new();
        let _owner = tasks.guard();
        let endpoint = stranger(peer(honest).session.endpoint.world_key(), &Keypair::generate(), &tasks).await?;
        endpoint.learn(member);
        let enrol = async |turn: usize| {
            let request = wire::EnrolRequest { ticket: "x".repeat([LARGE, 4096][turn % 2]), ..Default::default() };
            within(PATIENCE, DirectoryClient::new(endpoint.channel(member.id, Lane::Play).await?).enrol(request)).await
        };
        join_all((0..AT_ONCE / 4).map(enrol)).await;
    }
}

/// Reads the save, and sends transactions of empty writes, which swell the most when they are decoded.
async fn pester(player: &Node) -> Result<()> {
    let (directory, save) = (&peer(player).session.directory, SAVE.parse::<Name>()?.key());
    let swelling = wire::Transaction { writes: vec![Default::default(); LARGE / 16], ..Default::default() };
    let commit = |mut client: DirectoryClient<_>| {
        let transactions = vec![swelling.clone()];
        async move { client.commit(wire::CommitRequests { transactions, spread: Vec::new() }).await }
    };
    let read = |mut client: DirectoryClient<_>| {
        let name = save.clone();
        async move { client.read(wire::ReadRequest { name }).await }
    };
    loop {
        let reads = join_all((0..AT_ONCE).map(|_| directory.ask(PATIENCE, read)));
        let _ = tokio::join!(reads, directory.change(Lane::Play, PATIENCE, commit));
    }
}

/// Saves and loads for a while. Returns the rounds, those that failed, and the milliseconds of the slowest.
async fn play(node: Node, duration: Duration) -> (u32, u32, f64) {
    let (start, mut rounds, mut failed, mut slowest) = (Instant::now(), 0, 0, Duration::ZERO);
    while start.elapsed() < duration {
        let began = Instant::now();
        let round = async { node.put(SAVE, Bytes::from(vec![1; 16_000])).await.and(node.get(SAVE).safe().await) };
        (rounds, failed) = (rounds + 1, failed + u32::from(round.await.is_err()));
        slowest = slowest.max(began.elapsed());
        sleep(Duration::from_millis(50)).await;
    }
    (rounds, failed, slowest.as_secs_f64() * 1000.0)
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let world = ProcessWorld::start(&std::env::current_exe()?, "name = \"flood\"", &[])?;
    let join = || Node::builder(world.directory.invite()).metered(true).join();
    let (honest, hostile) = (join().await?, try_join_all((0..PLAYERS).map(|_| join())).await?);
    let member = peer(&honest).session.world().members[0].clone();
    let columns = ["flood", "saves and loads", "failed", "slowest, ms", "the member's peak memory so far, MiB"];
    let (mut table, mut run) = (Table::new("one member", &columns), Run { title: "floods".into(), ..Run::default() });
    for (strangers, players) in [(0, 0), (STRANGERS, 0), (0, PLAYERS), (STRANGERS, PLAYERS), (STRANGERS, PLAYERS)] {
        let knocks = try_join_all((0..strangers).map(|_| knock(&honest, &member)));
        let flood = async {
            tokio::try_join!(knocks, try_join_all(hostile[..players].iter().map(pester)))?;
            std::future::pending::<Result<_>>().await
        };
        let (rounds, failed, slowest) = tokio::select! {
            played = tokio::spawn(play(honest.clone(), options.duration_or(10))) => played?,
            ended = flood => ended?,
        };
        let flood = format!("{strangers} strangers, {players} players");
        run.broken.extend((failed > 0).then(|| format!("{failed} honest calls failed beside {flood}")));
        table.row(json!([flood, rounds, failed, slowest, memory(world.directory.id(), "VmHWM")?]));
    }
    run.tables.push(table);
    Ok(run)
}
