//! Errors as `application/problem+json`.

use amphora::Error;
use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

pub(crate) type Reply<T = Response> = Result<T, Problem>;

/// Why a request failed (RFC 9457).
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Problem {
    /// The HTTP status.
    status: u16,
    /// The status in words.
    title: &'static str,
    /// A stable word for the kind of error. Only after `outcome_unknown` may anything have changed.
    code: &'static str,
    /// The cause, for people.
    detail: String,
    /// For `conflict`: the object whose condition failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    /// For `conflict`: its current version, if it exists.
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<String>,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self {
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or_default(),
            code,
            detail: detail.into(),
            name: None,
            version: None,
        }
    }

    pub(crate) fn bad_request(detail: impl Into<String>) -> Self {
        Error::BadRequest(detail.into()).into()
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    /// The error of a call whose only bad request is one for something that does not exist.
    pub(crate) fn of_lookup(error: Error) -> Self {
        if let Error::BadRequest(why) = error { Self::not_found(why) } else { error.into() }
    }
}

pub(crate) fn status_of(error: &Error) -> StatusCode {
    match error {
        Error::BadName(_) | Error::BadRequest(_) | Error::NotGuarded(_) => StatusCode::BAD_REQUEST,
        Error::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
        Error::Forbidden(_) => StatusCode::FORBIDDEN,
        Error::Conflict { .. } => StatusCode::PRECONDITION_FAILED,
        Error::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
        Error::RateLimited(_) => StatusCode::TOO_MANY_REQUESTS,
        Error::OutcomeUnknown(_) => StatusCode::GATEWAY_TIMEOUT,
        Error::StoreFull(_) => StatusCode::INSUFFICIENT_STORAGE,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let mut problem = Self::new(status_of(&error), error.code(), error.to_string());
        if let Error::Conflict { name, current, .. } = error {
            (problem.name, problem.version) = (Some(name.to_string()), current.map(|version| version.to_string()));
        }
        problem
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
        let mut response = (status, Json(self)).into_response();
        let mut set = |name, value| _ = response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CONTENT_TYPE, "application/problem+json");
        set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        match status {
            StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS => set(header::RETRY_AFTER, "1"),
            _ => {}
        }
        response
    }
}
