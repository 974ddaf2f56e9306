//! gRPC connections to other nodes, each inside one libp2p stream.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use amphora_proto::{Error, NodeId, Result, status};
use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::body::Body;

use crate::paced::Paced;
use crate::{Lane, Progress, Tasks};

pub(crate) const STREAM_WINDOW: u32 = 2 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 6 << 20;
pub(crate) const FRAME: u32 = 128 << 10;
/// A channel that nobody asks for closes after this, once its calls have ended.
const IDLE: Duration = Duration::from_secs(30);

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// What a generated gRPC client is built on.
#[derive(Clone)]
pub struct Channel {
    sender: SendRequest<Body>,
    progress: Progress,
}

impl Channel {
    /// gRPC over any stream.
    pub async fn over(io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, tasks: &Tasks) -> Result<Self> {
        let (sender, connection) = Builder::new(tasks.clone())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .handshake(TokioIo::new(Box::new(io) as Box<dyn Io>))
            .await
            .map_err(|error| {
                Error::Unavailable(format!("the connection broke: {}", crate::causes::with_causes(&error)))
            })?;
        tasks.spawn(connection.map(drop));
        Ok(Self { sender, progress: Progress::default() })
    }

    pub(crate) async fn in_lane(stream: Paced, tasks: &Tasks) -> Result<Self> {
        let progress = stream.progress();
        Ok(Self { progress, ..Self::over(stream, tasks).await? })
    }

    /// That of all its calls together.
    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }
}

impl tower::Service<http::Request<Body>> for Channel {
    type Response = http::Response<hyper::body::Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.sender.poll_ready(cx)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        // HTTP/2 insists on a scheme and an authority, though the stream has already chosen the node.
        let mut uri = std::mem::take(request.uri_mut()).into_parts();
        (uri.scheme, uri.authority) = (Some(http::uri::Scheme::HTTP), Some(http::uri::Authority::from_static("node")));
        *request.uri_mut() = http::Uri::from_parts(uri).unwrap_or_default();
        self.sender.send_request(request).boxed()
    }
}

/// Gives a gRPC call a deadline.
pub async fn within<T>(
    patience: Duration,
    call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
) -> Result<T> {
    match tokio::time::timeout(patience, call).await {
        Ok(reply) => reply.map(tonic::Response::into_inner).map_err(status::from_status),
        Err(_) => Err(Error::OutcomeUnknown(format!("no reply within {patience:.1?}"))),
    }
}

/// An open channel, and the route that it took.
type Slot = Arc<tokio::sync::Mutex<Option<(Channel, Option<u64>)>>>;

#[derive(Default)]
pub(crate) struct Pool(Mutex<HashMap<(NodeId, Lane), (Slot, Instant)>>);

impl Pool {
    /// The open channel, or the one that `open` gives. `route` is the one that a new channel would take.
    pub(crate) async fn get(
        &self,
        node: NodeId,
        lane: Lane,
        route: impl Fn() -> Option<u64>,
        open: impl Future<Output = Result<Channel>>,
    ) -> Result<Channel> {
        let slot = {
            let mut slots = self.0.lock();
            let (slot, used) = slots.entry((node, lane)).or_insert_with(|| (Slot::default(), Instant::now()));
            *used = Instant::now();
            slot.clone()
        };
        let mut slot = slot.lock().await;
        if let Some((channel, _)) = slot.as_ref().filter(|(channel, to)| !channel.sender.is_closed() && *to == route())
        {
            return Ok(channel.clone());
        }
        let channel = open.await?;
        *slot = Some((channel.clone(), route()));
        Ok(channel)
    }

    pub(crate) fn discard(&self, node: NodeId) {
        self.0.lock().retain(|(to, _), _| *to != node);
    }

    pub(crate) async fn close_the_idle(&self) {
        loop {
            tokio::time::sleep(IDLE / 3).await;
            self.0.lock().retain(|_, (_, used)| used.elapsed() < IDLE);
        }
    }
}
