//! The exchange of certificates that comes before anything else on a connection. It is part of
//! the transport, so not even Kademlia serves a stranger.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use amphora_proto::{Certificate, Contact, Error, NodeId, Refusals, Result, World, wire};
use futures::future::poll_fn;
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::StreamMuxerExt;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, watch};

use crate::muxer::Muxer;
use crate::routing::{Reach, Routing, Way};
use crate::{Clock, Conditioner, Uplink};

/// The version of the wire protocol. Nodes speak only to their own.
const PROTOCOL: u32 = 2;
/// Marks the reason in the error of a refused greeting.
pub(crate) const REFUSED: &str = "greeting declined: ";
const HELLO_BYTES: usize = 4096;
/// Lets a refused node read the greeting that tells it why.
const LINGER: Duration = Duration::from_millis(500);

/// What a node said of itself when it connected.
#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) contact: Contact,
    pub(crate) certificate: Result<Arc<Certificate>>,
    pub(crate) incarnation: u64,
    pub(crate) holder: bool,
    pub(crate) depth: u8,
    /// Where it sees this node.
    pub(crate) observed: Option<SocketAddr>,
    /// Whether this node had no certificate to show it.
    pub(crate) takes_us_for_a_stranger: bool,
    /// Whether it had no other connection to this node. Any that this node has then leads nowhere.
    pub(crate) afresh: bool,
}

/// What this node says of itself, and whom it lets in.
pub(crate) struct Gate {
    pub(crate) id: NodeId,
    pub(crate) world_key: NodeId,
    pub(crate) incarnation: u64,
    /// Directories do, so that nodes can enrol.
    pub(crate) admits_strangers: bool,
    pub(crate) clock: Clock,
    pub(crate) lag: crate::Lag,
    pub(crate) uplink: Uplink,
    pub(crate) conditioner: Option<Conditioner>,
    pub(crate) routing: Arc<Routing>,
    pub(crate) holder: AtomicBool,
    pub(crate) depth: std::sync::atomic::AtomicU8,
    /// Whether it may be behind NAT, and whether the directory has seen it at an address that is not its own.
    pub(crate) uses_relay: bool,
    pub(crate) sheltered: AtomicBool,
    /// Whether it was told where others reach it.
    pub(crate) advertises: bool,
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
            let own = self.hello(remote, seen_at);
            let (as_stranger, own) = (own.certificate.is_empty(), own.encode_to_vec());
            stream.write_all(&[&(own.len() as u16).to_be_bytes()[..], &own].concat()).await?;
            stream.flush().await?;
            let mut length = [0; 2];
            stream.read_exact(&mut length).await?;
            let mut body = vec![0; usize::from(u16::from_be_bytes(length)).min(HELLO_BYTES)];
            stream.read_exact(&mut body).await?;
            stream.close().await.ok();
            let judged = wire::Hello::decode(&body[..])
                .map_err(|_| Error::malformed("a greeting"))
                .and_then(|hello| self.judge(remote, hello, as_stranger));
            if judged.is_err() && !dialer {
                tokio::time::sleep(LINGER).await;
            }
            judged.map_err(|error| io::Error::other(format!("{REFUSED}{error}")))
        };
        // Under yamux a stream makes progress only while its connection is polled.
        let drive = async {
            loop {
                poll_fn(|cx| muxer.poll_unpin(cx)).await?;
            }
        };
        let remote: io::Result<Remote> =
            tokio::select! { biased; remote = exchange => remote, failed = drive => failed };
        let mut greeted = self.greeted.lock();
        greeted.push_back(Arc::new(remote?));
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

    fn hello(&self, remote: NodeId, seen_at: Option<SocketAddr>) -> wire::Hello {
        let connected = self.routing.connected.lock().contains_key(&remote);
        wire::Hello {
            protocol: PROTOCOL,
            world: self.world_key.to_bytes(),
            certificate: self.certificate.lock().as_ref().map(|own| own.encoded.clone()).unwrap_or_default(),
            addresses: self.addresses.lock().clone(),
            incarnation: self.incarnation,
            holder: self.holder.load(Ordering::Relaxed),
            depth: self.depth.load(Ordering::Relaxed).into(),
            observed: seen_at.map(|at| at.to_string()).unwrap_or_default(),
            connected,
        }
    }

    fn judge(&self, id: NodeId, hello: wire::Hello, as_stranger: bool) -> Result<Remote> {
        if hello.protocol != PROTOCOL {
            let older = if hello.protocol < PROTOCOL { "the other side" } else { "this one" };
            let message = format!(
                "the other side speaks protocol {} and this release speaks {PROTOCOL}; upgrade {older}",
                hello.protocol
            );
            return Err(Error::Unauthenticated(message));
        }
        if hello.world[..] != self.world_key.0 {
            return Err(Error::Unauthenticated(
                "the node at that address belongs to another world; ask for a fresh invite".into(),
            ));
        }
        let certificate = match &hello.certificate[..] {
            [] => Err(Error::Unauthenticated("the node has no certificate".into())),
            encoded => Certificate::verify(self.world_key, encoded)
                .and_then(|certificate| self.check(id, &certificate).map(|()| Arc::new(certificate))),
        };
        match certificate {
            Err(error) if !self.admits_strangers => Err(error),
            certificate => Ok(Remote {
                contact: Contact::bounded(id, &hello.addresses),
                holder: hello.holder && certificate.is_ok(),
                depth: hello.depth.try_into().unwrap_or(u8::MAX),
                incarnation: hello.incarnation,
                observed: hello.observed.parse().ok(),
                takes_us_for_a_stranger: as_stranger,
                afresh: !hello.connected,
                certificate,
            }),
        }
    }

    /// Refuses a certificate that is another node's, has ended, or is void.
    pub(crate) fn check(&self, id: NodeId, certificate: &Certificate) -> Result<()> {
        if certificate.key != id || (self.clock.is_set() && certificate.until < self.clock.now()) {
            return Err(Error::Unauthenticated("the certificate has ended, or is another node's".into()));
        }
        self.world
            .borrow()
            .as_ref()
            .map_or(Ok(()), |world| world.check_standing(certificate, amphora_proto::WorldTime::NEVER))
    }
}
