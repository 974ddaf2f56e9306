//! What a command has come to, in the form in which NDN's forwarder answers its own.

use amphora::Error;
use axum::http::StatusCode;

use super::tlv::{elements, encode, encode_integer, kind};
use crate::problem::status_of;

#[derive(Clone, Debug)]
pub(super) struct Status {
    pub(super) code: StatusCode,
    text: String,
    parameters: Vec<u8>,
}

impl Status {
    pub(super) fn new(code: StatusCode, text: impl Into<String>) -> Self {
        Self { code, text: text.into(), parameters: Vec::new() }
    }

    pub(super) fn naming(self, name: Vec<u8>) -> Self {
        Self { parameters: encode(kind::NAME, &[&name]), ..self }
    }

    /// What a forwarder says when it has made the route that these parameters ask for.
    pub(super) fn registered(asked: &[u8]) -> Self {
        let inner = elements(asked).ok().and_then(|outer| elements(outer.first()?.value).ok()).unwrap_or_default();
        let name = inner.iter().find(|field| field.kind == kind::NAME).map_or(&[][..], |name| name.whole);
        let route = [(kind::FACE, 1), (kind::ORIGIN, 0), (kind::COST, 0), (kind::FLAGS, 1)]
            .map(|(kind, value)| encode_integer(kind, value));
        Self { parameters: [name, &route.concat()].concat(), ..Self::new(StatusCode::OK, "OK") }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let (code, text) = (
            encode_integer(kind::STATUS_CODE, self.code.as_u16().into()),
            encode(kind::STATUS_TEXT, &[self.text.as_bytes()]),
        );

        encode(kind::CONTROL_RESPONSE, &[&code, &text, &encode(kind::CONTROL_PARAMETERS, &[&self.parameters])])
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::new(status_of(&error), format!("{}: {error}", error.code()))
    }
}
