//! A face for Named Data Networking.
//!
//! | Part | Does |
//! | --- | --- |
//! | `tlv`, `packet`, `signer` | Read packets, and make signed ones |
//! | `connection`, `link`, `router` | Carry them, and send each Interest to its part |
//! | `objects` | Serves objects as versions and segments |
//! | `commands`, with `trust`, `challenge`, `status` and `producer` | Inserts and deletes |

mod challenge;
mod commands;
mod connection;
mod link;
mod objects;
mod packet;
#[cfg(test)]
mod packet_tests;
mod producer;
mod router;
mod signer;
mod status;
mod tlv;
mod trust;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use amphora::{Error, Name, Node, Result};

use router::Router;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};
use tokio_util::sync::CancellationToken;
use trust::Key;

use crate::listener;

/// Past this many, one is closed: one that has said nothing, or else the one that has been quiet for longest.
const CONNECTIONS: usize = 128;
/// The wait after a connection could not be accepted, as for want of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// A TCP listener for NDN programs and forwarders, which is yet to be given its node. It acts as that node's player, and never serves a private value.
///
/// ```no_run
/// # async fn run(node: amphora::Node) -> amphora::Result<()> {
/// let face = amphora_gateway::NdnFace::bind("127.0.0.1:6363", None).await?;
/// face.serve(node, std::future::pending()).await;
/// # Ok(()) }
/// ```
#[must_use]
pub struct NdnFace {
    listener: std::net::TcpListener,
    address: SocketAddr,
    prefix: Name,
    keys: Vec<Key>,
}

impl NdnFace {
    /// Listens on `host:port`, for the objects under `prefix`. On loopback, none stands for all of them.
    pub async fn bind(address: &str, prefix: Option<Name>) -> Result<Self> {
        let wanted = listener::resolve("NDN", address, 6363).await?;
        if prefix.is_none() && !wanted.ip().is_loopback() {
            return Err(Error::BadRequest(format!(
                "whoever reaches {address} could read the whole world; give an --ndn-prefix, or listen on 127.0.0.1"
            )));
        }
        let (listener, address) = listener::bind("NDN", wanted).await?;
        Ok(Self { listener, address, prefix: prefix.unwrap_or_default(), keys: Vec::new() })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Lets the keys in a trust file insert and delete. Without this, nobody may.
    ///
    /// The file has Ed25519 or P-256 public keys: each a key or an NDN certificate in Base64, or an Ed25519 key as 64 hexadecimal digits. `#` starts a comment.
    pub fn trust(self, file: &[u8]) -> Result<Self> {
        Ok(Self { keys: trust::read_keys(file).map_err(Error::BadRequest)?, ..self })
    }

    /// Serves until `stop` returns. An insertion that is then still fetching stores nothing.
    pub async fn serve(self, node: Node, stop: impl Future<Output = ()> + Send) {
        let listener = match TcpListener::from_std(self.listener) {
            Ok(listener) => listener,
            Err(error) => return tracing::error!("cannot serve NDN on {}: {error}", self.address),
        };
        let stopping = CancellationToken::new();
        let _stops = stopping.clone().drop_guard();
        let router = Arc::new(Router::new(node, self.prefix, self.keys, stopping));
        tokio::select! { () = accept(listener, router) => {}, () = stop => {} }
    }
}

async fn accept(listener: TcpListener, router: Arc<Router>) {
    let (mut tasks, mut open) = (JoinSet::new(), HashMap::<_, (AbortHandle, Arc<connection::Heard>)>::new());
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|_, (task, _)| !task.is_finished());
        let quietest = open.iter().min_by_key(|(_, (_, heard))| *heard.lock()).map(|(id, _)| *id);
        if let Some((task, _)) = quietest.filter(|_| open.len() >= CONNECTIONS).and_then(|id| open.remove(&id)) {
            task.abort();
        }
        let heard = Arc::<connection::Heard>::default();
        let served = connection::serve(stream, router.clone(), heard.clone());
        let task = tasks.spawn(async move {
            if let Err(error) = served.await {
                tracing::debug!("closing the NDN connection from {from}: {error}");
            }
        });
        open.insert(task.id(), (task, heard));
    }
}
