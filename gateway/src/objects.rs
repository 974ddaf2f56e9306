//! `/v1/objects/{name}`.

use amphora::{Download, Error, Name, Node, ReadMode, Version, WriteMode, Written, limits};
use axum::Json;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio_util::io::StreamReader;
use utoipa::{IntoParams, ToSchema};

use crate::attributes::{self, Attributes};
use crate::context::State;
use crate::history::unknown_version;
use crate::params;
use crate::problem::{Problem, Reply};
use crate::range::{self, Wanted};

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Writing {
    #[default]
    Fast,
    Safe,
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Reading {
    #[default]
    Fast,
    Parallel,
    Safe,
}

impl From<Writing> for WriteMode {
    fn from(mode: Writing) -> Self {
        if matches!(mode, Writing::Safe) { Self::Safe } else { Self::Fast }
    }
}

impl From<Reading> for ReadMode {
    fn from(mode: Reading) -> Self {
        match mode {
            Reading::Fast => Self::Fast,
            Reading::Parallel => Self::Parallel,
            Reading::Safe => Self::Safe,
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
// A condition given here by mistake must not leave the write unconditional.
#[serde(deny_unknown_fields)]
pub(crate) struct PutQuery {
    /// `fast` returns once one other node has the value, and `safe` once a majority in each tier has.
    #[serde(default)]
    #[param(inline)]
    mode: Writing,
    /// Seconds until the object expires.
    #[param(exclusive_minimum = 0, nullable = false)]
    pub(crate) ttl: Option<f64>,
    /// The object's position, as `X,Y`.
    #[param(example = "120,48.5", nullable = false)]
    pub(crate) at: Option<String>,
    /// Bytes that lists and watches show with the object, percent-encoded.
    #[param(example = "chest", nullable = false)]
    pub(crate) metadata: Option<String>,
    /// Which of `at`, `ttl` and `metadata` stay as the object has them, with commas between. Any other that is not given is cleared.
    #[serde(default)]
    #[param(example = "at,ttl,metadata", required = false)]
    pub(crate) keep: String,
    /// For a guarded name: the player who alone may change it. Empty frees it.
    #[param(nullable = false)]
    pub(crate) owner: Option<String>,
    /// With `--allow-offline`: if it cannot be made now, it is synced to the node's folder, and the answer is 202.
    #[serde(default)]
    pub(crate) offline: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct GetQuery {
    /// `fast` asks one holder, `parallel` takes the first of all, and `safe` waits for a majority.
    #[serde(default)]
    #[param(inline)]
    mode: Reading,
    /// For a guarded name: one of the versions in its history.
    #[param(nullable = false)]
    version: Option<String>,
    /// With `--allow-offline`: it may be answered from the node's folder, with `Amphora-Source: offline`.
    #[serde(default)]
    offline: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(crate) struct DeleteQuery {
    /// As for a write.
    #[serde(default)]
    #[param(inline)]
    mode: Writing,
    /// As for a write.
    #[serde(default)]
    offline: bool,
}

/// What a write did.
#[derive(Serialize, ToSchema)]
pub(crate) struct Receipt {
    /// The name, in its canonical form.
    name: String,
    /// The new version.
    version: String,
    /// Whether it would survive the loss of any minority of its holders.
    durable: bool,
    /// Whether a keeper or the directory has it.
    kept: bool,
    /// With 202: its id in the queue. The version is then a stand-in, which later offline writes may name in `If-Match`.
    #[serde(skip_serializing_if = "Option::is_none")]
    queued: Option<u64>,
}

pub(crate) fn written_status(queued: Option<u64>) -> StatusCode {
    queued.map_or(StatusCode::OK, |_| StatusCode::ACCEPTED)
}

pub(crate) fn receipt(name: &Name, written: Written) -> Response {
    let Written { version, durable, kept, queued, .. } = written;
    let receipt = Receipt { name: name.to_string(), version: version.to_string(), durable, kept, queued };
    (written_status(queued), [(header::ETAG, etag(version))], Json(receipt)).into_response()
}

/// The name as it stands in the path: decoding it first would turn `%2F` into a separator.
fn name_in(uri: &Uri) -> Reply<Name> {
    Ok(uri.path().strip_prefix("/v1/objects").unwrap_or_default().parse()?)
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default().trim())
}

fn etag(version: Version) -> HeaderValue {
    HeaderValue::try_from(format!("\"{version}\"")).unwrap_or(HeaderValue::from_static("\"\""))
}

enum Condition {
    Version(Version),
    Absent,
}

async fn condition(node: &Node, name: &Name, headers: &HeaderMap, offline: bool) -> Reply<Option<Condition>> {
    Ok(Some(match (text(headers, header::IF_MATCH), text(headers, header::IF_NONE_MATCH)) {
        (None, None) => return Ok(None),
        (None, Some("*")) => Condition::Absent,
        (Some("*"), None) => Condition::Version(
            node.get(name)
                .safe()
                .offline(offline)
                .open()
                .await?
                .map(|found| found.info().version())
                .unwrap_or_default(),
        ),
        (Some(tag), None) if !tag.contains(',') => Condition::Version(params::version(tag.trim_matches('"'))),
        _ => return Err(Problem::bad_request("a write takes either If-Match with one version, or If-None-Match: *")),
    }))
}

/// Writes an object. The body is its value.
#[utoipa::path(put, path = "/v1/objects/{name}", tag = "objects", operation_id = "put_object",
    params(
        ("name" = String, Path, description = "The name's URI form without its first slash. It may contain further slashes.", example = "chest"),
        PutQuery,
        ("If-Match" = Option<String>, Header, nullable = false, description = "For a guarded name: the version that it must have, in quotes."),
        ("If-None-Match" = Option<String>, Header, nullable = false, description = "For a guarded name: `*` if it must not exist."),
    ),
    request_body(content = Option<String>, content_type = "application/octet-stream"),
    responses((status = 200, description = "Written.", body = Receipt, headers(("ETag" = String))), (status = 202, description = "Queued.", body = Receipt)))]
pub(crate) async fn put(context: State, request: Request) -> Reply {
    let (request, body) = request.into_parts();
    let (node, name, query) = (&context.node, name_in(&request.uri)?, params::query::<PutQuery>(&request.uri)?);
    let attributes = Attributes::of(node, &name, &query, &request.uri).await?;
    let condition = condition(node, &name, &request.headers, query.offline).await?;
    let put = match axum::body::HttpBody::size_hint(&body).exact() {
        Some(size) if size <= limits::INLINE_BYTES as u64 => {
            node.put(&name, params::bytes(body, limits::INLINE_BYTES).await?)
        }
        size => node.upload(&name, StreamReader::new(body.into_data_stream().map_err(std::io::Error::other)), size),
    };
    let put = attributes.give(put.mode(query.mode.into()).offline(query.offline));
    let written = match condition {
        Some(Condition::Version(version)) => put.if_version(version).await?,
        Some(Condition::Absent) => put.if_absent().await?,
        None => put.await?,
    };
    Ok(receipt(&name, written))
}

/// Deletes an object, whether or not it exists.
#[utoipa::path(delete, path = "/v1/objects/{name}", tag = "objects", operation_id = "delete_object",
    params(
        ("name" = String, Path, description = "As for a write.", example = "chest"),
        DeleteQuery,
        ("If-Match" = Option<String>, Header, nullable = false, description = "For a guarded name: the version that it must have, in quotes."),
    ),
    responses((status = 204, description = "Deleted.", headers(("ETag" = String, description = "The deletion's version, which `If-Match` may name."))), (status = 202, description = "Queued.", body = Receipt)))]
pub(crate) async fn delete(context: State, uri: Uri, headers: HeaderMap) -> Reply {
    let (node, name, query) = (&context.node, name_in(&uri)?, params::query::<DeleteQuery>(&uri)?);
    let delete = node.delete(&name).mode(query.mode.into()).offline(query.offline);
    let written = match condition(node, &name, &headers, query.offline).await? {
        Some(Condition::Version(version)) => Some(delete.if_version(version).await?),
        Some(Condition::Absent) => node.transaction().check(&name).if_absent().commit().await.map(|_| None)?,
        None => Some(delete.await?),
    };
    Ok(match written {
        Some(written) if written.queued.is_some() => receipt(&name, written),
        _ => {
            (StatusCode::NO_CONTENT, written.map(|written| [(header::ETAG, etag(written.version))]), ()).into_response()
        }
    })
}

/// Reads an object's value. `HEAD` gives the headers alone.
#[utoipa::path(method(get, head), path = "/v1/objects/{name}", tag = "objects", operation_id = "get_object",
    params(
        ("name" = String, Path, description = "As for a write.", example = "chest"),
        GetQuery,
        ("Range" = Option<String>, Header, nullable = false, description = "One range of bytes."),
        ("If-None-Match" = Option<String>, Header, nullable = false, description = "Versions that the client has."),
    ),
    responses(
        (status = 200, description = "The value.", content_type = "application/octet-stream",
            headers(
                ("ETag" = String),
                ("Amphora-Source" = String, description = "`group`, `overlay`, `directory`, `watch` or `offline`."),
                ("Amphora-Writer" = String, description = "The player who wrote this version, percent-encoded."),
                ("Amphora-Owner" = String, description = "The owner, if there is one, percent-encoded."),
                ("Amphora-Metadata" = String, description = "The metadata, if there is any, percent-encoded."),
                ("Amphora-At" = String, description = "The position, if there is one, as `X,Y`."),
                ("Amphora-Expires" = String, description = "When it expires, if it does, in Unix seconds of world time."),
            )),
        (status = 206, description = "Part of the value.", content_type = "application/octet-stream"),
        (status = 304, description = "The client has this version."),
        (status = 404, description = "There is no such object, or no such version of it.", body = Problem, content_type = "application/problem+json"),
        (status = 416, description = "The range is past the value's end.", body = Problem, content_type = "application/problem+json"),
    ))]
pub(crate) async fn get(context: State, request: Request) -> Reply {
    let (request, _) = request.into_parts();
    let (name, query, headers) = (name_in(&request.uri)?, params::query::<GetQuery>(&request.uri)?, &request.headers);
    let read = context.node.get(&name).mode(query.mode.into()).offline(query.offline);
    let found = match &query.version {
        Some(version) => {
            let found = read.version(params::version(version)).open().await.map_err(unknown_version(&name, version))?;
            found.ok_or_else(|| Problem::not_found(format!("version {version} of {name} is its deletion")))?
        }
        None => read.open().await?.ok_or_else(|| Problem::not_found(format!("{name} does not exist")))?,
    };
    let (tag, size) = (etag(found.info().version()), found.info().size());
    let has =
        |tags: &str| tags.split(',').map(str::trim).any(|other| other == "*" || other.trim_start_matches("W/") == tag);
    if text(headers, header::IF_NONE_MATCH).is_some_and(has) {
        return Ok((StatusCode::NOT_MODIFIED, [(header::ETAG, tag)]).into_response());
    }
    let asked = text(headers, header::RANGE)
        .filter(|_| request.method == Method::GET && text(headers, header::IF_RANGE).is_none_or(|other| other == tag));
    let part = match asked.map_or(Wanted::Whole, |range| range::parse(range, size)) {
        Wanted::Whole => None,
        Wanted::Part(range) => Some(range),
        Wanted::Unsatisfiable => {
            let problem = Problem::new(
                StatusCode::RANGE_NOT_SATISFIABLE,
                "bad_request",
                format!("the range is outside the value's {size} bytes"),
            );
            return Ok(([(header::CONTENT_RANGE, format!("bytes */{size}"))], problem).into_response());
        }
    };
    let range = part.clone().unwrap_or(0..size);
    let mut response =
        Response::new(if request.method == Method::HEAD { Body::empty() } else { body(&found, range.clone()).await? });
    *response.headers_mut() = describe(&found, tag, range.end - range.start);
    if let Some(Ok(value)) =
        part.map(|part| HeaderValue::try_from(format!("bytes {}-{}/{size}", part.start, part.end - 1)))
    {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        response.headers_mut().insert(header::CONTENT_RANGE, value);
    }
    Ok(response)
}

async fn body(found: &Download, range: std::ops::Range<u64>) -> Result<Body, Error> {
    if let Some(value) = found.small_value()? {
        return Ok(value.slice(range.start as usize..range.end as usize).into());
    }
    // A failure before the first byte can still be a status. After it, the connection breaks off.
    let mut pieces = found.read(range);
    let first = pieces.next().await.transpose()?;
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(pieces)))
}

fn describe(found: &Download, tag: HeaderValue, length: u64) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(12);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(HeaderName::from_static("amphora-source"), HeaderValue::from_static(found.source().as_str()));
    headers.insert(header::CONTENT_LENGTH, length.into());
    headers.insert(header::ETAG, tag);
    attributes::show(found.info(), &mut headers);
    headers
}
