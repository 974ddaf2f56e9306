//! `/v1/transactions`.

use std::collections::BTreeMap;

use amphora::{Committed, PlannedWrite, Position, Transaction, WriteKind};
use axum::Json;
use axum::body::Body;
use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, StatusCode, Uri};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::context::State;
use crate::objects::written_status;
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
    /// Bytes that lists and watches show with it, in base64.
    metadata: Option<String>,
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
    /// With 202: its id in the queue. The versions are then stand-ins.
    #[serde(skip_serializing_if = "Option::is_none")]
    queued: Option<u64>,
}

impl Versions {
    pub(crate) fn of(committed: &Committed, names: impl Iterator<Item = String>) -> Self {
        let versions = names.filter_map(|name| committed.version(&name).map(|version| (name, version.to_string())));
        Self { versions: versions.collect(), queued: committed.queued }
    }
}

/// A write that is yet to be made.
#[derive(Serialize, ToSchema)]
pub(crate) struct Planned {
    name: String,
    /// `put`, `delete` or `check`.
    action: &'static str,
    /// In base64. Null if it is over 16 KiB, or another player's secret.
    value: Option<String>,
    size: u64,
    if_version: Option<String>,
    if_absent: bool,
    /// The new owner; empty for none. With null, the object keeps its owner.
    owner: Option<String>,
    at: Option<[f64; 2]>,
    /// In seconds.
    ttl: Option<f64>,
    /// In base64.
    metadata: String,
}

impl From<PlannedWrite> for Planned {
    fn from(write: PlannedWrite) -> Self {
        Self {
            name: write.name.to_string(),
            action: match write.kind {
                WriteKind::Put => "put",
                WriteKind::Delete => "delete",
                _ => "check",
            },
            value: write.value.map(|value| STANDARD.encode(value)),
            size: write.size,
            if_version: write.if_version.map(|version| version.to_string()),
            if_absent: write.if_absent,
            owner: write.owner,
            at: write.position.map(|at| [at.x, at.y]),
            ttl: write.ttl.map(|ttl| ttl.as_secs_f64()),
            metadata: STANDARD.encode(write.metadata),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct CommitQuery {
    /// As for a write.
    #[serde(default)]
    offline: bool,
}

pub(crate) fn idempotency_key(headers: &HeaderMap) -> Option<Vec<u8>> {
    headers
        .get("idempotency-key")
        .filter(|key| !key.is_empty())
        .map(|key| blake3::hash(key.as_bytes()).as_bytes().to_vec())
}

pub(crate) fn add(transaction: Transaction, write: &Write) -> Reply<Transaction> {
    let bad = |why: &str| Problem::bad_request(format!("the write to {:?} {why}", write.name));
    let mut transaction = match (&write.value, write.delete == Some(true), write.check == Some(true)) {
        (Some(value), false, false) => transaction.put(&write.name, params::base64("value", value)?),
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
    let metadata = write.metadata.as_ref().map(|metadata| params::base64("metadata", metadata)).transpose()?;
    transaction = metadata.into_iter().fold(transaction, Transaction::metadata);
    Ok(write.owner.iter().fold(transaction, Transaction::owner))
}

/// Commits a transaction.
#[utoipa::path(post, path = "/v1/transactions", tag = "objects", request_body = Writes,
    params(CommitQuery, ("Idempotency-Key" = Option<String>, Header, nullable = false, description = "For an hour, a repeat with the same key gets the first result.")),
    responses((status = 200, description = "Committed.", body = Versions), (status = 202, description = "Queued.", body = Versions)))]
pub(crate) async fn commit(
    context: State,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Reply<(StatusCode, Json<Versions>)> {
    // Ignoring a misplaced condition would commit without it.
    let has_condition = [IF_MATCH, IF_NONE_MATCH].iter().any(|name| headers.contains_key(name));
    let Some(CommitQuery { offline }) = params::query(&uri).ok().filter(|_| !has_condition) else {
        return Err(Problem::bad_request(
            "a transaction takes no query but offline=true, and no conditional header; each write in the body states its own",
        ));
    };
    let Writes { writes } = params::json(body).await?;
    let transaction = writes.iter().try_fold(context.node.transaction().offline(offline), add)?;
    let committed = idempotency_key(&headers).into_iter().fold(transaction, Transaction::id).commit().await?;
    Ok((written_status(committed.queued), Json(Versions::of(&committed, writes.into_iter().map(|write| write.name)))))
}
