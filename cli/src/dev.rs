//! `dev`: a whole world in one process.

use std::time::Duration;

use amphora::{LocalWorld, Node, Operator, StoreKind};
use amphora_gateway::Gateway;
use anyhow::{Context, Result};
use futures::future::join_all;

use crate::arguments::Dev;
use crate::ndn;
use crate::process::{announce, read_world, stop_signal, unless_stopped};

async fn bind(options: &Dev) -> Result<Vec<Gateway>> {
    let split = options.http.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?)));
    let (host, first) = split
        .with_context(|| format!("bad HTTP address {:?}: it must be host:port, as in 127.0.0.1:7700", options.http))?;
    let mut gateways = Vec::new();
    for index in 0..options.peers {
        let port = if first == 0 {
            0
        } else {
            first.checked_add(index).context("the peers' HTTP ports would go past 65535; start lower")?
        };
        let bound = Gateway::bind(&format!("{host}:{port}"), options.serving.http_token.clone()).await;
        gateways.push(bound.map_err(|error| {
            if matches!(error, amphora::Error::Local(_)) {
                anyhow::anyhow!("{error}; choose other ports with --http")
            } else {
                error.into()
            }
        })?);
    }
    Ok(gateways)
}

/// Every node comes with a ticket, which works under either admission and needs no key kept.
fn ticket(token: &str, player: &str) -> amphora::Result<String> {
    let mint = if player == "peer-0" { Operator::studio_ticket } else { Operator::ticket };
    mint(token, player, Duration::from_secs(365 * 24 * 3600))
}

fn admitted(world: &LocalWorld, player: &str) -> amphora::Result<amphora::NodeBuilder> {
    Ok(world.node().ticket(ticket(world.operator_token(), player)?))
}

async fn start(options: &Dev, file: Option<amphora::WorldFile>) -> Result<(LocalWorld, Vec<Node>, Vec<Node>)> {
    let builder =
        file.into_iter().fold(LocalWorld::builder().loosen(options.file.loosen), |builder, file| builder.world(file));
    let world = options.data.iter().fold(builder, |builder, folder| builder.data(folder)).start().await?;
    let (bounds, mut peers, mut bots) = (world.settings()?.bounds, Vec::new(), Vec::new());
    for index in 0..options.peers {
        // On a ring, so that they part naturally if the groups are small.
        let (sine, cosine) = (std::f64::consts::TAU * f64::from(index) / f64::from(options.peers)).sin_cos();
        let (x, y) = (
            bounds.centre().x + cosine * (bounds.max.x - bounds.min.x) / 4.0,
            bounds.centre().y + sine * (bounds.max.y - bounds.min.y) / 4.0,
        );
        let player = format!("peer-{index}");
        let builder = admitted(&world, &player)?.at(x, y);
        let builder = if options.data.is_some() {
            builder.data(world.path().join(&player))
        } else {
            builder.store(StoreKind::Memory)
        };
        peers.push(builder.join().await?);
    }
    for index in 0..options.bots {
        let start = amphora_loadtest::Bot::start(index.into(), bounds);
        bots.push(admitted(&world, &format!("bot-{index}"))?.at(start.x, start.y).join().await?);
    }
    Ok((world, peers, bots))
}

pub(crate) async fn run(options: Dev) -> Result<()> {
    let (stop, file) = (stop_signal()?, options.file.world.as_deref().map(read_world).transpose()?);
    let (gateways, face) = (bind(&options).await?, ndn::bind(&options.ndn).await?);
    let Some((world, peers, bots)) = unless_stopped(&stop, start(&options, file)).await? else { return Ok(()) };

    let http: Vec<_> = gateways.iter().map(Gateway::url).collect();
    let (first, last) = (&http[0], &http[http.len() - 1]);
    let curl = if options.serving.http_token.is_some() { "curl -H 'Authorization: Bearer TOKEN'" } else { "curl" };
    let mut text = format!(
        "A world is running, with a directory, a keeper, {} peers and {} bots. Ctrl-C stops it.\n\n\
         Invite:    {}\nOperator:  {}\nDashboard: {first}/\n\n\
         Write through one peer, and read through another:\n\n  \
         {curl} -X PUT -d hello {first}/v1/objects/world/motd\n  {curl} {last}/v1/objects/world/motd\n",
        peers.len(),
        bots.len(),
        world.invite(),
        world.path().join("operator.token").display(),
    );
    text.extend(face.iter().map(|face| ndn::describe(face, &peers[0])));
    announce(&options.serving, Some(world.invite()), &http, face.as_ref(), &text);
    let serving_ndn = face.map(|face| tokio::spawn(face.serve(peers[0].clone(), stop.clone())));
    let serving = gateways
        .into_iter()
        .zip(peers.clone())
        .map(|(gateway, peer)| tokio::spawn(gateway.testing(true).serve(peer, stop.clone())));
    let walking = (0..).zip(bots.clone()).map(|(index, node)| {
        let stop = stop.clone();
        tokio::spawn(async move {
            tokio::select! { () = amphora_loadtest::Bot::run(index, node) => {}, () = stop => {} }
        })
    });
    let logins = peers.iter().chain(&bots).map(|node| {
        let (token, player) = (world.operator_token(), node.status().player);
        crate::tickets::keep_fresh(node.clone(), move || Ok(ticket(token, &player)?))
    });
    tokio::select! { _ = join_all(serving.chain(serving_ndn).chain(walking)) => {}, _ = join_all(logins) => {} }
    // The keeper has everything, so the bots need hand nothing over. Peers that left at once would wait for each other.
    for peer in peers.iter().rev() {
        peer.leave().await;
    }
    // The bots go last, or the keeper would wait for them to take its hand-over.
    world.stop().await;
    drop(bots);
    Ok(())
}
