//! A libp2p behaviour that opens and accepts the streams that carry gRPC.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::task::AtomicWaker;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::{InboundUpgrade, ReadyUpgrade, UpgradeInfo};
use libp2p::core::{Endpoint, Multiaddr};
use libp2p::swarm::handler::{ConnectionEvent, FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm, NetworkBehaviour,
    NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{PeerId, Stream, StreamProtocol};
use tokio::sync::oneshot;

use crate::Lane;

/// A stream that has left its connection's task.
#[derive(Debug)]
pub(crate) struct Lent {
    pub(crate) stream: Stream,
    /// After the stream, so that it is dropped after it.
    _reminder: Reminder,
}

/// Wakes a connection when it is dropped. libp2p counts a connection's streams only when it polls it, and under QUIC
/// the end of a stream causes no poll, so the connection would never be found idle.
#[derive(Debug)]
struct Reminder(Arc<AtomicWaker>);

impl Drop for Reminder {
    fn drop(&mut self) {
        self.0.wake();
    }
}

/// It is dropped if the stream cannot be opened.
type Reply = oneshot::Sender<Lent>;
type Opening = (Lane, Reply);
type Opened = (Lane, Lent);

/// Its queue is no longer than the driver's queue of commands, which fills it.
#[derive(Default)]
pub(crate) struct Streams {
    actions: VecDeque<ToSwarm<(PeerId, ConnectionId, Opened), Opening>>,
    /// Further ways to any node, which a dial tries after the node's own addresses.
    pub(crate) circuits: Vec<Multiaddr>,
}

impl Streams {
    /// Offers an address at which a hole may be punched.
    pub(crate) fn observe(&mut self, address: Multiaddr) {
        self.actions.push_back(ToSwarm::NewExternalAddrCandidate(address));
    }

    pub(crate) fn open(&mut self, peer_id: PeerId, connection: ConnectionId, event: Opening) {
        self.actions.push_back(ToSwarm::NotifyHandler { peer_id, handler: NotifyHandler::One(connection), event });
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, ConnectionId, Opened);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_pending_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: Option<PeerId>,
        _: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        Ok(peer.map(|_| self.circuits.clone()).unwrap_or_default())
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, peer: PeerId, connection: ConnectionId, opened: Opened) {
        self.actions.push_back(ToSwarm::GenerateEvent((peer, connection, opened)));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Opening>> {
        self.actions.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// Accepts a stream in any lane, and tells which.
pub(crate) struct AnyLane;

impl UpgradeInfo for AnyLane {
    type Info = Lane;
    type InfoIter = [Lane; Lane::ALL.len()];

    fn protocol_info(&self) -> Self::InfoIter {
        Lane::ALL
    }
}

impl InboundUpgrade<Stream> for AnyLane {
    type Output = (Lane, Stream);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, lane: Lane) -> Self::Future {
        ready(Ok((lane, stream)))
    }
}

type OneLane = ReadyUpgrade<StreamProtocol>;

#[derive(Default)]
pub(crate) struct Handler {
    events: VecDeque<ConnectionHandlerEvent<OneLane, Reply, Opened>>,
    connection: Arc<AtomicWaker>,
}

impl Handler {
    fn lend(&self, stream: Stream) -> Lent {
        Lent { stream, _reminder: Reminder(self.connection.clone()) }
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Opening;
    type ToBehaviour = Opened;
    type InboundProtocol = AnyLane;
    type OutboundProtocol = OneLane;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Reply;

    fn listen_protocol(&self) -> SubstreamProtocol<AnyLane> {
        SubstreamProtocol::new(AnyLane, ())
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<OneLane, Reply, Opened>> {
        self.connection.register(cx.waker());
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, (lane, reply): Opening) {
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(StreamProtocol::new(lane.protocol())), reply);
        self.events.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<AnyLane, OneLane, (), Reply>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol: (lane, stream), .. }) => {
                self.events.push_back(ConnectionHandlerEvent::NotifyBehaviour((lane, self.lend(stream))))
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound { protocol, info }) => {
                _ = info.send(self.lend(protocol))
            }
            _ => {}
        }
    }
}
