//! Errors on the wire: as a `Refusal` inside a reply, or as a call's gRPC status.

use prost::Message;
use tonic::{Code, Status};

use crate::{Error, Name, NameKey, Refusals, wire};

/// Another node's words are cut to this many characters.
const MESSAGE_CHARS: usize = 600;

/// An error as it travels.
pub fn to_refusal(error: &Error) -> wire::Refusal {
    let mut refusal = wire::Refusal { code: error.code().into(), message: error.to_string(), ..Default::default() };
    if let Error::Conflict { name, current } = error {
        refusal.name = name.key();
        refusal.current = current.map(Into::into);
    }
    refusal
}

/// The error that another node reported, with its words made safe to log.
pub fn from_refusal(refusal: wire::Refusal) -> Error {
    let message = printable(&refusal.message);
    match refusal.code.as_str() {
        "bad_name" => Error::BadName(message),
        "bad_request" => Error::BadRequest(message),
        "not_guarded" => Error::NotGuarded(message),
        "unauthenticated" => Error::Unauthenticated(message),
        "forbidden" => Error::Forbidden(message),
        "conflict" => match Name::from_key(refusal.name) {
            Ok(name) => Error::conflict(name, refusal.current.map(Into::into)),
            Err(error) => error,
        },
        "too_large" => Error::TooLarge(message),
        "rate_limited" => Error::RateLimited(message),
        "unavailable" => Error::Unavailable(message),
        "store_full" => Error::StoreFull(message),
        _ => Error::OutcomeUnknown(message),
    }
}

/// An error as a call's status.
pub fn to_status(error: Error) -> Status {
    let code = match error {
        Error::Unauthenticated(_) => Code::Unauthenticated,
        Error::Forbidden(_) => Code::PermissionDenied,
        Error::Unavailable(_) | Error::Local(_) => Code::Unavailable,
        Error::OutcomeUnknown(_) => Code::Unknown,
        Error::RateLimited(_) | Error::StoreFull(_) => Code::ResourceExhausted,
        _ => Code::InvalidArgument,
    };
    Status::with_details(code, error.code(), to_refusal(&error).encode_to_vec().into())
}

/// The error behind a status. One that no service wrote came from the transport, so the call may
/// have been carried out.
pub fn from_status(status: Status) -> Error {
    match wire::Refusal::decode(status.details()) {
        Ok(refusal) if !refusal.code.is_empty() => from_refusal(refusal),
        _ => Error::OutcomeUnknown(format!("the call broke off: {}", printable(status.message()))),
    }
}

fn printable(text: &str) -> String {
    text.chars().take(MESSAGE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
