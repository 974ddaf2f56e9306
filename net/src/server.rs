//! Serves gRPC on the streams that other nodes open.

use std::sync::Arc;

use amphora_proto::{Certificate, Contact, Error, Result, Role, status};
use futures::TryFutureExt;
use hyper_util::rt::TokioIo;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tonic::service::Routes;
use tower::ServiceExt;

use crate::Tasks;
use crate::channel::{CONNECTION_WINDOW, FRAME, Io, STREAM_WINDOW};
use crate::greeting::Remote;
use crate::hello::Gate;
use crate::load::{Load, Weighed};
use crate::routing::Reach;

/// Calls that one node may have open on one lane.
const CALLS: u32 = 512;
/// A stream is asked for its next message only once less than this waits, so a slow link gets fewer and newer ones.
const UNSENT: usize = 8 << 10;

pub(crate) struct Inbound {
    pub(crate) remote: Arc<Remote>,
    pub(crate) io: Box<dyn Io>,
    pub(crate) _permit: Option<OwnedSemaphorePermit>,
}

/// The node that made a call, as its connection proved it.
#[derive(Clone)]
pub struct Caller {
    remote: Arc<Remote>,
    gate: Arc<Gate>,
}

impl Caller {
    /// Who made this call.
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self> {
        request
            .extensions()
            .get()
            .cloned()
            .ok_or_else(|| Error::Unauthenticated("the call came over no connection".into()))
    }

    /// Who made this call, if it has a certificate.
    pub fn certified<T>(request: &tonic::Request<T>) -> Result<Self, tonic::Status> {
        Self::of(request).and_then(|caller| caller.certificate().map(|_| caller)).map_err(status::to_status)
    }

    /// The node's id, and the addresses that it gave.
    pub fn contact(&self) -> &Contact {
        &self.remote.contact
    }

    /// Differs each time the node starts.
    pub fn incarnation(&self) -> u64 {
        self.remote.incarnation
    }

    /// Whether a network lies between the two, so that its machine is another.
    pub fn is_remote(&self) -> bool {
        self.source().is_some()
    }

    /// If it is remote, the address of its home.
    pub fn source(&self) -> Option<std::net::IpAddr> {
        let connected = self.gate.routing.connected.lock();
        connected.get(&self.remote.contact.id).filter(|route| route.way.reach == Reach::Network)?.source
    }

    /// The node's certificate, if it has one that holds at this moment.
    pub fn certificate(&self) -> Result<Arc<Certificate>> {
        let certificate = self.remote.certificate.clone()?;
        self.gate.check(self.remote.contact.id, &certificate).map(|()| certificate)
    }
}

pub(crate) async fn accept(
    mut inbound: mpsc::Receiver<Inbound>,
    routes: impl Fn(Option<Role>) -> Routes,
    gate: Arc<Gate>,
    tasks: Tasks,
) {
    while let Some(Inbound { remote, io, _permit }) = inbound.recv().await {
        let role = remote.certificate.as_ref().ok().map(|certificate| certificate.role);
        let (caller, routes) = (Caller { remote, gate: gate.clone() }, routes(role));
        // The calls that a member takes all end, unlike those of a holder.
        let is_weighed = gate.admits_strangers && role.is_some_and(Role::plays);
        let service = hyper::service::service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(caller.clone());
            let load = is_weighed.then(|| Load::new(caller.remote.clone(), request.uri().path()));
            let request = request.map(|body| Weighed { body, load: load.clone() });
            routes.clone().oneshot(request).map_ok(|reply| reply.map(|body| Weighed { body, load }))
        });
        let connection = hyper::server::conn::http2::Builder::new(tasks.clone())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .max_send_buf_size(UNSENT)
            .max_concurrent_streams(CALLS)
            // Calls that time out while this node is paused must not end the whole lane.
            .max_pending_accept_reset_streams(CALLS as usize)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(io), service);
        tasks.spawn(async move {
            let _ = connection.await;
            drop(_permit);
        });
    }
}
