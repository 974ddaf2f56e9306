//! The exchange of certificates that comes before anything else on a connection. It is part of
//! the transport, so not even Kademlia serves a stranger.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use amphora_proto::{Certificate, Error, NodeId, Refusals, Result, World, wire};
use futures::future::poll_fn;
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::StreamMuxerExt;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, watch};

use crate::greeting::{PROTOCOL, Remote};
use crate::muxer::Muxer;
use crate::routing::{Reach, Routing, Way};
use crate::veil::Veil;
use crate::{Clock, Conditioner, Latest, Uplink};

/// Marks the reason in the error of a refused greeting.
pub(crate) const REFUSED: &str = "greeting declined: ";
/// The same, if it may be taken later.
pub(crate) const BUSY: &str = "greeting put off: ";
const HELLO_BYTES: usize = 4096;
/// Lets a refused node read the greeting that tells it why.
const LINGER: Duration = Duration::from_millis(500);

/// What this node says of itself, and whom it lets in.
pub(crate) struct Gate {
    pub(crate) id: NodeId,
    pub(crate) world_key: NodeId,
    pub(crate) incarnation: u64,
    /// Directories do, so that nodes can enrol.
    pub(crate) admits_strangers: bool,
    /// Whether it takes part in Kademlia.
    pub(crate) routes: bool,
    /// The nodes that it is connected to at once, past which it turns players away.
    pub(crate) connections: u32,
    pub(crate) clock: Clock,
    pub(crate) lag: crate::Lag,
    pub(crate) uplink: Uplink,
    pub(crate) conditioner: Option<Conditioner>,
    pub(crate) routing: Arc<Routing>,
    pub(crate) holder: AtomicBool,
    pub(crate) depth: std::sync::atomic::AtomicU8,
    /// Whether it may be behind NAT, and whether the directory has seen it at an address that is not its own.
    pub(crate) beyond_loopback: bool,
    pub(crate) sheltered: AtomicBool,
    /// Whether its machine has denied it UDP.
    pub(crate) tcp_only: AtomicBool,
    /// Whether it was told where others reach it.
    pub(crate) advertises: bool,
    pub(crate) veil: Veil,
    pub(crate) full_warning: std::sync::Once,
    pub(crate) addresses: Mutex<Vec<String>>,
    /// How often they have changed.
    pub(crate) moves: AtomicU64,
    /// Told when a connection has failed or been given up, which may mean that a network has changed.
    pub(crate) setbacks: Notify,
    pub(crate) certificate: Mutex<Option<Arc<Certificate>>>,
    pub(crate) world: watch::Sender<Option<Arc<World>>>,
    /// Greetings that the swarm has yet to collect, oldest first.
    pub(crate) greeted: Mutex<std::collections::VecDeque<Arc<Remote>>>,
}

/// Greetings that are kept. Far more than there are handshakes at a time.
const GREETED: usize = 256;

impl Gate {
    /// What the pacer calls a way; none if no link lies on it.
    pub(crate) fn path(&self, way: Way) -> Option<u64> {
        let narrowed = || self.conditioner.as_ref().is_some_and(Conditioner::limits_bandwidth);
        (way.reach == Reach::Network || (way.reach == Reach::Loopback && narrowed())).then_some(way.id)
    }

    /// Exchanges greetings over the connection's first stream.
    pub(crate) async fn greet(
        &self,
        remote: NodeId,
        seen_at: Option<SocketAddr>,
        muxer: &mut Muxer,
        dialer: bool,
    ) -> io::Result<()> {
        let mut stream =
            poll_fn(|cx| if dialer { muxer.poll_outbound_unpin(cx) } else { muxer.poll_inbound_unpin(cx) }).await?;
        let exchange = async {
            let own = self.hello(remote, seen_at, dialer);
            let (as_stranger, full, own) = (own.certificate.is_empty(), own.full, own.encode_to_vec());
            stream.write_all(&[&(own.len() as u16).to_be_bytes()[..], &own].concat()).await?;
            stream.flush().await?;
            let mut length = [0; 2];
            stream.read_exact(&mut length).await?;
            let mut body = vec![0; usize::from(u16::from_be_bytes(length)).min(HELLO_BYTES)];
            stream.read_exact(&mut body).await?;
            stream.close().await.ok();
            let judged = Remote::read(remote, &body, self.world_key, |certificate| self.check(remote, certificate))
                .and_then(|remote| match &remote.certificate {
                    Err(error) if !self.admits_strangers => Err(error.clone()),
                    _ => Ok(Remote { takes_us_for_a_stranger: as_stranger, ..remote }),
                })
                .and_then(|remote| self.check_room(full, &remote).map(|()| remote));
            if judged.is_err() && !dialer {
                tokio::time::sleep(LINGER).await;
            }
            let mark = |error: &Error| if matches!(error, Error::Unavailable(_)) { BUSY } else { REFUSED };
            judged.map_err(|error| io::Error::other(format!("{}{error}", mark(&error))))
        };
        // Under yamux a stream makes progress only while its connection is polled.
        let drive = async {
            loop {
                poll_fn(|cx| muxer.poll_unpin(cx)).await?;
            }
        };
        let remote: io::Result<Remote> =
            tokio::select! { biased; remote = exchange => remote, failed = drive => failed };
        let remote = Arc::new(remote?);
        if self.admits_strangers {
            muxer.receive(remote.certificate.as_deref().ok());
        }
        let mut greeted = self.greeted.lock();
        greeted.push_back(remote);
        if greeted.len() > GREETED {
            greeted.pop_front();
        }
        Ok(())
    }

    /// What `node` said in the handshake that has just finished.
    pub(crate) fn claim(&self, node: NodeId) -> Option<Arc<Remote>> {
        let mut greeted = self.greeted.lock();
        let latest = greeted.iter().rfind(|remote| remote.contact.id == node).cloned()?;
        // The latest greeting speaks for all of the node's connections; one entry goes for each.
        let oldest = greeted.iter().position(|remote| remote.contact.id == node)?;
        greeted.remove(oldest);
        Some(latest)
    }

    /// Refuses a connection between a player and a node that is full. `full` is what this node has said of itself.
    fn check_room(&self, full: u32, remote: &Remote) -> Result<()> {
        let plays = |certificate: Option<&Arc<Certificate>>| certificate.is_none_or(|shown| shown.role.plays());
        if full > 0 && plays(remote.certificate.as_ref().ok()) {
            self.full_warning.call_once(|| {
                tracing::warn!(
                    "this node is at its limit of {full} connections, and turns players away; see --connections"
                )
            });
            return Err(Error::Unavailable(format!("this node is at its limit of {full} connections")));
        }
        if remote.full > 0 && plays(self.certificate.lock().as_ref()) {
            return Err(Error::Unavailable(format!("it is at its limit of {} connections", remote.full)));
        }
        Ok(())
    }

    fn hello(&self, remote: NodeId, seen_at: Option<SocketAddr>, dialer: bool) -> wire::Hello {
        let (connected, count) = {
            let routes = self.routing.connected.lock();
            (routes.contains_key(&remote), routes.len())
        };
        let is_full = !dialer && !connected && count >= self.connections as usize;
        wire::Hello {
            protocol: PROTOCOL,
            world: self.world_key.to_bytes(),
            certificate: self.certificate.lock().as_ref().map(|own| own.encoded.clone()).unwrap_or_default(),
            addresses: self.told_addresses(),
            incarnation: self.incarnation,
            holder: self.holder.load(Ordering::Relaxed),
            depth: self.depth.load(Ordering::Relaxed).into(),
            observed: seen_at.map(|at| at.to_string()).unwrap_or_default(),
            connected,
            full: if is_full { self.connections } else { 0 },
        }
    }

    /// Where others may dial this node.
    pub(crate) fn told_addresses(&self) -> Vec<String> {
        if self.veil.is_drawn() { Vec::new() } else { self.addresses.lock().clone() }
    }

    /// Whether it keeps a place at each member's relay.
    pub(crate) fn uses_relay(&self) -> bool {
        self.beyond_loopback || self.veil.is_drawn()
    }

    /// Refuses a certificate that is another node's, has ended, or is void.
    pub(crate) fn check(&self, id: NodeId, certificate: &Certificate) -> Result<()> {
        if certificate.key != id || (self.clock.is_set() && certificate.until < self.clock.now()) {
            return Err(Error::Unauthenticated("the certificate has ended, or is another node's".into()));
        }
        let Some(world) = self.world.latest() else { return Ok(()) };
        world.check_standing(certificate, amphora_proto::WorldTime::NEVER)?;
        let is_late = world.settings.reauthenticate_after.is_some()
            && self.clock.is_set()
            && world.is_ticket_late(certificate, self.clock.now());
        if is_late { Err(Error::ticket_due()) } else { Ok(()) }
    }
}
