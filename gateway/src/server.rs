//! The listener, and the table of routes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use amphora::{Error, Node, Result};
use axum::Router;
use axum::http::StatusCode;
use axum::routing::{any, delete, get, patch, post, put};
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::context::Context;
use crate::guard::Guard;
use crate::problem::Problem;
use crate::{
    dashboard, history, listener, listing, metrics, nomad, objects, offers, openapi, overview, players, queue,
    transactions, uplink,
};

/// How long requests under way may take once the gateway has been told to stop.
const DRAIN: Duration = Duration::from_secs(2);

/// An HTTP listener that is yet to be given its node. Binding first finds a port in use before anything has changed.
#[must_use]
pub struct Gateway {
    listener: std::net::TcpListener,
    address: SocketAddr,
    token: Option<String>,
    overview_only: bool,
    testing: bool,
}

impl Gateway {
    /// Listens on `host:port`. Beyond loopback it needs a bearer token, which every request must then carry.
    pub async fn bind(address: &str, token: Option<String>) -> Result<Self> {
        let wanted = listener::resolve("HTTP", address, 7700).await?;
        if token.as_ref().is_some_and(|token| token.is_empty() || !token.bytes().all(|b| b.is_ascii_graphic())) {
            return Err(Error::BadRequest("the HTTP token must be printable ASCII with no spaces".into()));
        }
        if token.is_none() && !wanted.ip().is_loopback() {
            return Err(Error::BadRequest(format!(
                "whoever reaches {address} could act as this node; give an --http-token, or listen on 127.0.0.1"
            )));
        }
        let (listener, address) = listener::bind("HTTP", wanted).await?;
        Ok(Self { listener, address, token, overview_only: false, testing: false })
    }

    /// The gateway's base URL, such as `http://127.0.0.1:7700`.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Serves only what shows the world: no value is read or written. For a node that may do anything, such as a directory's.
    pub fn overview_only(self) -> Self {
        Self { overview_only: true, ..self }
    }

    /// Serves the routes that make the node misbehave, or change the world's replication.
    pub fn testing(self, testing: bool) -> Self {
        Self { testing, ..self }
    }

    /// Answers every request with 503 and `why`, until `ready` returns. For a node that is slow to come.
    pub async fn unavailable_until<T>(&self, why: &'static str, ready: impl Future<Output = T>) -> T {
        let refuse = Router::new().fallback(async move || Problem::from(Error::Unavailable(why.into())));
        // Its connections must not outlast it, so none is kept alive.
        let refuse = refuse.layer(axum::middleware::map_response(async |response: axum::response::Response| {
            ([(axum::http::header::CONNECTION, "close")], response)
        }));
        let Ok(listener) = self.listener.try_clone().and_then(TcpListener::from_std) else { return ready.await };
        let refusing = async {
            let _ = axum::serve(listener, refuse).await;
            std::future::pending().await
        };
        tokio::select! { ready = ready => ready, never = refusing => never }
    }

    /// Serves until `stop` returns, and then for a moment more to finish requests under way.
    pub async fn serve(self, node: Node, stop: impl Future<Output = ()> + Send) {
        let stopping = CancellationToken::new();
        let router = self.routes().with_state(Arc::new(Context {
            node,
            testing: self.testing,
            nomad: Default::default(),
            stopping: stopping.clone(),
        }));
        let guarded = Guard::new(router, self.token, self.address.ip().is_loopback());
        let listener = match TcpListener::from_std(self.listener) {
            Ok(listener) => listener,
            Err(error) => return tracing::error!("cannot serve HTTP on {}: {error}", self.address),
        };
        let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
        let serving = axum::serve(listener, axum::ServiceExt::<axum::extract::Request>::into_make_service(guarded))
            .with_graceful_shutdown(stopping.clone().cancelled_owned());
        let stopped = async {
            stop.await;
            stopping.cancel();
            tokio::time::sleep(DRAIN).await;
        };
        tokio::select! { _ = serving => {}, () = stopped => {} }
    }

    fn routes(&self) -> Router<Arc<Context>> {
        let mut router = Router::new()
            .merge(dashboard::routes())
            .route("/metrics", get(metrics::metrics))
            .route("/openapi.json", get(openapi::description))
            .route("/healthz", get(overview::health))
            .route("/v1/status", get(overview::status))
            .route("/v1/map", get(overview::map))
            .route("/v1/players", get(players::players))
            .route("/v1/objects", get(listing::list));
        if !self.overview_only {
            router = router
                .route(
                    "/v1/objects/",
                    any(async || Problem::from(Error::BadName("the path has no name after /v1/objects".into()))),
                )
                .route("/v1/objects/{*name}", get(objects::get).put(objects::put).delete(objects::delete))
                .route("/v1/transactions", post(transactions::commit))
                .route("/v1/history/{*name}", get(history::list).post(history::restore))
                .route("/v1/offers", post(offers::make))
                .route("/v1/offers/inspect", post(offers::inspect))
                .route("/v1/offers/accept", post(offers::accept))
                .route("/v1/offers/withdraw", post(offers::withdraw))
                .route("/v1/queue", get(queue::list))
                .route("/v1/queue/{id}", delete(queue::discard))
                .route("/v1/queue/{id}/retry", post(queue::retry))
                .route("/v1/players/{player}", delete(players::erase))
                .route("/v1/players/{player}/export", get(players::export))
                .route("/v1/watch", get(listing::watch))
                .route("/v1/position", put(overview::position))
                .route("/v1/ticket", put(players::ticket))
                .route("/v1/uplink", patch(uplink::uplink))
                .nest("/nomad", nomad::routes());
        }
        router
            .fallback(async || Problem::not_found("there is no such route; /openapi.json lists them"))
            .method_not_allowed_fallback(async || {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "bad_request", "this route does not take that method")
            })
    }
}
