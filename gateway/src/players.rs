//! The world's players, and this node's own ticket.

use axum::Json;
use axum::body::Body;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use tokio_util::io::ReaderStream;
use utoipa::ToSchema;

use crate::context::State;
use crate::params::{self, NoQuery};
use crate::problem::{Problem, Reply};

/// The players who are online, the thousand who store the most, and those who are banned.
#[derive(Serialize, ToSchema)]
pub(crate) struct Players {
    /// In order of name.
    players: Vec<PlayerReport>,
}

/// One player, over all its nodes.
#[derive(Serialize, ToSchema)]
pub(crate) struct PlayerReport {
    player: String,
    /// Its nodes that are online.
    nodes: usize,
    /// Bytes, by its nodes' own word.
    sent_per_second: u64,
    received_per_second: u64,
    /// The most that any one keeper stores for it. With no keeper, any one super-peer.
    stored_bytes: u64,
    /// The players who say that they have had forged records from it.
    accused_by: Vec<String>,
    banned: bool,
}

/// The players. It asks every super-peer and keeper, and the directory.
#[utoipa::path(get, path = "/v1/players", tag = "node", responses((status = 200, description = "The players.", body = Players)))]
pub(crate) async fn players(context: State, _: NoQuery) -> Reply<Json<Players>> {
    let report = |report: amphora::PlayerReport| {
        let amphora::PlayerReport {
            player,
            nodes,
            sent_per_second,
            received_per_second,
            stored_bytes,
            accused_by,
            banned,
            ..
        } = report;
        PlayerReport { player, nodes, sent_per_second, received_per_second, stored_bytes, accused_by, banned }
    };
    Ok(Json(Players { players: context.node.players().await?.into_iter().map(report).collect() }))
}

/// A ticket from the studio's login service.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ticket {
    ticket: String,
}

/// Shows a fresh ticket for the node's player, as `needs_ticket` in its status asks.
#[utoipa::path(put, path = "/v1/ticket", tag = "node", request_body = Ticket, responses((status = 204, description = "The world has taken it.")))]
pub(crate) async fn ticket(context: State, _: NoQuery, body: Body) -> Reply<StatusCode> {
    let Ticket { ticket } = params::json(body).await?;
    Ok(context.node.reauthenticate(ticket).await.map(|()| StatusCode::NO_CONTENT)?)
}

fn player_in(path: Result<Path<String>, PathRejection>) -> Reply<String> {
    Ok(path.map_err(|_| Problem::bad_request("a player's name is UTF-8"))?.0)
}

/// All that the world has about a player, decrypted, as a ZIP file with an `index.json`. It needs the studio role, unless the player is this node's.
#[utoipa::path(get, path = "/v1/players/{player}/export", tag = "players", params(("player" = String, Path)),
    responses(
        (status = 200, description = "The archive.", content_type = "application/zip"),
        (status = 404, description = "There is no such player.", body = Problem, content_type = "application/problem+json"),
    ))]
pub(crate) async fn export(context: State, _: NoQuery, player: Result<Path<String>, PathRejection>) -> Reply {
    let failed = |error: std::io::Error| amphora::Error::Local(format!("cannot use a temporary file: {error}"));
    let folder = tempfile::tempdir().map_err(failed)?;
    let path = folder.path().join("player.zip");
    context.node.export_player(&player_in(player)?, &path).await.map_err(Problem::of_lookup)?;
    // The folder goes with the body.
    let pieces =
        ReaderStream::new(tokio::fs::File::open(path).await.map_err(failed)?).inspect(move |_| _ = folder.path());
    Ok(([(CONTENT_TYPE, "application/zip")], Body::from_stream(pieces)).into_response())
}

/// Erases everything under a player's prefixes, with its history, and frees the name. It needs the studio role.
#[utoipa::path(delete, path = "/v1/players/{player}", tag = "players", params(("player" = String, Path)),
    responses(
        (status = 204, description = "Erased."),
        (status = 404, description = "There is no such player.", body = Problem, content_type = "application/problem+json"),
    ))]
pub(crate) async fn erase(
    context: State,
    _: NoQuery,
    player: Result<Path<String>, PathRejection>,
) -> Reply<StatusCode> {
    context.node.erase_player(&player_in(player)?).await.map_err(Problem::of_lookup)?;
    Ok(StatusCode::NO_CONTENT)
}
