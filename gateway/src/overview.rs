//! The node and its world: position, status, health and the map.

use std::collections::BTreeMap;

use amphora::{Dismissal, Error, GroupInfo, Grouping, Position};
use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::context::State;
use crate::params::{self, NoQuery};
use crate::problem::Reply;
use crate::uplink::{self, Flow, Upload};

/// A position.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Point {
    #[schema(example = 120)]
    pub(crate) x: f64,
    #[schema(example = 48.5)]
    pub(crate) y: f64,
}

fn pair(position: Position) -> [f64; 2] {
    [position.x, position.y]
}

/// Moves the player. A change of group follows by itself.
#[utoipa::path(put, path = "/v1/position", tag = "node", request_body = Point, responses((status = 204, description = "Moved.")))]
pub(crate) async fn position(context: State, _: NoQuery, body: Body) -> Reply<StatusCode> {
    let Point { x, y } = params::json(body).await?;
    Ok(context.node.move_to(x, y).map(|()| StatusCode::NO_CONTENT)?)
}

/// The node at one moment.
#[derive(Serialize, ToSchema)]
pub(crate) struct Status {
    /// The node's id.
    node: String,
    player: String,
    /// The world's name.
    world: String,
    /// Null for a keeper.
    group: Option<u64>,
    /// `peer`, `super-peer` or `keeper`; `observer` for a directory with no keeper.
    role: &'static str,
    /// The members of its group.
    members: usize,
    at: Option<[f64; 2]>,
    /// False while it is cut off or shut out, or has yet to reach its world.
    connected: bool,
    /// Why the world has shut it out: `banned`, `released`, `erased` or `refused`. Null if it has not.
    dismissed: Option<&'static str>,
    /// Whether the directory has lately been heard from.
    directory_up: bool,
    /// The nodes in the world.
    population: usize,
    /// Whether it is reached through a relay or a punched hole.
    behind_nat: bool,
    /// Whether its machine denies it UDP.
    tcp_only: bool,
    /// The nodes that it is connected to, and those of them that it reaches only through the relay.
    connections: usize,
    relayed: usize,
    /// Whether it keeps its address from other players.
    address_hidden: bool,
    /// Whether it must soon be given a fresh ticket, or is late with one.
    needs_ticket: bool,
    /// The entries in its queue of offline writes, and those of them that are stuck.
    queued: usize,
    stuck: usize,
    /// Where other nodes dial it.
    addresses: Vec<String>,
    /// Copies held for groups and for the overlay, markers included.
    group_copies: u64,
    overlay_copies: u64,
    stored_bytes: u64,
    /// Why it cannot keep its copies; null while it can.
    store_fault: Option<String>,
    /// For a member of the directory: why its last backup failed; null if it did not.
    backup_fault: Option<String>,
    migrations: u64,
    /// Forged records passed over, by the player who sent them.
    forged: BTreeMap<String, u64>,
    /// The most bytes that it sends in a second; null for no limit.
    upload_budget: Option<u64>,
    /// The most bytes that it downloads in an hour for others' sake, or null for no limit, and what it has in the last.
    download_limit: Option<u64>,
    downloaded_for_others: u64,
    /// Whether it holds nothing for others.
    metered: bool,
    /// By purpose: `play`, `large`, `snapshot`, `repair`, `relay` and `discovery`.
    bytes_per_second: BTreeMap<&'static str, Flow>,
    uploads: Vec<Upload>,
}

/// The node's status.
#[utoipa::path(get, path = "/v1/status", tag = "node", responses((status = 200, description = "The status.", body = Status)))]
pub(crate) async fn status(context: State, _: NoQuery) -> Json<Status> {
    let (status, stats) = (context.node.status(), context.node.stats());
    Json(Status {
        bytes_per_second: uplink::flows(&stats),
        uploads: uplink::uploads(&context.node),
        upload_budget: status.upload_budget,
        download_limit: status.download_limit,
        downloaded_for_others: stats.downloaded_for_others,
        metered: status.metered,
        node: status.node,
        player: status.player,
        world: context.node.settings().name,
        group: status.group,
        role: status.role.as_str(),
        members: status.members,
        at: status.position.map(pair),
        connected: status.connected,
        dismissed: status.dismissed.map(Dismissal::as_str),
        directory_up: status.directory_up,
        population: status.population,
        behind_nat: status.behind_nat,
        tcp_only: status.tcp_only,
        connections: stats.connections,
        relayed: stats.relayed,
        addresses: status.addresses,
        address_hidden: status.address_hidden,
        needs_ticket: status.needs_ticket,
        queued: status.queued,
        stuck: status.stuck,
        group_copies: stats.group_copies,
        overlay_copies: stats.overlay_copies,
        stored_bytes: stats.stored_bytes,
        store_fault: status.store_fault,
        backup_fault: status.backup_fault,
        migrations: stats.migrations,
        forged: stats.forged,
    })
}

/// 200 while the node is in its world, and 503 while it is cut off or shut out, or its store or its backups are failing.
#[utoipa::path(get, path = "/healthz", tag = "node", responses((status = 200, description = "Joined.", body = String, content_type = "text/plain")))]
pub(crate) async fn health(context: State) -> Reply<&'static str> {
    let status = context.node.status();
    let fault = status.store_fault.map(|fault| format!("this node cannot keep its copies: {fault}"));
    let fault = fault.or(status.backup_fault.map(|fault| format!("this member cannot write its backups: {fault}")));
    let fault = fault.or(status.dismissed.map(|why| format!("the world has shut this node out: {}", why.as_str())));
    let fault = fault.or((!status.connected).then(|| "this node has lost all contact with its world".into()));
    fault.map_or(Ok("ok\n"), |fault| Err(Error::Unavailable(fault).into()))
}

/// The world's cells and groups.
#[derive(Serialize, ToSchema)]
pub(crate) struct Map {
    name: String,
    min: [f64; 2],
    max: [f64; 2],
    /// `voronoi` or `sequential`.
    grouping: &'static str,
    group_size: usize,
    replicas: usize,
    groups: Vec<Group>,
    directory: Vec<Member>,
    /// The keepers' ids.
    keepers: Vec<String>,
}

/// One group.
#[derive(Serialize, ToSchema)]
pub(crate) struct Group {
    id: u64,
    site: [f64; 2],
    /// The corners of its cell. Empty under sequential grouping.
    cell: Vec<[f64; 2]>,
    epoch: u64,
    /// The id of its super-peer's node.
    super_peer: String,
    /// 0 if the super-peer did not answer.
    members: usize,
    /// The fewest holders that any of its buckets has caught up.
    copies: usize,
    players: Vec<Player>,
}

/// A member of a group.
#[derive(Serialize, ToSchema)]
pub(crate) struct Player {
    node: String,
    player: String,
    at: [f64; 2],
    /// The players from whom it says that it has had forged records.
    accuses: Vec<String>,
    behind_nat: bool,
    /// Whether it holds nothing for others.
    metered: bool,
    /// Its game's calls a second, and their mean time in milliseconds.
    rate: f32,
    latency_ms: f32,
}

/// A member of the directory.
#[derive(Serialize, ToSchema)]
pub(crate) struct Member {
    id: String,
    addresses: Vec<String>,
    leader: bool,
    voter: bool,
    reachable: bool,
}

impl From<GroupInfo> for Group {
    fn from(group: GroupInfo) -> Self {
        let player = |player: amphora::PlayerInfo| Player {
            node: player.node,
            player: player.player,
            at: pair(player.position),
            accuses: player.accuses,
            behind_nat: player.behind_nat,
            metered: player.metered,
            rate: player.rate,
            latency_ms: player.latency.as_secs_f32() * 1000.0,
        };
        let GroupInfo { id, site, cell, epoch, super_peer, players, copies, .. } = group;
        Self {
            id,
            site: pair(site),
            cell: cell.into_iter().map(pair).collect(),
            epoch,
            super_peer,
            members: players.len(),
            copies,
            players: players.into_iter().map(player).collect(),
        }
    }
}

/// The map. It asks every super-peer and the directory.
#[utoipa::path(get, path = "/v1/map", tag = "node", responses((status = 200, description = "The map.", body = Map)))]
pub(crate) async fn map(context: State, _: NoQuery) -> Reply<Json<Map>> {
    let (settings, map) = (context.node.settings(), context.node.map().await?);
    let member = |member: amphora::MemberInfo| Member {
        id: member.id,
        addresses: member.addresses,
        leader: member.leader,
        voter: member.voter,
        reachable: member.reachable,
    };
    Ok(Json(Map {
        name: settings.name,
        min: pair(settings.bounds.min),
        max: pair(settings.bounds.max),
        grouping: if settings.grouping == Grouping::Voronoi { "voronoi" } else { "sequential" },
        group_size: settings.group_size,
        replicas: settings.replicas,
        groups: map.groups.into_iter().map(Into::into).collect(),
        directory: map.directory.into_iter().map(member).collect(),
        keepers: map.keepers,
    }))
}
