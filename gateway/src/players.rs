//! The world's players, and this node's own ticket.

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::context::State;
use crate::params;
use crate::problem::Reply;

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
pub(crate) async fn players(context: State) -> Reply<Json<Players>> {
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
pub(crate) struct Ticket {
    ticket: String,
}

/// Shows a fresh ticket for the node's player, as `needs_ticket` in its status asks.
#[utoipa::path(put, path = "/v1/ticket", tag = "node", request_body = Ticket, responses((status = 204, description = "The world has taken it.")))]
pub(crate) async fn ticket(context: State, body: Body) -> Reply<StatusCode> {
    let Ticket { ticket } = params::json(body).await?;
    Ok(context.node.reauthenticate(ticket).await.map(|()| StatusCode::NO_CONTENT)?)
}
