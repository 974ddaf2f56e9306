//! What more keepers cost a player, and what more players cost a keeper.

use std::time::Duration;

use amphora::testing::net::{Lane, Session, Tasks, within};
use amphora::testing::peer;
use amphora::testing::proto::wire::holder_client::HolderClient;
use amphora::testing::proto::{Keypair, wire};
use amphora::{Node, Operator};
use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::sleep;

use super::map::town::Town;
use crate::process::{Process, ProcessWorld, memory};
use crate::report::Table;
use crate::scenarios::median;
use crate::{Options, Run};

const KEEPERS: [usize; 3] = [4, 16, 48];
const PLAYERS: usize = 96;
const CONNECTIONS: [usize; 3] = [250, 1000, 2000];
/// The connections of a join have closed by then.
const SETTLING: Duration = Duration::from_secs(70);
const PATIENCE: Duration = Duration::from_secs(10);

/// An idle player's connections, as keepers are added.
async fn of_a_player(options: &Options) -> Result<Table> {
    let world = ProcessWorld::start(&std::env::current_exe()?, "name = \"keepers\"", &["--no-keeper"])?;
    let (invite, token) = (world.directory.invite(), std::fs::read_to_string(world.path("directory/operator.token"))?);
    let (mut players, mut keepers) = (Vec::new(), Vec::new());
    for _ in 0..options.nodes_or(PLAYERS) {
        players.push(Node::builder(invite).join().await?);
    }
    let mut table = Table::new("an idle player's connections, the median", &["keepers", "to keepers", "in all"]);
    for count in KEEPERS {
        while keepers.len() < count {
            keepers.push(Node::builder(invite).keeper(&token).join().await?);
        }
        sleep(SETTLING).await;
        let to_keepers = |node: &Node| {
            keepers.iter().filter(|keeper| peer(node).session.endpoint.is_connected(peer(keeper).session.id())).count()
                as f64
        };
        let in_all = players.iter().map(|node| node.stats().connections as f64);
        table.row(json!([count, median(players.iter().map(to_keepers).collect()), median(in_all.collect())]));
    }
    Ok(table)
}

/// Opens a stream to the keeper as a holder is asked, and has one request answered. It stays open while the result is kept.
async fn call_on(session: &Session) -> Result<impl Sized + use<>> {
    let keeper = session.world().keepers.first().context("the keeper is not listed")?.id;
    let probe = wire::Requests { requests: vec![wire::Request::default()] };
    let mut client = HolderClient::new(session.endpoint.channel(keeper, Lane::Play).await?);
    let mut replies = within(PATIENCE, client.exchange(stream::iter([probe]).chain(stream::pending()))).await?;
    tokio::time::timeout(PATIENCE, replies.message()).await??;
    Ok(replies)
}

/// The memory of a keeper in a process of its own, as players connect.
async fn of_a_keeper() -> Result<Table> {
    let world = ProcessWorld::start(&std::env::current_exe()?, "name = \"keepers\"", &["--no-keeper"])?;
    let token_file = world.path("directory/operator.token");
    let keeper = Process::start(&world.program, &["peer", "--keeper", "--operator", &token_file])?;
    let (token, tasks) = (std::fs::read_to_string(token_file)?, Tasks::new());
    let (_owner, observer) = (tasks.guard(), Operator::connect(&token).await?);
    let town = Town::new(token.parse()?, peer(observer.node()).session.clone())?;
    let (idle, mut open) = (memory(keeper.id(), "VmRSS")?, Vec::new());
    let mut table = Table::new("a keeper's memory", &["players connected", "MiB", "KiB for each"]);
    for count in CONNECTIONS {
        let connect = async |_| {
            let session = town.enrol(&Keypair::generate(), town.fresh_address()?, Default::default(), &tasks).await?;
            call_on(&session).await
        };
        let more: Vec<_> = stream::iter(open.len()..count).map(connect).buffer_unordered(8).try_collect().await?;
        open.extend(more);
        let used = memory(keeper.id(), "VmRSS")?;
        table.row(json!([count, used, (used - idle) * 1024.0 / count as f64]));
    }
    Ok(table)
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let tables = vec![of_a_keeper().await?, of_a_player(options).await?];
    Ok(Run { title: "keepers".into(), tables, ..Run::default() })
}
