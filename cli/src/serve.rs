//! `directory` and `peer`.

use amphora::{Directory, Event, Events, Node, Operator};
use amphora_gateway::Gateway;
use anyhow::{Context, Result};
use futures::future::{OptionFuture, join};

use crate::arguments::{self, Serving};
use crate::process::{announce, read_world, stop_signal, unless_stopped};
use crate::router::{Mapping, Router};
use crate::{ndn, tickets};

async fn gateway(address: &Option<String>, serving: &Serving) -> Result<Option<Gateway>> {
    Ok(OptionFuture::from(address.as_ref().map(|address| Gateway::bind(address, serving.http_token.clone())))
        .await
        .transpose()?)
}

pub(crate) async fn directory(options: arguments::Directory) -> Result<()> {
    let stop = stop_signal()?;
    let mut builder = Directory::builder(&options.data).keeper(!options.no_keeper).trust_clock(options.trust_clock);
    builder = options.backups.iter().fold(builder, |builder, folder| builder.backups(folder));
    if options.no_backups {
        anyhow::ensure!(options.backups.is_none(), "--backups and --no-backups contradict each other; give one");
        builder = builder.no_backups();
    }
    if let Some(file) = &options.file.world {
        builder = builder.world(read_world(file)?).loosen(options.file.loosen);
    }
    if let Some(token) = &options.join {
        builder = builder.join(Operator::read_token(token)?);
    }
    builder = options.listen.iter().fold(builder, |builder, address| builder.listen(address));
    builder = options.advertise.iter().fold(builder, |builder, address| builder.advertise(address));
    builder = options.keeper_listen.iter().fold(builder, |builder, address| builder.keeper_listen(address));
    builder = options.upload_budget.into_iter().fold(builder, |builder, bytes| builder.upload_budget(bytes));
    builder = options.connections.into_iter().fold(builder, |builder, limit| builder.connections(limit));
    builder = options.relay_budget.into_iter().fold(builder, |builder, bytes| builder.relay_budget(bytes));
    let gateway = gateway(&options.http, &options.serving).await?;
    let router = OptionFuture::from(options.map_port.then(Router::find)).await;
    builder = router.iter().flatten().fold(builder, |builder, router| builder.public_ip(router.outside));
    let Some(directory) = unless_stopped(&stop, builder.start()).await? else { return Ok(()) };
    let mut mapping = OptionFuture::from(router.map(|router| Mapping::begin(router, &directory))).await;

    let (invite, http): (_, Vec<_>) = (directory.invite(), gateway.iter().map(Gateway::url).collect());
    let mut text = format!(
        "The world is up. Players join with this invite:\n\n  {invite}\n\nKeep {} secret: it owns the world.",
        options.data.join("operator.token").display()
    );
    text.extend(http.iter().map(|url| format!("\nDashboard: {url}/")));
    if directory.is_local() {
        text.push_str("\nOnly this machine can join. To let others in, start again with --advertise HOST:PORT.");
    }
    announce(&options.serving, Some(&invite), &http, None, &text);
    let serve = async {
        let Some(gateway) = gateway else { return stop.clone().await };
        let joining = unless_stopped(&stop, directory.wait_for_node());
        match gateway.unavailable_until("the directory has no leader yet", joining).await {
            Ok(Some(node)) => gateway.overview_only().serve(node, stop.clone()).await,
            _ => stop.clone().await,
        }
    };
    let ended = tokio::select! {
        () = serve => Ok(()),
        error = directory.failed() => Err(error.into()),
        Some(()) = OptionFuture::from(mapping.as_mut().map(Mapping::keep)) => Ok(()),
    };
    directory.stop().await;
    OptionFuture::from(mapping.map(Mapping::remove)).await;
    ended
}

pub(crate) async fn peer(options: arguments::Peer) -> Result<()> {
    let stop = stop_signal()?;
    let token = options.operator.as_deref().filter(|_| options.keeper).map(Operator::read_token).transpose()?;
    let invite = match (&options.invite, &token) {
        (Some(invite), _) => invite.clone(),
        (None, Some(token)) => Operator::invite(token)?,
        (None, None) => anyhow::bail!("a peer that is not a keeper needs --invite"),
    };
    let mut builder = token.iter().fold(Node::builder(invite), |builder, token| builder.keeper(token));
    builder = options.player.iter().fold(builder, |builder, name| builder.player(name));
    let ticket = options.ticket_file.as_deref().map(tickets::read).transpose()?.or(options.ticket);
    builder =
        ticket.into_iter().fold(builder.hide_address(options.hide_address), |builder, ticket| builder.ticket(ticket));
    builder = options.at.iter().fold(builder, |builder, at| builder.at(at.x, at.y));
    builder = options.data.iter().fold(builder, |builder, folder| builder.data(folder));
    builder = options.store.into_iter().fold(builder, |builder, store| builder.store(store));
    builder = options.space.into_iter().fold(builder, |builder, bytes| builder.space(bytes));
    builder = options
        .upload_budget
        .into_iter()
        .fold(builder.metered(options.metered).allow_offline(options.allow_offline), |builder, bytes| {
            builder.upload_budget(bytes)
        });
    builder = options.connections.into_iter().fold(builder, |builder, limit| builder.connections(limit));
    builder = options.download_limit.into_iter().fold(builder, |builder, bytes| builder.download_limit(bytes));
    builder = options.listen.iter().fold(builder, |builder, address| builder.listen(address));
    builder = options.advertise.iter().fold(builder, |builder, address| builder.advertise(address));
    let gateway = gateway(&options.http, &options.serving).await?;
    let face = ndn::bind(&options.ndn).await?;
    let Some(node) = unless_stopped(&stop, builder.join()).await? else { return Ok(()) };

    let (status, http): (_, Vec<_>) = (node.status(), gateway.iter().map(Gateway::url).collect());
    let mut text = format!("Joined {:?} as {:?}, a {}.", node.settings().name, status.player, status.role.as_str());
    if !status.connected {
        text = format!("Started offline as {:?}. It joins {:?} when it can.", status.player, node.settings().name);
    }
    text.extend(http.iter().map(|url| format!("\nHTTP and dashboard: {url}/")));
    text.extend(face.iter().map(|face| ndn::describe(face, &node)));
    announce(&options.serving, None, &http, face.as_ref(), &text);
    let serve_ndn = OptionFuture::from(face.map(|face| face.serve(node.clone(), stop.clone())));
    let serve = async {
        match gateway {
            Some(gateway) => gateway.testing(options.testing).serve(node.clone(), stop).await,
            None => stop.await,
        }
    };
    let ticket = || {
        tickets::read(options.ticket_file.as_deref().context("give it one with PUT /v1/ticket, or use --ticket-file")?)
    };
    let chores = join(tickets::keep_fresh(node.clone(), ticket), report_dismissals(node.events()));
    tokio::select! { _ = join(serve, serve_ndn) => {}, _ = chores => {} }
    node.leave().await;
    Ok(())
}

async fn report_dismissals(mut events: Events) {
    while let Some(event) = events.next().await {
        if let Event::Dismissed(why) = event {
            tracing::error!("the world has shut this node out: {}", why.as_str());
        }
    }
}
