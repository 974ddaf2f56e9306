//! Reading requests, with errors that name the cause.

use std::time::{Duration, SystemTime};

use amphora::{Error, Version};
use axum::body::{Body, Bytes};
use axum::extract::FromRequestParts;
use axum::http::Uri;
use axum::http::request::Parts;
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use futures::StreamExt;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use crate::problem::{Problem, Reply};

/// The longest wait for the next part of a body.
const PATIENCE: Duration = Duration::from_secs(10);
/// A JSON body is read into memory. Larger values go by `PUT`.
const JSON_BYTES: usize = 32 << 20;

pub(crate) fn query<T: DeserializeOwned>(uri: &Uri) -> Reply<T> {
    axum::extract::Query::try_from_uri(uri).map(|query| query.0).map_err(|error| {
        Problem::bad_request(error.body_text().replace("Failed to deserialize query string", "bad query"))
    })
}

/// A query whose parameters two types share between them.
pub(crate) fn split_query<A, B>(uri: &Uri) -> Reply<(A, B)>
where
    A: DeserializeOwned + IntoParams,
    B: DeserializeOwned + IntoParams,
{
    let known = [A::into_params(|| None), B::into_params(|| None)].concat();
    refuse_all_but(uri, &known.iter().map(|parameter| &parameter.name[..]).collect::<Vec<_>>())?;
    Ok((query(uri)?, query(uri)?))
}

/// A misspelt parameter must not pass for one that was left out.
fn refuse_all_but(uri: &Uri, known: &[&str]) -> Reply<()> {
    let given: Vec<(String, String)> = query(uri)?;
    let Some((unknown, _)) = given.iter().find(|(name, _)| !known.contains(&&name[..])) else { return Ok(()) };
    let takes = if known.is_empty() { "none".into() } else { known.join(", ") };
    Err(Problem::bad_request(format!("bad query: unknown parameter {unknown:?}; this route takes {takes}")))
}

/// Refuses a request that has any parameter.
pub(crate) struct NoQuery;

impl<S: Sync> FromRequestParts<S> for NoQuery {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Reply<Self> {
        refuse_all_but(&request.uri, &[]).map(|()| Self)
    }
}

pub(crate) async fn bytes(body: Body, limit: usize) -> Reply<Bytes> {
    let (mut pieces, mut whole) = (body.into_data_stream(), Vec::new());
    while let Some(piece) = tokio::time::timeout(PATIENCE, pieces.next())
        .await
        .map_err(|_| Problem::bad_request("the body stopped arriving"))?
    {
        whole
            .extend_from_slice(&piece.map_err(|error| Problem::bad_request(format!("cannot read the body: {error}")))?);
        if whole.len() > limit {
            return Err(Error::TooLarge(format!("the body is past the limit of {limit} bytes")).into());
        }
    }
    Ok(whole.into())
}

/// Whatever the `Content-Type` says, since `curl -d` calls everything a form.
pub(crate) async fn json<T: DeserializeOwned>(body: Body) -> Reply<T> {
    let bytes = bytes(body, JSON_BYTES).await?;
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    // serde would fill a struct from an array too.
    if !text.trim_ascii_start().starts_with(b"{") {
        return Err(Problem::bad_request("bad JSON body: it must be an object"));
    }
    serde_json::from_slice(text).map_err(|error| Problem::bad_request(format!("bad JSON body: {error}")))
}

pub(crate) fn ttl(seconds: f64) -> Reply<Duration> {
    let bad = || Problem::bad_request(format!("bad ttl {seconds}: it must be a number of seconds above 0"));
    (seconds > 0.0 && seconds.is_finite())
        .then(|| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX).max(Duration::from_micros(1)))
        .ok_or_else(bad)
}

/// Versions are opaque, so text that is none of ours is simply one that no object has.
pub(crate) fn version(text: &str) -> Version {
    text.parse().unwrap_or_default()
}

/// Either alphabet, padded or not, with or without line breaks.
pub(crate) fn base64(what: &str, text: &str) -> Reply<Vec<u8>> {
    let lenient = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    let standard = |byte| match byte {
        b'-' => b'+',
        b'_' => b'/',
        byte => byte,
    };
    let text: Vec<_> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).map(standard).collect();
    GeneralPurpose::new(&base64::alphabet::STANDARD, lenient)
        .decode(text)
        .map_err(|error| Problem::bad_request(format!("the {what} is not base64: {error}")))
}

/// Rounded up, so that an object never outlives the time given for its expiry.
pub(crate) fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros().div_ceil(1_000_000) as u64
}
