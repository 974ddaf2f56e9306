//! `/v1/objects` and `/v1/watch`.

use amphora::{Area, Change, Info, Position, limits};
use axum::Json;
use axum::http::Uri;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures::{FutureExt, StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::context::State;
use crate::params;
use crate::problem::{Problem, Reply};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Selection {
    /// Only names under this prefix. The default is `/`.
    #[param(example = "/world", nullable = false)]
    prefix: Option<String>,
    /// The centre of an area, as `X,Y`. The default is the player, whom a watch then follows.
    #[param(example = "120,48.5", nullable = false)]
    near: Option<String>,
    /// The radius of that area.
    #[param(minimum = 0, example = 50, nullable = false)]
    radius: Option<f64>,
}

impl Selection {
    fn prefix(&self) -> &str {
        self.prefix.as_deref().filter(|prefix| !prefix.is_empty()).unwrap_or("/")
    }

    fn area(&self) -> Reply<Option<Area>> {
        match (self.near.as_ref().map(|near| near.parse::<Position>()).transpose()?, self.radius) {
            (Some(near), Some(radius)) => Ok(Some(Area::around(near.x, near.y, radius))),
            (Some(_), None) => Err(Problem::bad_request("near needs a radius")),
            (None, radius) => Ok(radius.map(Area::around_me)),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Paging {
    /// The most objects on the page.
    #[param(minimum = 1, maximum = 1000, default = 100, nullable = false)]
    limit: Option<usize>,
    /// The `cursor` of the page before.
    #[param(nullable = false)]
    cursor: Option<String>,
    /// With `--allow-offline`: while the world is out of reach, the player's own objects are listed from the node's folder.
    #[serde(default)]
    offline: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Watching {
    /// Only this one object, rather than a prefix.
    #[param(nullable = false)]
    name: Option<String>,
    /// Only the newest version of each name, at most so many times a second. The rest are not even sent to the node.
    #[param(minimum = 0.001, example = 2, nullable = false)]
    rate: Option<f64>,
}

/// An object, without its value.
#[derive(Serialize, ToSchema)]
pub(crate) struct Listed {
    name: String,
    version: String,
    /// The value's length in bytes.
    size: u64,
    /// Its position, if it has one.
    at: Option<[f64; 2]>,
    /// The player who wrote this version.
    writer: String,
    /// When it expires, in Unix seconds of world time.
    expires: Option<u64>,
    /// The player who alone may change it.
    owner: Option<String>,
    /// In base64.
    metadata: String,
    /// In a watch's `put`: the value in base64, unless it is over 16 KiB or is another player's secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
}

impl From<&Info> for Listed {
    fn from(info: &Info) -> Self {
        Self {
            name: info.name().to_string(),
            version: info.version().to_string(),
            size: info.size(),
            at: info.position().map(|at| [at.x, at.y]),
            writer: info.writer().into(),
            expires: info.expires().map(params::unix_seconds),
            owner: info.owner().map(Into::into),
            metadata: BASE64_STANDARD.encode(info.metadata()),
            value: None,
        }
    }
}

/// Some objects, in order of name.
#[derive(Serialize, ToSchema)]
pub(crate) struct Page {
    objects: Vec<Listed>,
    /// Null after the last page.
    cursor: Option<String>,
}

/// Lists objects by prefix, by area, or by both.
#[utoipa::path(get, path = "/v1/objects", tag = "objects", params(Selection, Paging), responses((status = 200, description = "A page.", body = Page, headers(("Amphora-Source" = String, description = "`offline`, if the page is from the node's folder.")))))]
pub(crate) async fn list(context: State, uri: Uri) -> Reply {
    let (selection, paging) = params::split_query::<Selection, Paging>(&uri)?;
    let list = context
        .node
        .list(selection.prefix())
        .limit(paging.limit.unwrap_or(limits::DEFAULT_PAGE))
        .offline(paging.offline);
    let page = paging
        .cursor
        .into_iter()
        .fold(selection.area()?.into_iter().fold(list, amphora::List::within), amphora::List::cursor)
        .await?;
    let source = page.offline.then_some([("amphora-source", "offline")]);
    Ok((source, Json(Page { objects: page.objects.iter().map(Into::into).collect(), cursor: page.cursor }))
        .into_response())
}

fn event(change: Change) -> Result<Event, axum::Error> {
    let named = |name| Event::default().event(name);
    match change {
        Change::Put { info, value, .. } => named("put")
            .json_data(Listed { value: value.map(|value| BASE64_STANDARD.encode(value)), ..Listed::from(&info) }),
        Change::Remove { name, version, .. } => {
            named("remove").json_data(serde_json::json!({ "name": name.to_string(), "version": version.to_string() }))
        }
        // A browser drops an event that has no data.
        Change::Synced => Ok(named("synced").data("{}")),
        _ => Ok(named("reset").data("{}")),
    }
}

async fn dismissal(mut events: amphora::Events) -> Option<amphora::Dismissal> {
    loop {
        if let amphora::Event::Dismissed(why) = events.next().await? {
            return Some(why);
        }
    }
}

/// Watches objects: a snapshot, then changes.
///
/// The events are `put` (the data is as in a list), `remove` (`name` and `version`), `synced` (the
/// snapshot is complete), `reset` (forget everything; a new snapshot follows) and `dismissed` (the
/// world has shut the node out, `why` is as in its status, and the watch ends).
#[utoipa::path(get, path = "/v1/watch", tag = "objects", params(Selection, Watching),
    responses((status = 200, description = "Server-sent events.", content_type = "text/event-stream")))]
pub(crate) async fn watch(context: State, uri: Uri) -> Reply {
    let (selection, Watching { name, rate }) = params::split_query::<Selection, _>(&uri)?;
    let request = match name {
        Some(_) if selection.prefix.is_some() => {
            return Err(Problem::bad_request("a watch takes a name or a prefix, not both"));
        }
        Some(name) => context.node.watch(name),
        None => context.node.watch_prefix(selection.prefix()),
    };
    let request = rate.into_iter().fold(request, amphora::WatchRequest::rate);
    let changes = selection.area()?.into_iter().fold(request, amphora::WatchRequest::within).await?;
    let dismissed = dismissal(context.node.events()).boxed().shared();
    let farewell = stream::once(dismissed.clone()).filter_map(async |why| {
        Some(Event::default().event("dismissed").json_data(serde_json::json!({ "why": why?.as_str() })))
    });
    let events = changes.map(event).take_until(dismissed).chain(farewell);
    Ok(Sse::new(events.take_until(context.stopping.clone().cancelled_owned()))
        .keep_alive(KeepAlive::default())
        .into_response())
}
