//! `/v1/transactions`.

use std::collections::BTreeMap;

use amphora::{Position, Transaction};
use axum::Json;
use axum::body::Body;
use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, Uri};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::context::State;
use crate::params;
use crate::problem::{Problem, Reply};

/// Writes to guarded names that apply together or not at all.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Writes {
    #[schema(min_items = 1, max_items = 64)]
    writes: Vec<Write>,
}

/// One write, with exactly one of `value`, `delete` and `check`. An unknown field is refused,
/// since a misspelt condition would otherwise be no condition.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Write {
    #[schema(example = "/guarded/sword")]
    name: String,
    /// The new value, in base64.
    #[schema(example = "c2hhcnA=")]
    value: Option<String>,
    /// Deletes the object.
    delete: Option<bool>,
    /// Changes nothing, but requires the condition; with none, that the object exists.
    check: Option<bool>,
    /// The version that the object must have.
    if_version: Option<String>,
    /// Requires that it does not exist.
    if_absent: Option<bool>,
    /// Seconds until it expires.
    #[schema(exclusive_minimum = 0)]
    ttl: Option<f64>,
    /// Its position.
    at: Option<At>,
    /// The player who alone may change it. Empty frees it; without this, it keeps its owner.
    owner: Option<String>,
}

/// A position: `[x, y]`, `"x,y"` or `{"x", "y"}`.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a position, as in [120, 48.5]")]
pub(crate) enum At {
    Pair([f64; 2]),
    Text(String),
    Point(crate::overview::Point),
}

/// What a transaction did.
#[derive(Serialize, ToSchema)]
pub(crate) struct Versions {
    /// The new version of each object that was written or deleted, by its name as the request gave it.
    versions: BTreeMap<String, String>,
}

fn add(transaction: Transaction, write: &Write) -> Reply<Transaction> {
    let bad = |why: &str| Problem::bad_request(format!("the write to {:?} {why}", write.name));
    let mut transaction = match (&write.value, write.delete == Some(true), write.check == Some(true)) {
        (Some(value), false, false) => transaction.put(&write.name, params::base64(value)?),
        (None, true, false) => transaction.delete(&write.name),
        (None, false, true) => transaction.check(&write.name),
        _ => return Err(bad("needs exactly one of value, delete and check")),
    };
    transaction = match (&write.if_version, write.if_absent == Some(true)) {
        (Some(_), true) => return Err(bad("has both if_version and if_absent")),
        (Some(version), false) => transaction.if_version(params::version(version)),
        (None, true) => transaction.if_absent(),
        (None, false) => transaction,
    };
    let at = write.at.as_ref().map(|at| match at {
        At::Pair([x, y]) | At::Point(crate::overview::Point { x, y }) => Ok(Position::new(*x, *y)),
        At::Text(text) => text.parse(),
    });
    transaction = at.transpose()?.into_iter().fold(transaction, |transaction, at| transaction.at(at.x, at.y));
    transaction = write.ttl.map(params::ttl).transpose()?.into_iter().fold(transaction, Transaction::ttl);
    Ok(write.owner.iter().fold(transaction, Transaction::owner))
}

/// Commits a transaction.
#[utoipa::path(post, path = "/v1/transactions", tag = "objects", request_body = Writes,
    params(("Idempotency-Key" = Option<String>, Header, nullable = false, description = "For an hour, a repeat with the same key gets the first result.")),
    responses((status = 200, description = "Committed.", body = Versions)))]
pub(crate) async fn commit(context: State, uri: Uri, headers: HeaderMap, body: Body) -> Reply<Json<Versions>> {
    // Ignoring a misplaced condition would commit without it.
    if uri.query().is_some_and(|query| !query.is_empty())
        || [IF_MATCH, IF_NONE_MATCH].iter().any(|name| headers.contains_key(name))
    {
        return Err(Problem::bad_request(
            "a transaction takes no query and no conditional header; each write in the body states its own",
        ));
    }
    let Writes { writes } = params::json(body).await?;
    let mut transaction = writes.iter().try_fold(context.node.transaction(), add)?;
    if let Some(key) = headers.get("idempotency-key").filter(|key| !key.is_empty()) {
        transaction = transaction.id(blake3::hash(key.as_bytes()).as_bytes().to_vec());
    }
    let committed = transaction.commit().await?;
    let versions = writes
        .into_iter()
        .filter_map(|write| Some((committed.version(&write.name)?.to_string(), write.name)))
        .map(|(version, name)| (name, version));
    Ok(Json(Versions { versions: versions.collect() }))
}
