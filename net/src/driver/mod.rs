//! The task that owns the swarm.

mod connected;
mod listening;
mod lobby;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::{Error, NodeId, Result, Role};
use connected::{Connected, Connection};
use futures::StreamExt;
use futures::future::OptionFuture;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::ConnectedPoint;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, TransportError};
use libp2p::kad::store::MemoryStore;
use libp2p::kad::{self};
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{self, ConnectionId, DialError, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, dcutr};
use lobby::Lobby;
use tokio::sync::{mpsc, oneshot};

use crate::causes::with_causes;
use crate::greeting::Remote;
use crate::hello::Gate;
use crate::paced::Paced;
use crate::relay::{self, Reservations};
use crate::routing::{self, Reach, Routing};
use crate::server::Inbound;
use crate::streams::{Lent, Streams};
use crate::transport::HANDSHAKE;
use crate::{Lane, Tasks, address};

/// A connection with no stream closes after this.
const IDLE: Duration = Duration::from_secs(10);
const CONNECTIONS_PER_NODE: u32 = 4;
const HANDSHAKES: u32 = 128;
const RESERVE_AGAIN: Duration = Duration::from_secs(2);
/// All of a node's addresses are dialled at once, since each one's deadline runs while it waits its turn.
const DIALS_AT_ONCE: NonZeroU8 = NonZeroU8::MAX;

pub(crate) enum Command {
    Connect(NodeId, Vec<SocketAddr>, oneshot::Sender<Result<Arc<Remote>>>),
    /// Connects to whoever is at the address.
    Dial(Multiaddr, oneshot::Sender<Result<Arc<Remote>>>),
    Open(NodeId, Lane, oneshot::Sender<Lent>),
    Disconnect(NodeId),
    /// Puts a connected node in the routing table and in Kademlia.
    Seat(NodeId, u8),
    /// Takes the node out of Kademlia.
    Remove(NodeId),
    Lookup(Vec<u8>, oneshot::Sender<()>),
    /// Looks up a key in each distant bucket.
    Refresh,
}

#[derive(NetworkBehaviour)]
struct Behaviour {
    limits: connection_limits::Behaviour,
    streams: Streams,
    kademlia: kad::Behaviour<MemoryStore>,
    relay: Toggle<libp2p::relay::Behaviour>,
    relayed: libp2p::relay::client::Behaviour,
    punching: Toggle<dcutr::Behaviour>,
}

struct Dial {
    node: Option<NodeId>,
    waiting: Vec<oneshot::Sender<Result<Arc<Remote>>>>,
}

pub(crate) struct Driver {
    swarm: Swarm<Behaviour>,
    gate: Arc<Gate>,
    routing: Arc<Routing>,
    inbound: mpsc::Sender<Inbound>,
    connected: HashMap<NodeId, Connected>,
    dials: HashMap<ConnectionId, Dial>,
    reservations: Reservations,
    /// Where this node has dialled each member's relay.
    relays: HashMap<PeerId, Multiaddr>,
    /// On loopback, the relays are tried only once a node has been met that hides its address.
    meets_hidden: bool,
    lobby: Lobby<ConnectionId>,
    lookups: HashMap<kad::QueryId, oneshot::Sender<()>>,
    /// When to look at the machine's addresses, which have begun to change.
    readdress_at: Option<tokio::time::Instant>,
}

impl Driver {
    pub(crate) fn new(
        transport: Boxed<(PeerId, StreamMuxerBox)>,
        (own, relayed): (PeerId, libp2p::relay::client::Behaviour),
        tasks: Tasks,
        gate: Arc<Gate>,
        inbound: mpsc::Sender<Inbound>,
    ) -> Self {
        let routing = gate.routing.clone();
        // Only a backstop: the greeting turns players away sooner, and says why.
        let limits = ConnectionLimits::default()
            .with_max_established_incoming(Some(gate.connections.saturating_mul(2).saturating_add(HANDSHAKES)))
            .with_max_established_per_peer(Some(CONNECTIONS_PER_NODE))
            .with_max_pending_incoming(Some(HANDSHAKES));
        let mut kademlia = routing::kademlia(own);
        if !gate.routes {
            kademlia.set_mode(Some(kad::Mode::Client));
        }
        let behaviour = Behaviour {
            limits: connection_limits::Behaviour::new(limits),
            streams: Streams::default(),
            kademlia,
            relay: gate.admits_strangers.then(|| relay::server(own, &routing)).into(),
            relayed,
            punching: (gate.beyond_loopback).then(|| dcutr::Behaviour::new(own)).into(),
        };
        let config = swarm::Config::with_executor(tasks)
            .with_idle_connection_timeout(IDLE)
            .with_dial_concurrency_factor(DIALS_AT_ONCE)
            .with_substream_upgrade_protocol_override(libp2p::core::upgrade::Version::V1Lazy);
        let swarm = Swarm::new(transport, behaviour, own, config);
        Self {
            swarm,
            gate,
            routing,
            inbound,
            connected: HashMap::new(),
            dials: HashMap::new(),
            reservations: Reservations::default(),
            relays: HashMap::new(),
            meets_hidden: false,
            lobby: Lobby::new(),
            lookups: HashMap::new(),
            readdress_at: None,
        }
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let (mut world, mut retries) = (self.gate.world.subscribe(), tokio::time::interval(RESERVE_AGAIN));
        retries.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(command) = commands.recv() => self.on_command(command),
                Ok(()) = world.changed() => self.expel_the_revoked(),
                Some(()) = OptionFuture::from(self.readdress_at.map(tokio::time::sleep_until)) => self.readdress(),
                Some(()) = OptionFuture::from(self.lobby.next_due().map(|due| tokio::time::sleep_until(due.into()))) => {
                    self.lobby.take_overdue(Instant::now()).into_iter().for_each(|stale| _ = self.swarm.close_connection(stale));
                }
                _ = retries.tick(), if self.reservations.any_lost() => {
                    self.reservations.take_lost().into_iter().for_each(|(member, address)| self.reserve(member, address));
                }
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Connect(node, addresses, reply) => self.connect(node, addresses, reply),
            Command::Dial(address, reply) => {
                self.dial(None, DialOpts::unknown_peer_id().address(address).build(), reply)
            }
            Command::Open(node, lane, reply) => {
                if let Some((peer, connection)) =
                    self.connected.get(&node).and_then(|node| Some((node.peer, node.connections.last()?.id)))
                {
                    self.swarm.behaviour_mut().streams.open(peer, connection, (lane, reply));
                }
            }
            Command::Disconnect(node) => self.disconnect(node),
            Command::Seat(node, depth) => self.seat(node, depth),
            Command::Remove(node) => self.remove(node),
            Command::Lookup(key, reply) => {
                _ = self.lookups.insert(self.swarm.behaviour_mut().kademlia.get_closest_peers(key), reply)
            }
            Command::Refresh => _ = self.swarm.behaviour_mut().kademlia.bootstrap(),
        }
    }

    fn connect(&mut self, node: NodeId, addresses: Vec<SocketAddr>, reply: oneshot::Sender<Result<Arc<Remote>>>) {
        if let Some(connected) = self.connected.get(&node) {
            return drop(reply.send(Ok(connected.remote.clone())));
        }
        if let Some(dial) = self.dials.values_mut().find(|dial| dial.node == Some(node)) {
            return dial.waiting.push(reply);
        }
        self.note_if_hidden(node);
        // In Kademlia's form, or the swarm would take its copy of an address for another, and dial both.
        let of =
            |peer| addresses.into_iter().flat_map(address::multiaddrs).flat_map(move |address| address.with_p2p(peer));
        match address::peer_id(node) {
            Ok(peer) => self.dial(
                Some(node),
                DialOpts::peer_id(peer)
                    .condition(PeerCondition::Always)
                    .addresses(of(peer).collect())
                    .extend_addresses_through_behaviour()
                    .build(),
                reply,
            ),
            Err(error) => _ = reply.send(Err(error)),
        }
    }

    fn dial(&mut self, node: Option<NodeId>, options: DialOpts, reply: oneshot::Sender<Result<Arc<Remote>>>) {
        let id = options.connection_id();
        match self.swarm.dial(options) {
            Ok(()) => _ = self.dials.insert(id, Dial { node, waiting: vec![reply] }),
            Err(error) => _ = reply.send(Err(explain(&error))),
        }
    }

    fn disconnect(&mut self, node: NodeId) {
        self.routing.connected.lock().remove(&node);
        for connection in self.connected.remove(&node).into_iter().flat_map(|node| node.connections) {
            self.swarm.close_connection(connection.id);
        }
    }

    fn seat(&mut self, id: NodeId, depth: u8) {
        let Some(node) = self.connected.get(&id).filter(|_| self.gate.routes) else { return };
        self.routing.insert(id, depth);
        // Kademlia lists a node only with an address. This one says no more than that a relay leads there.
        let by_relay = node.remote.contact.addresses.is_empty().then(|| libp2p::multiaddr::Protocol::P2pCircuit.into());
        for address in routing::literal_addresses(&node.remote.contact).flat_map(address::multiaddrs).chain(by_relay) {
            self.swarm.behaviour_mut().kademlia.add_address(&node.peer, address);
        }
    }

    fn remove(&mut self, node: NodeId) {
        self.routing.remove(node);
        if let Ok(peer) = address::peer_id(node) {
            self.swarm.behaviour_mut().kademlia.remove_peer(&peer);
        }
    }

    fn expel_the_revoked(&mut self) {
        let void = |(id, node): (&NodeId, &Connected)| {
            node.remote.certificate.as_ref().ok().and_then(|held| self.gate.check(*id, held).err()).map(|_| *id)
        };
        for node in self.connected.iter().filter_map(void).collect::<Vec<_>>() {
            self.remove(node);
            self.disconnect(node);
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.on_connected(peer_id, connection_id, &endpoint)
            }
            SwarmEvent::NewListenAddr { address, .. } | SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.on_address(&address)
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                self.reservations.remove(listener_id);
                self.offer_circuits();
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, .. } => {
                self.lobby.leave(&connection_id);
                let Some(id) = address::node_id(&peer_id) else { return };
                let Some(node) = self.connected.get_mut(&id) else { return };
                node.connections.retain(|connection| connection.id != connection_id);
                match node.route() {
                    Some(route) => _ = self.routing.connected.lock().insert(id, route),
                    None => self.disconnect(id),
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, peer_id, error } => {
                // Kademlia would keep a dead node, and every lookup would wait for it.
                if let Some(node) = peer_id.as_ref().and_then(address::node_id)
                    && !self.connected.contains_key(&node)
                    && self.gate.lag.forbearance() < HANDSHAKE
                {
                    self.remove(node);
                }
                self.gate.setbacks.notify_one();
                for reply in self.dials.remove(&connection_id).into_iter().flat_map(|dial| dial.waiting) {
                    let _ = reply.send(Err(explain(&error)));
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, over, (lane, stream)))) => {
                let Some(node) = address::node_id(&peer).and_then(|id| self.connected.get(&id)) else { return };
                let Some(connection) = node.connections.iter().find(|connection| connection.id == over) else { return };
                if let Ok(permit) = node.streams.clone().try_acquire_owned() {
                    let _ = self.inbound.try_send(Inbound {
                        remote: node.remote.clone(),
                        io: Box::new(Paced::new(stream, lane, node.way(connection), self.gate.clone())),
                        _permit: Some(permit),
                    });
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(kad::Event::OutboundQueryProgressed {
                id,
                step,
                result,
                ..
            })) => match result {
                kad::QueryResult::Bootstrap(
                    Ok(kad::BootstrapOk { peer, .. }) | Err(kad::BootstrapError::Timeout { peer, .. }),
                ) => routing::thin_bootstrap(&mut self.swarm.behaviour_mut().kademlia, id, &step, peer),
                _ if step.last => _ = self.lookups.remove(&id).map(|reply| reply.send(())),
                _ => {}
            },
            _ => {}
        }
    }

    fn on_connected(&mut self, peer: PeerId, connection: ConnectionId, side: &ConnectedPoint) {
        let Some(remote) = address::node_id(&peer).and_then(|id| self.gate.claim(id)) else {
            self.swarm.close_connection(connection);
            return;
        };
        let (id, source) = (remote.contact.id, address::source(side.get_remote_address()));
        let role = remote.certificate.as_ref().ok().map(|certificate| certificate.role);
        // A dial by TCP that QUIC has overtaken would take its place.
        let is_forsaken = |dial: &Dial| dial.node.is_none() && dial.waiting.iter().all(oneshot::Sender::is_closed);
        let is_spare = self.dials.get(&connection).is_some_and(is_forsaken)
            && !remote.takes_us_for_a_stranger
            && self.connected.get(&id).is_some_and(|node| {
                node.remote.incarnation == remote.incarnation && node.route().is_some_and(|route| !route.relayed)
            });
        if is_spare || (self.gate.veil.is_drawn() && !side.is_relayed() && role.is_some_and(Role::plays)) {
            self.dials.remove(&connection);
            self.swarm.close_connection(connection);
            return;
        }
        if role.is_none() {
            self.lobby
                .enter(connection, source, Instant::now())
                .into_iter()
                .for_each(|ousted| _ = self.swarm.close_connection(ousted));
        }
        let reach = match address::socket_addr(side.get_remote_address()) {
            _ if self.gate.uplink.is_tenant(id) => Reach::Tenant,
            far if side.is_relayed() || far.is_some_and(|far| !far.ip().is_loopback()) => Reach::Network,
            _ => Reach::Loopback,
        };
        let node = self.connected.entry(id).or_insert_with(|| Connected::new(peer, remote.clone()));
        let made = Connection { id: connection, relayed: side.is_relayed(), reach, source, made: Instant::now() };
        node.add(made, remote.clone()).into_iter().for_each(|dead| _ = self.swarm.close_connection(dead));
        self.routing.connected.lock().extend(node.route().map(|route| (id, route)));
        if remote.takes_us_for_a_stranger && self.gate.certificate.lock().is_some() {
            // A dial from before enrolment has finished after it, and the member goes by its greeting.
            self.dials.remove(&connection);
            return self.disconnect(id);
        }
        self.routing.note(&remote.contact, true);
        self.note_if_hidden(id);
        if role == Some(Role::Directory) && !self.gate.admits_strangers {
            self.on_member(peer, &remote, side);
        }
        if remote.holder {
            self.seat(id, remote.depth);
        } else {
            self.remove(id);
        }
        for (_, dial) in self.dials.extract_if(|own, dial| *own == connection || dial.node == Some(id)) {
            dial.waiting.into_iter().for_each(|reply| _ = reply.send(Ok(remote.clone())));
        }
    }
}

/// A dial's error in plain words. libp2p's layers hide a refused greeting behind their own types.
fn explain(error: &DialError) -> Error {
    let DialError::Transport(attempts) = error else {
        return Error::Unavailable(format!("cannot connect: {}", with_causes(error)));
    };
    let mut reason = "its address is not one that this node may dial".to_string();
    for (_, attempt) in attempts {
        let TransportError::Other(error) = attempt else { continue };
        let text = with_causes(error);
        if let Some((_, refusal)) = error.to_string().split_once(crate::hello::REFUSED) {
            return Error::Unauthenticated(refusal.into());
        }
        if let Some((_, why)) = error.to_string().split_once(crate::hello::BUSY) {
            return Error::Unavailable(format!("cannot connect: {why}"));
        }
        reason = match text.to_lowercase() {
            said if said.contains("refused") => "nothing listens there".into(),
            said if said.contains("timeout") || said.contains("timed out") => "no answer".into(),
            _ => format!("no answer ({text})"),
        };
    }
    Error::Unavailable(format!("cannot connect: {reason}"))
}
