//! QUIC, with TCP for networks that drop UDP and the relay for NAT; then the conditioner; then the greeting.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use amphora_proto::{Error, NodeId, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use libp2p::core::ConnectedPoint;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, PortUse, TransportError, TransportEvent};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Transport, noise, quic, relay, tcp, yamux};
use tokio::sync::Semaphore;

use crate::conditioner::Meter;
use crate::hello::Gate;
use crate::memory::Memory;
use crate::muxer::{Link, Muxer};
use crate::relay::{CIRCUITS_PER_NODE, is_relayed};
use crate::uplink::Payer;
use crate::{Conditioner, address};

/// The longest that a connection may take, greeting included.
pub(crate) const HANDSHAKE: Duration = Duration::from_secs(3);
/// Direct QUIC's. Where that works, neither TCP nor the relay is tried.
const HEAD_START: Duration = Duration::from_millis(400);
/// Often enough to keep a NAT's mapping. Failures are detected above the transport.
const KEEP_ALIVE: Duration = Duration::from_secs(14);
pub(crate) const IDLE: Duration = Duration::from_secs(32);
/// Open at once on a connection, apart from the relay's circuits.
const STREAMS: u32 = 64;
/// A relay drops a node's requests for circuits past ten at once.
const RELAYED_DIALS: usize = 8;

type Connection = (PeerId, StreamMuxerBox);

pub(crate) fn build(
    key: &Keypair,
    relayed: relay::client::Transport,
    gate: Arc<Gate>,
    meter: Arc<Meter>,
    loopback_only: bool,
) -> Result<Boxed<Connection>> {
    let mut config = quic::Config::new(key);
    config.handshake_timeout = HANDSHAKE;
    config.keep_alive_interval = KEEP_ALIVE;
    config.max_idle_timeout = IDLE.as_millis() as u32;
    config.max_concurrent_stream_limit = STREAMS + CIRCUITS_PER_NODE as u32;
    config.max_stream_data = 4 << 20;
    config.max_connection_data = 10 << 20;
    let quic = quic::tokio::Transport::new(config).map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));
    let noise = noise::Config::new(key).map_err(|error| Error::Local(format!("cannot set up encryption: {error}")))?;
    let in_memory = gate.conditioner.as_ref().is_some_and(Conditioner::is_in_memory);
    let tcp = relayed
        .or_transport(tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)))
        .or_transport(Memory::default())
        .upgrade(Version::V1Lazy)
        .authenticate(noise)
        .multiplex(yamux::Config::default())
        .map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));
    let sockets = quic.or_transport(tcp).map(|either, _| either.into_inner()).boxed();
    let dialling = gate.clone();
    let greeted = sockets.and_then(move |(peer, muxer), side| async move {
        let remote = address::node_id(&peer).ok_or_else(|| io::Error::other("the other side's key is not Ed25519"))?;
        let crossing =
            gate.conditioner.as_ref().map(|conditioner| conditioner.crossing(remote.to_string(), gate.id.to_string()));
        let link = Link {
            meter,
            crossing,
            uplink: gate.uplink.clone(),
            payer: payer(&gate, remote, &side),
            visitor: Default::default(),
        };
        let mut muxer = Muxer::new(muxer, link);
        let seen_at = Some(side.get_remote_address()).filter(|_| !side.is_relayed()).and_then(address::socket_addr);
        // A hole punch overrides one side's role, but QUIC makes an ordinary dial of it all the same.
        gate.greet(remote, seen_at, &mut muxer, side.is_dialer()).await?;
        Ok::<_, io::Error>((peer, StreamMuxerBox::new(muxer)))
    });
    let relayed_dials = Arc::new(Semaphore::new(RELAYED_DIALS));
    Ok(Dialling {
        inner: TransportTimeout::new(greeted, HANDSHAKE).boxed(),
        gate: dialling,
        loopback_only,
        in_memory,
        relayed_dials,
    }
    .boxed())
}

fn payer(gate: &Gate, remote: NodeId, side: &ConnectedPoint) -> Payer {
    let (ConnectedPoint::Dialer { address, .. } | ConnectedPoint::Listener { local_addr: address, .. }) = side;
    let relay =
        address.iter().find_map(|part| if let Protocol::P2p(peer) = part { address::node_id(&peer) } else { None });
    match relay.filter(|_| side.is_relayed()).unwrap_or(remote) {
        next if gate.uplink.is_tenant(next) => Payer::Nobody,
        _ if gate.admits_strangers => Payer::Relay,
        _ => Payer::Node,
    }
}

/// Decides what is dialled, and when.
struct Dialling {
    inner: Boxed<Connection>,
    gate: Arc<Gate>,
    loopback_only: bool,
    in_memory: bool,
    relayed_dials: Arc<Semaphore>,
}

impl Transport for Dialling {
    type Output = Connection;
    type Error = io::Error;
    type ListenerUpgrade = <Boxed<Connection> as Transport>::ListenerUpgrade;
    type Dial = BoxFuture<'static, io::Result<Connection>>;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, mut options: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        if self.in_memory {
            // The QUIC address stands for the one in memory, so everything above is as with sockets.
            let Some(Protocol::Udp(port)) = address.iter().nth(1).filter(|_| !is_relayed(&address)) else {
                return Err(TransportError::MultiaddrNotSupported(address));
            };
            return self.inner.dial(Protocol::Memory(port.into()).into(), options);
        }
        let may_dial =
            |socket: SocketAddr| (!self.loopback_only || socket.ip().is_loopback()) && self.gate.veil.allows(socket);
        if !address::socket_addr(&address).is_some_and(may_dial) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        let (is_tcp, tcp_only) =
            (matches!(address.iter().nth(1), Some(Protocol::Tcp(_))), self.gate.tcp_only.load(Relaxed));
        if tcp_only && !is_tcp && !is_relayed(&address) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        if !is_tcp && !is_relayed(&address) {
            return self.inner.dial(address, options);
        }
        // From the listening port, a second connection to one node would collide with the first.
        options.port_use = PortUse::New;
        // The socket connects only once the dial is polled.
        let turn = OptionFuture::from(is_relayed(&address).then(|| self.relayed_dials.clone().acquire_owned()));
        let head_start = if tcp_only && !is_relayed(&address) { Duration::ZERO } else { HEAD_START };
        let dial = self.inner.dial(address, options)?;
        Ok(async move {
            tokio::time::sleep(head_start).await;
            let _turn = turn.await;
            dial.await
        }
        .boxed())
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.inner).poll(cx)
    }
}
