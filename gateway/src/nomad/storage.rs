//! Nomad's storage routes.

use std::collections::BTreeMap;

use amphora::{Error, Name, ReadMode, Tier, WriteMode};
use axum::Json;
use axum::body::Body;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::body::{NomadObject, NomadPut, PREFIX, dates, id_of, name_of};
use crate::context::State;
use crate::params;
use crate::problem::{Problem, Reply};

/// A reply is built in memory. Larger values go by `/v1/objects`.
const VALUE_BYTES: u64 = 24 << 20;

type Id = Result<Path<String>, PathRejection>;

fn named(id: Id) -> Reply<Name> {
    name_of(id.map_err(|error| Error::BadName(error.body_text()))?.0)
}

async fn write(context: &State, body: Body, mode: WriteMode, tier: Option<Tier>) -> Reply<StatusCode> {
    let put = params::json::<NomadPut>(body).await?.put(&context.node)?.mode(mode);
    tier.into_iter().fold(put, amphora::Put::only).await?;
    Ok(StatusCode::OK)
}

async fn read(context: &State, id: Id, mode: ReadMode, tier: Option<Tier>) -> Reply<Json<NomadObject>> {
    let name = named(id)?;
    let found = tier.into_iter().fold(context.node.get(&name).mode(mode), amphora::Get::only).open().await?;
    let found = found.ok_or_else(|| Problem::not_found(format!("{name} does not exist")))?;
    if found.info().size() > VALUE_BYTES {
        return Err(Problem::bad_request(format!(
            "{name} is past this route's limit of {VALUE_BYTES} bytes; read it under /v1/objects"
        )));
    }
    Ok(Json(found.whole().await?.into()))
}

/// Creates an object, in this node's storage mode.
#[utoipa::path(post, path = "/nomad/storage/put", tag = "nomad", operation_id = "nomad_put", request_body = NomadPut,
    responses((status = 201, description = "Created."), (status = 409, description = "The id is known to exist.", body = Problem, content_type = "application/problem+json")))]
pub(crate) async fn put(context: State, body: Body) -> Reply<StatusCode> {
    let object: NomadPut = params::json(body).await?;
    let put = object.put(&context.node)?.mode(context.nomad.storage());
    if context.node.get(object.name()?).parallel().open().await?.is_some() {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "conflict",
            format!("{} exists; use /nomad/storage/update", object.name()?),
        ));
    }
    Ok(put.await.map(|_| StatusCode::CREATED)?)
}

/// Writes an object safely, whether or not it exists.
#[utoipa::path(post, path = "/nomad/storage/update", tag = "nomad", operation_id = "nomad_update", request_body = NomadPut, responses((status = 200, description = "Written.")))]
pub(crate) async fn update(context: State, body: Body) -> Reply<StatusCode> {
    write(&context, body, WriteMode::Safe, None).await
}

/// Deletes an object, in this node's storage mode.
#[utoipa::path(delete, path = "/nomad/storage/delete/{id}", tag = "nomad", operation_id = "nomad_delete", params(("id" = String, Path)), responses((status = 200, description = "Deleted.")))]
pub(crate) async fn delete(context: State, id: Id) -> Reply<StatusCode> {
    Ok(context.node.delete(named(id)?).mode(context.nomad.storage()).await.map(|_| StatusCode::OK)?)
}

macro_rules! writes {
    ($($handler:ident, $path:literal, $summary:literal, $mode:expr, $tier:ident;)*) => {$(
        #[utoipa::path(post, path = $path, tag = "nomad", summary = $summary, request_body = NomadPut, responses((status = 200, description = "Written, whether or not it existed.")))]
        pub(crate) async fn $handler(context: State, body: Body) -> Reply<StatusCode> {
            write(&context, body, Option::unwrap_or_else($mode, || context.nomad.storage()), Some(Tier::$tier)).await
        }
    )*};
}

writes! {
    group_fast_put, "/nomad/group-storage/fast-put", "Writes to the group alone, fast.", Some(WriteMode::Fast), Group;
    group_safe_put, "/nomad/group-storage/safe-put", "Writes to the group alone, safely.", Some(WriteMode::Safe), Group;
    overlay_put, "/nomad/overlay-storage/put", "Writes to the overlay alone, in this node's storage mode.", None, Overlay;
}

macro_rules! reads {
    ($($handler:ident, $path:literal, $summary:literal, $mode:expr, $tier:expr;)*) => {$(
        #[utoipa::path(get, path = $path, tag = "nomad", summary = $summary, params(("id" = String, Path, example = "chest")), responses(
            (status = 200, description = "The object.", body = NomadObject),
            (status = 404, description = "There is no such object.", body = Problem, content_type = "application/problem+json")))]
        pub(crate) async fn $handler(context: State, id: Id) -> Reply<Json<NomadObject>> {
            read(&context, id, Option::unwrap_or_else($mode, || context.nomad.retrieval()), $tier).await
        }
    )*};
}

reads! {
    get, "/nomad/storage/get/{id}", "Reads an object, in this node's retrieval mode.", None, None;
    group_fast_get, "/nomad/group-storage/fast-get/{id}", "Reads from the group alone, fast.", Some(ReadMode::Fast), Some(Tier::Group);
    group_parallel_get, "/nomad/group-storage/parallel-get/{id}", "Reads from the group alone, in parallel.", Some(ReadMode::Parallel), Some(Tier::Group);
    group_safe_get, "/nomad/group-storage/safe-get/{id}", "Reads from the group alone, safely.", Some(ReadMode::Safe), Some(Tier::Group);
    overlay_get, "/nomad/overlay-storage/get/{id}", "Reads from the overlay alone, in this node's retrieval mode.", None, Some(Tier::Overlay);
}

/// One copy: an object's id or a peer's, and the object's `ttl` as a reply gives it.
#[derive(Serialize, ToSchema)]
pub(crate) struct LedgerLine {
    id: String,
    ttl: i64,
}

type Ledger = BTreeMap<String, Vec<LedgerLine>>;

/// For each peer of the group, the objects that it holds.
#[utoipa::path(get, path = "/nomad/storage/get/peer-ledger", tag = "nomad", responses((status = 200, description = "By peer.", body = BTreeMap<String, Vec<LedgerLine>>)))]
pub(crate) async fn peer_ledger(context: State) -> Reply<Json<Ledger>> {
    let line = |info: &amphora::Info| LedgerLine { id: id_of(info.name()), ttl: dates(info)[1] };
    Ok(Json(
        amphora::hooks::group_holdings(&context.node, PREFIX)
            .await?
            .into_iter()
            .map(|(peer, held)| (peer, held.iter().map(line).collect()))
            .collect(),
    ))
}

/// For each object in the group, the peers that hold it.
#[utoipa::path(get, path = "/nomad/storage/get/object-ledger", tag = "nomad", responses((status = 200, description = "By object.", body = BTreeMap<String, Vec<LedgerLine>>)))]
pub(crate) async fn object_ledger(context: State) -> Reply<Json<Ledger>> {
    let mut ledger = Ledger::new();
    for (peer, held) in peer_ledger(context).await?.0 {
        held.into_iter().for_each(|LedgerLine { id, ttl }| {
            ledger.entry(id).or_default().push(LedgerLine { id: peer.clone(), ttl })
        });
    }
    Ok(Json(ledger))
}
