//! `/v1/queue`.

use amphora::Error;
use axum::Json;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use crate::context::State;
use crate::params::{self, NoQuery};
use crate::problem::{Problem, Reply};
use crate::transactions::Planned;

/// The offline writes that have yet to be made.
#[derive(Serialize, ToSchema)]
pub(crate) struct Queue {
    /// Oldest first.
    queue: Vec<Queued>,
}

/// One write or transaction.
#[derive(Serialize, ToSchema)]
pub(crate) struct Queued {
    id: u64,
    /// When the game made it, in Unix seconds.
    time: u64,
    /// `waiting`; or `conflict` or `refused`, which hold up later writes of the same names until this is retried or discarded.
    state: &'static str,
    /// The version that stands in for those which it is yet to make.
    version: String,
    writes: Vec<Planned>,
    conflict: Option<Conflict>,
    /// Why it is stuck.
    error: Option<Problem>,
}

/// The object whose condition failed.
#[derive(Serialize, ToSchema)]
pub(crate) struct Conflict {
    name: String,
    /// The version that the write expected, and the one that it met. Null is none.
    expected: Option<String>,
    current: Option<String>,
}

fn describe(queued: amphora::Queued) -> Queued {
    let conflict = if let Some(Error::Conflict { name, current, .. }) = &queued.error {
        let expected = queued.writes.iter().find(|write| write.name == *name).and_then(|write| write.if_version);
        let [expected, current] = [expected, *current].map(|version| version.map(|version| version.to_string()));
        Some(Conflict { name: name.to_string(), expected, current })
    } else {
        None
    };
    Queued {
        id: queued.id,
        time: params::unix_seconds(queued.time),
        state: queued.error.as_ref().map_or("waiting", |_| if conflict.is_some() { "conflict" } else { "refused" }),
        version: queued.version.to_string(),
        writes: queued.writes.into_iter().map(Planned::from).collect(),
        error: queued.error.map(Problem::from),
        conflict,
    }
}

fn id_in(path: Result<Path<u64>, PathRejection>) -> Reply<u64> {
    Ok(path.map_err(|_| Problem::bad_request("the id of a queued write is a whole number"))?.0)
}

fn settled(result: amphora::Result<()>) -> Reply<StatusCode> {
    result.map(|()| StatusCode::NO_CONTENT).map_err(Problem::of_lookup)
}

/// Lists the queue.
#[utoipa::path(get, path = "/v1/queue", tag = "offline", operation_id = "get_queue",
    responses((status = 200, description = "The queue.", body = Queue)))]
pub(crate) async fn list(context: State, _: NoQuery) -> Reply<Json<Queue>> {
    Ok(Json(Queue { queue: context.node.queue().await?.into_iter().map(describe).collect() }))
}

/// Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.
#[utoipa::path(post, path = "/v1/queue/{id}/retry", tag = "offline", params(("id" = u64, Path)),
    responses(
        (status = 204, description = "It waits again."),
        (status = 404, description = "There is no such write.", body = Problem, content_type = "application/problem+json"),
    ))]
pub(crate) async fn retry(context: State, _: NoQuery, id: Result<Path<u64>, PathRejection>) -> Reply<StatusCode> {
    settled(context.node.retry(id_in(id)?).await)
}

/// Takes a write out of the queue.
#[utoipa::path(delete, path = "/v1/queue/{id}", tag = "offline", params(("id" = u64, Path)),
    responses(
        (status = 204, description = "Discarded."),
        (status = 404, description = "There is no such write.", body = Problem, content_type = "application/problem+json"),
    ))]
pub(crate) async fn discard(context: State, _: NoQuery, id: Result<Path<u64>, PathRejection>) -> Reply<StatusCode> {
    settled(context.node.discard(id_in(id)?).await)
}
