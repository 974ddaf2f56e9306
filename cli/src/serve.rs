//! `directory` and `peer`, and what every command that runs until a signal needs.

use std::path::Path;

use amphora::{Directory, Node, WorldFile};
use amphora_gateway::Gateway;
use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture, Shared};

use crate::arguments::{self, Serving};

pub(crate) type Stop = Shared<BoxFuture<'static, ()>>;

/// Returns at SIGINT or SIGTERM. It listens from the moment that it is called.
pub(crate) fn stop_signal() -> Result<Stop> {
    #[cfg(unix)]
    let signal = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        }
    };
    #[cfg(not(unix))]
    let signal = tokio::signal::ctrl_c().map(drop);
    Ok(signal.boxed().shared())
}

/// What `work` gives, or none if a signal comes first.
pub(crate) async fn unless_stopped<T, E>(
    stop: &Stop,
    work: impl Future<Output = Result<T, E>>,
) -> Result<Option<T>, E> {
    tokio::select! { done = work => done.map(Some), () = stop.clone() => Ok(None) }
}

pub(crate) fn read_world(path: &Path) -> Result<WorldFile> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read the world file {}", path.display()))?;
    WorldFile::from_bytes(&bytes).with_context(|| path.display().to_string())
}

pub(crate) fn read_token(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| {
        format!(
            "cannot read the operator token {}; it is operator.token in the directory's data folder",
            path.display()
        )
    })?;
    amphora::testing::proto::text::decode(&bytes)
        .map_err(anyhow::Error::msg)
        .with_context(|| path.display().to_string())
}

/// Says that the command can serve: one line of JSON, or `text`.
pub(crate) fn announce(serving: &Serving, invite: Option<&str>, http: &[String], text: &str) {
    let invite = invite.map(|invite| format!(r#""invite":{},"#, serde_json::json!(invite))).unwrap_or_default();
    let line = format!(r#"{{"event":"ready",{invite}"http":{}}}"#, serde_json::json!(http));
    // A world keeps running though nobody reads its output.
    let _ = std::io::Write::write_all(
        &mut std::io::stdout(),
        format!("{}\n", if serving.json { &line } else { text }).as_bytes(),
    );
}

async fn gateway(address: &Option<String>, serving: &Serving) -> Result<Option<Gateway>> {
    Ok(OptionFuture::from(address.as_ref().map(|address| Gateway::bind(address, serving.http_token.clone())))
        .await
        .transpose()?)
}

pub(crate) async fn directory(options: arguments::Directory) -> Result<()> {
    let stop = stop_signal()?;
    let mut builder = Directory::builder(&options.data).keeper(!options.no_keeper);
    builder = options
        .world
        .as_deref()
        .map(read_world)
        .transpose()?
        .into_iter()
        .fold(builder, |builder, file| builder.world(file));
    builder = options
        .join
        .as_deref()
        .map(read_token)
        .transpose()?
        .into_iter()
        .fold(builder, |builder, token| builder.join(token));
    builder = options.listen.iter().fold(builder, |builder, address| builder.listen(address));
    builder = options.advertise.iter().fold(builder, |builder, address| builder.advertise(address));
    builder = options.keeper_listen.iter().fold(builder, |builder, address| builder.keeper_listen(address));
    let gateway = gateway(&options.http, &options.serving).await?;
    let Some(directory) = unless_stopped(&stop, builder.start()).await? else { return Ok(()) };

    let (invite, http): (_, Vec<_>) = (directory.invite(), gateway.iter().map(Gateway::url).collect());
    let mut text = format!(
        "The world is up. Players join with this invite:\n\n  {invite}\n\nKeep {} secret: it owns the world.",
        options.data.join("operator.token").display()
    );
    text.extend(http.iter().map(|url| format!("\nDashboard: {url}/")));
    if directory.addresses().iter().all(|address| amphora::testing::net::is_loopback(address)) {
        text.push_str("\nOnly this machine can join. To let others in, start again with --advertise HOST:PORT.");
    }
    announce(&options.serving, Some(&invite), &http, &text);
    let serve = async {
        match (gateway, unless_stopped(&stop, directory.wait_for_node()).await) {
            (Some(gateway), Ok(Some(node))) => gateway.overview_only().serve(node, stop.clone()).await,
            _ => stop.clone().await,
        }
    };
    let ended = tokio::select! { () = serve => Ok(()), error = directory.failed() => Err(error.into()) };
    directory.stop().await;
    ended
}

pub(crate) async fn peer(options: arguments::Peer) -> Result<()> {
    let stop = stop_signal()?;
    let token = options
        .operator
        .as_deref()
        .filter(|_| options.keeper || options.invite.is_none())
        .map(read_token)
        .transpose()?;
    let invite =
        options.invite.clone().map_or_else(|| amphora::Operator::invite(token.as_deref().unwrap_or_default()), Ok)?;
    let mut builder =
        token.iter().filter(|_| options.keeper).fold(Node::builder(invite), |builder, token| builder.keeper(token));
    builder = options.player.iter().fold(builder, |builder, name| builder.player(name));
    builder = options.ticket.iter().fold(builder, |builder, ticket| builder.ticket(ticket));
    builder = options.at.iter().fold(builder, |builder, at| builder.at(at.x, at.y));
    builder = options.data.iter().fold(builder, |builder, folder| builder.data(folder));
    builder = options.store.into_iter().fold(builder, |builder, store| builder.store(store));
    builder = options.space.into_iter().fold(builder, |builder, bytes| builder.space(bytes));
    builder = options.listen.iter().fold(builder, |builder, address| builder.listen(address));
    builder = options.advertise.iter().fold(builder, |builder, address| builder.advertise(address));
    let gateway = gateway(&options.http, &options.serving).await?;
    let Some(node) = unless_stopped(&stop, builder.join()).await? else { return Ok(()) };

    let (status, http): (_, Vec<_>) = (node.status(), gateway.iter().map(Gateway::url).collect());
    let mut text = format!("Joined {:?} as {:?}, a {}.", node.settings().name, status.player, status.role.as_str());
    text.extend(http.iter().map(|url| format!("\nHTTP and dashboard: {url}/")));
    announce(&options.serving, None, &http, &text);
    match gateway {
        Some(gateway) => gateway.testing(options.testing).serve(node.clone(), stop).await,
        None => stop.await,
    }
    node.leave().await;
    Ok(())
}
