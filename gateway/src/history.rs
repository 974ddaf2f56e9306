//! `/v1/history/{name}`.

use axum::Json;
use axum::http::{HeaderMap, Uri, header};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::context::State;
use crate::objects::{Receipt, receipt};
use crate::params::{self, NoQuery};
use crate::problem::{Problem, Reply};

/// A guarded object's versions.
#[derive(Serialize, ToSchema)]
pub(crate) struct History {
    /// Newest first: the present one or its deletion, and as many before it as the rule's `history` keeps.
    versions: Vec<Revision>,
}

/// One version.
#[derive(Serialize, ToSchema)]
pub(crate) struct Revision {
    version: String,
    /// In Unix seconds of world time.
    time: u64,
    writer: String,
    size: u64,
    deleted: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct RestoreQuery {
    /// The version to write again.
    version: String,
}

fn name_in(uri: &Uri) -> Reply<amphora::Name> {
    Ok(uri.path().strip_prefix("/v1/history").unwrap_or_default().parse()?)
}

/// Of what a read of one version can fail with, only an unknown version is a bad request.
pub(crate) fn unknown_version(name: &amphora::Name, version: &str) -> impl FnOnce(amphora::Error) -> Problem + use<> {
    let unknown = format!("{name} has no version {version:?}; its history lists those that are kept");
    move |error| if matches!(error, amphora::Error::BadRequest(_)) { Problem::not_found(unknown) } else { error.into() }
}

/// Lists a guarded object's versions. `GET /v1/objects/{name}?version=V` reads one.
#[utoipa::path(get, path = "/v1/history/{name}", tag = "history", operation_id = "get_history",
    params(("name" = String, Path, description = "As for a write.", example = "guarded/sword")),
    responses((status = 200, description = "The versions.", body = History)))]
pub(crate) async fn list(context: State, _: NoQuery, uri: Uri) -> Reply<Json<History>> {
    let revision = |revision: amphora::Revision| Revision {
        version: revision.version.to_string(),
        time: params::unix_seconds(revision.time),
        writer: revision.writer,
        size: revision.size,
        deleted: revision.deleted,
    };
    Ok(Json(History { versions: context.node.history(name_in(&uri)?).await?.into_iter().map(revision).collect() }))
}

/// Writes an earlier version again, as a new one, unless the object changes meanwhile.
#[utoipa::path(post, path = "/v1/history/{name}", tag = "history", operation_id = "restore_version",
    params(
        ("name" = String, Path, description = "As for a write.", example = "guarded/sword"),
        RestoreQuery,
        ("If-Match" = Option<String>, Header, nullable = false, description = "The version that the object must have now, in quotes."),
    ),
    responses(
        (status = 200, description = "Written.", body = Receipt),
        (status = 404, description = "That version is not kept.", body = Problem, content_type = "application/problem+json"),
    ))]
pub(crate) async fn restore(context: State, uri: Uri, headers: HeaderMap) -> Reply {
    let (name, RestoreQuery { version }) = (name_in(&uri)?, params::query(&uri)?);
    context
        .node
        .get(&name)
        .version(params::version(&version))
        .open()
        .await
        .map_err(unknown_version(&name, &version))?;
    let current = headers
        .get(header::IF_MATCH)
        .map(|tag| params::version(tag.to_str().unwrap_or_default().trim().trim_matches('"')));
    let restore =
        current.into_iter().fold(context.node.restore(&name, params::version(&version)), amphora::Restore::if_version);
    Ok(receipt(&name, restore.await?))
}
