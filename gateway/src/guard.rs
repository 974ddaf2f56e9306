//! Who may use the gateway. A web page that the player happens to open must not.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use amphora::Error;
use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, Method, header};
use axum::response::{IntoResponse, Response};
use futures::future::Either;
use tower::Service;

use crate::problem::Problem;

#[derive(Clone)]
pub(crate) struct Guard {
    router: Router,
    /// A hash, whose comparison takes constant time.
    token: Option<Arc<blake3::Hash>>,
    loopback: bool,
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

fn is_loopback(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|b| b.is_ascii_digit()))
        .map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

impl Guard {
    pub(crate) fn new(router: Router, token: Option<String>, loopback: bool) -> Self {
        Self { router, token: token.map(|token| Arc::new(blake3::hash(token.as_bytes()))), loopback }
    }

    fn check(&self, request: &Request) -> Result<(), Error> {
        let headers = request.headers();
        let host = text(headers, header::HOST);
        // A name that an attacker points at 127.0.0.1 would make the attacker's page same-origin.
        if self.loopback && host.is_some_and(|host| !is_loopback(host)) {
            return Err(Error::Forbidden("the Host header must name this machine's loopback address".into()));
        }
        let own = |origin: &str| {
            origin
                .strip_prefix("http://")
                .or(origin.strip_prefix("https://"))
                .zip(host)
                .is_some_and(|(origin, host)| origin.eq_ignore_ascii_case(host))
        };
        if text(headers, header::ORIGIN).is_some_and(|origin| !own(origin)) {
            return Err(Error::Forbidden("requests from another site's pages are refused".into()));
        }
        // The dashboard's own files hold no data, and a browser cannot send a token for them.
        let is_page = request.method() == Method::GET
            && crate::dashboard::FILES.iter().any(|(path, ..)| *path == request.uri().path());
        let Some(token) = self.token.as_ref().filter(|_| !is_page) else { return Ok(()) };
        let given = text(headers, header::AUTHORIZATION)
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let matches = given.is_some_and(|(_, given)| blake3::hash(given.trim().as_bytes()) == **token);
        matches
            .then_some(())
            .ok_or_else(|| Error::Unauthenticated("send the gateway's token as Authorization: Bearer TOKEN".into()))
    }
}

impl Service<Request> for Guard {
    type Response = Response;
    type Error = Infallible;
    type Future = Either<<Router as Service<Request>>::Future, Ready<Result<Response, Infallible>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match self.check(&request) {
            Ok(()) => Either::Left(self.router.call(request)),
            Err(refusal) => Either::Right(ready(Ok(Problem::from(refusal).into_response()))),
        }
    }
}
