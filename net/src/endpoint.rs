use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use amphora_proto::{Certificate, Contact, Error, Group, Keypair, NodeId, Result, Role, World, wire};
use futures::FutureExt;
use futures::future::select_ok;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::DropGuard;
use tonic::service::Routes;

use crate::channel::Pool;
use crate::conditioner::Meter;
use crate::driver::{Command, Driver};
use crate::greeting::Remote;
use crate::hello::Gate;
use crate::paced::Paced;
use crate::routing::{self, Routing};
use crate::server::{self, Inbound};
use crate::{
    Channel, Clock, Conditioner, Lag, Lane, Latest, Neighbour, Tasks, Traffic, Uplink, WallClock, address, port,
    transport,
};

/// How long a member's address is dialled by QUIC alone. A join dials twice, and must not wait out two handshakes where UDP is blocked.
const QUIC_ALONE: Duration = Duration::from_millis(600);

const COMMANDS: usize = 1024;
const INBOUND: usize = 1024;
/// The longest wait for a channel: a connection, and a stream on it.
const OPENING: Duration = Duration::from_secs(4);

/// What an endpoint needs to start.
pub struct EndpointConfig {
    /// The node's key.
    pub key: Keypair,
    /// The public half of the world's key.
    pub world: NodeId,
    /// Where to listen. On loopback, only loopback is dialled too. `[::]` is every interface, for IPv4 as well.
    pub listen: SocketAddr,
    /// Whether to wait for that port if a stopped endpoint still has it.
    pub insists: bool,
    /// Where others should dial, if not where it listens. Port 0 stands for the port that it listens on.
    pub advertise: Vec<String>,
    /// A directory admits nodes with no certificate.
    pub directory: bool,
    /// Whether it takes part in Kademlia.
    pub routes: bool,
    /// Whether it takes seats in the overlay from the start.
    pub holder: bool,
    /// The nodes that it is connected to at once, past which it turns players away.
    pub connections: u32,
    /// Makes its links worse.
    pub conditioner: Option<Conditioner>,
    /// The machine's wall clock.
    pub wall_clock: WallClock,
}

/// A node's one port, identity and set of connections. Cheap to clone.
#[derive(Clone)]
pub struct Endpoint(Arc<Shared>);

struct Shared {
    key: Keypair,
    gate: Arc<Gate>,
    routing: Arc<Routing>,
    meter: Arc<Meter>,
    socket: SocketAddr,
    in_memory: bool,
    tasks: Tasks,
    pool: Pool,
    commands: mpsc::Sender<Command>,
    inbound: mpsc::Sender<Inbound>,
    unserved: Mutex<Option<mpsc::Receiver<Inbound>>>,
}

fn stopped() -> Error {
    Error::Unavailable("this node has stopped".into())
}

fn closed() -> Error {
    Error::Unavailable("the connection closed".into())
}

impl Endpoint {
    /// Starts listening. The endpoint lives as long as `tasks`.
    pub async fn bind(config: EndpointConfig, tasks: Tasks) -> Result<Self> {
        Self::bind_behind(Uplink::default(), config, tasks).await
    }

    /// The same, behind an uplink that the caller controls, and that other endpoints may share.
    pub async fn bind_behind(uplink: Uplink, config: EndpointConfig, tasks: Tasks) -> Result<Self> {
        let id = config.key.id();
        let (host, routing) = (uplink.lodge(id), Arc::new(Routing::new(id)));
        config.conditioner.iter().for_each(|conditioner| conditioner.lodge(&id.to_string(), &host.to_string()));
        let key = libp2p::identity::Keypair::ed25519_from_bytes(config.key.secret())
            .map_err(|error| Error::Local(error.to_string()))?;
        let gate = Arc::new(Gate {
            id,
            world_key: config.world,
            incarnation: rand::random(),
            admits_strangers: config.directory,
            routes: config.routes,
            connections: config.connections,
            clock: Clock::new(config.wall_clock),
            lag: Lag::default(),
            uplink,
            conditioner: config.conditioner.clone(),
            routing: routing.clone(),
            holder: AtomicBool::new(false),
            depth: 0.into(),
            beyond_loopback: !config.directory && !config.listen.ip().is_loopback(),
            sheltered: AtomicBool::new(false),
            tcp_only: AtomicBool::new(false),
            advertises: !config.advertise.is_empty(),
            veil: Default::default(),
            full_warning: std::sync::Once::new(),
            addresses: Mutex::default(),
            moves: Default::default(),
            setbacks: Default::default(),
            certificate: Mutex::default(),
            world: watch::Sender::default(),
            greeted: Mutex::default(),
        });
        let in_memory = config.conditioner.as_ref().is_some_and(Conditioner::is_in_memory);
        let meter =
            config.conditioner.as_ref().map(|conditioner| conditioner.meter(&id.to_string())).unwrap_or_default();
        let (circuits, relayed) = libp2p::relay::client::new(key.public().to_peer_id());
        let transport =
            transport::build(&key, circuits, gate.clone(), meter.clone(), config.listen.ip().is_loopback())?;
        let ((commands, commanded), (inbound, unserved)) = (mpsc::channel(COMMANDS), mpsc::channel(INBOUND));
        let mut driver =
            Driver::new(transport, (key.public().to_peer_id(), relayed), tasks.clone(), gate.clone(), inbound.clone());
        if config.insists && !in_memory {
            port::reclaim(config.listen).await;
        }
        let (socket, found) = if in_memory {
            driver.listen_in_memory(config.listen.port())?
        } else {
            driver.listen(config.listen, &config.advertise).await?
        };
        let with_port = |address: &String| {
            address.strip_suffix(":0").map_or(address.clone(), |host| format!("{host}:{}", socket.port()))
        };
        *gate.addresses.lock() = if config.advertise.is_empty() {
            found.iter().map(ToString::to_string).collect()
        } else {
            config.advertise.iter().map(with_port).collect()
        };
        let lease = (!in_memory).then(|| port::Lease(socket.port()));
        tasks.spawn(driver.run(commanded).map(|()| drop(lease)));
        if config.holder {
            gate.holder.store(true, Ordering::Relaxed);
            routing.insert(id, 0);
        }
        let unserved = Mutex::new(Some(unserved));
        let endpoint = Self(Arc::new(Shared {
            key: config.key,
            gate,
            routing,
            meter,
            socket,
            in_memory,
            tasks,
            pool: Pool::default(),
            commands,
            inbound,
            unserved,
        }));
        let sweeper = endpoint.clone();
        endpoint.tasks().spawn(async move { sweeper.0.pool.close_the_idle().await });
        Ok(endpoint)
    }

    /// Starts answering calls. Those that came earlier have waited.
    pub fn serve(&self, routes: Routes) {
        let routes = routes.prepare();
        self.serve_by_role(move |_| routes.clone());
    }

    /// The same, with routes that depend on the caller's role; none for a stranger.
    pub fn serve_by_role(&self, routes: impl Fn(Option<Role>) -> Routes + Send + 'static) {
        if let Some(inbound) = self.0.unserved.lock().take() {
            self.tasks().spawn(server::accept(inbound, routes, self.0.gate.clone(), self.tasks().clone()));
        }
    }

    /// Ends every task, and waits for the port. In the rare case that QUIC keeps it for longer, the next [`Endpoint::bind`] waits.
    pub async fn close(&self) {
        self.tasks().end().await;
        if !self.0.in_memory {
            port::release(self.0.socket).await;
        }
    }

    /// This node.
    pub fn id(&self) -> NodeId {
        self.0.gate.id
    }

    /// The public half of the world's key.
    pub fn world_key(&self) -> NodeId {
        self.0.gate.world_key
    }

    /// Where it listens.
    pub fn socket(&self) -> SocketAddr {
        self.0.socket
    }

    /// The node's tasks.
    pub fn tasks(&self) -> &Tasks {
        &self.0.tasks
    }

    /// World time.
    pub fn clock(&self) -> &Clock {
        &self.0.gate.clock
    }

    /// Whether others cannot dial this node directly.
    pub fn is_sheltered(&self) -> bool {
        self.0.gate.sheltered.load(Ordering::Relaxed) || self.is_hidden()
    }

    /// Whether its machine has denied it UDP.
    pub fn is_tcp_only(&self) -> bool {
        self.0.gate.tcp_only.load(Ordering::Relaxed)
    }

    /// From now on it gives no address, and talks only to and through members and keepers.
    pub(crate) fn hide(&self) {
        self.0.gate.veil.draw();
    }

    /// Whether it hides its address from other players.
    pub fn is_hidden(&self) -> bool {
        self.0.gate.veil.is_drawn()
    }

    /// This node's consent to be appointed by a group's super-peer.
    pub fn candidacy(&self, group: &Group) -> wire::Candidacy {
        wire::Candidacy::sign(&self.0.key, self.world_key(), group, &self.0.gate.told_addresses())
    }

    /// Signs an NDN packet, given from its second byte on.
    pub fn sign_packet(&self, rest: &[u8]) -> bytes::Bytes {
        self.0.key.sign(amphora_proto::Purpose::Packet, rest)
    }

    /// Signs an offer with this node's key.
    pub fn sign_offer(&self, terms: wire::OfferTerms) -> Result<amphora_proto::SignedOffer> {
        amphora_proto::SignedOffer::sign(self.world_key(), &self.0.key, terms)
    }

    /// Whether it keeps a place at each directory member's relay, as any node beyond loopback does.
    pub(crate) fn uses_relay(&self) -> bool {
        self.0.gate.uses_relay()
    }

    /// The connected nodes that it reaches only through a relay.
    pub fn relayed(&self) -> usize {
        self.0.routing.connected.lock().values().filter(|route| route.relayed).count()
    }

    /// How short of CPU this node is.
    pub fn lag(&self) -> &Lag {
        &self.0.gate.lag
    }

    /// What it may send, and what it has.
    pub fn uplink(&self) -> &Uplink {
        &self.0.gate.uplink
    }

    /// The bytes that the way to a node is known to carry in `time`.
    pub fn carries(&self, node: NodeId, time: Duration) -> usize {
        let way = self.0.routing.connected.lock().get(&node).map(|route| route.way);
        self.uplink().carries(way.map_or(Some(0), |way| self.0.gate.path(way)), time)
    }

    /// Returns when a connection has failed or been given up, or this node's addresses have changed.
    pub(crate) async fn setback(&self) {
        self.0.gate.setbacks.notified().await;
    }

    /// Bytes so far.
    pub fn traffic(&self) -> Traffic {
        self.0.meter.read()
    }

    /// Sets the certificate that new connections are shown.
    pub fn set_certificate(&self, certificate: Arc<Certificate>) {
        *self.0.gate.certificate.lock() = Some(certificate);
    }

    /// Sets the bans to go by, and drops the connections that they void.
    pub fn set_world(&self, world: Arc<World>) {
        self.0.gate.world.send_replace(Some(world));
    }

    /// Takes this node's seats in the overlay, or gives them up. Only new connections hear of that by themselves.
    pub fn set_holder(&self, holder: bool) {
        self.0.gate.holder.store(holder, Ordering::Relaxed);
        if holder { self.0.routing.insert(self.id(), self.depth()) } else { self.0.routing.remove(self.id()) }
    }

    /// Sets this node's [depth](Neighbour::depth). Only new connections hear of that by themselves.
    pub fn set_depth(&self, depth: u8) {
        self.0.gate.depth.store(depth, Ordering::Relaxed);
        self.set_holder(self.is_holder());
    }

    /// This node's [depth](Neighbour::depth).
    pub fn depth(&self) -> u8 {
        self.0.gate.depth.load(Ordering::Relaxed)
    }

    /// Whether this node takes seats in the overlay.
    pub fn is_holder(&self) -> bool {
        self.0.gate.holder.load(Ordering::Relaxed)
    }

    /// The holders that this node has met and not given up on, itself included, in order of key.
    pub fn neighbours(&self) -> watch::Receiver<Arc<Vec<Neighbour>>> {
        self.0.routing.table.subscribe()
    }

    /// Where to dial a node, this one included.
    pub fn contact(&self, node: NodeId) -> Contact {
        if node == self.id() {
            Contact { id: node, addresses: self.0.gate.told_addresses() }
        } else {
            self.0.routing.contact(node)
        }
    }

    /// Notes where someone said that a node is.
    pub fn learn(&self, contact: &Contact) {
        self.0.routing.note(contact, false);
    }

    /// The nodes that are connected now.
    pub fn connected(&self) -> Vec<NodeId> {
        self.0.routing.connected.lock().keys().copied().collect()
    }

    /// Whether a node is connected now.
    pub fn is_connected(&self, node: NodeId) -> bool {
        self.route(node).is_some()
    }

    /// Changes when a connected node restarts, or a hole to it has been punched. A channel from before should then be replaced.
    pub fn route(&self, node: NodeId) -> Option<u64> {
        self.0.routing.connected.lock().get(&node).map(|route| route.way.id)
    }

    /// The player that a connected node acts as.
    pub fn player_of(&self, node: NodeId) -> Option<String> {
        Some(self.0.routing.connected.lock().get(&node)?.remote.certificate.as_ref().ok()?.player.clone())
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.0.commands.send(command(reply)).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| closed())
    }

    /// Connects to a node, which enters the routing table if it is a holder.
    pub async fn connect(&self, node: NodeId) -> Result<()> {
        if self.is_connected(node) {
            return Ok(());
        }
        let mut sockets = Vec::new();
        for address in self.addresses_of(node) {
            sockets.extend(address::resolve(&address).await.unwrap_or_default());
        }
        if self.is_hidden() {
            self.0.gate.veil.trust(&sockets);
        }
        self.ask(|reply| Command::Connect(node, sockets, reply)).await?.map(drop)
    }

    /// Where to dial a node directly. A hidden node goes by the signed map alone, and only for members and keepers.
    fn addresses_of(&self, node: NodeId) -> Vec<String> {
        if !self.is_hidden() {
            return self.contact(node).addresses;
        }
        let world = self.0.gate.world.latest();
        let mut listed = world.iter().flat_map(|world| world.members.iter().chain(&world.keepers));
        listed.find(|contact| contact.id == node).map(|contact| contact.addresses.clone()).unwrap_or_default()
    }

    /// Connects to whoever is at `host:port`, which is taken to be a member's, and returns its certificate.
    pub async fn dial(&self, address: &str) -> Result<Arc<Certificate>> {
        let sockets = address::resolve(address).await?;
        self.0.gate.veil.trust(&sockets);
        let targets: Vec<_> = sockets.into_iter().map(address::multiaddrs).collect();
        if targets.is_empty() {
            return Err(Error::Unavailable(format!("{address:?} has no address")));
        }
        // libp2p dials an unknown node at one address only: so all by QUIC, and all by TCP if that fails or is silent.
        let by = |transport: usize| {
            let dial = |target: &[libp2p::Multiaddr; 2]| {
                let target = target[transport].clone();
                async move { self.ask(|reply| Command::Dial(target, reply)).await? }.boxed()
            };
            select_ok(targets.iter().map(dial)).map(|reached| reached.map(|(remote, _)| remote)).boxed()
        };
        let mut quic = by(0);
        let remote = match tokio::time::timeout(self.lag().stretch(QUIC_ALONE), &mut quic).await {
            Ok(Ok(remote)) => remote,
            Ok(Err(error @ Error::Unauthenticated(_))) => return Err(error),
            Ok(Err(_)) => by(1).await?,
            Err(_) => select_ok([quic, by(1)]).await?.0,
        };
        remote.certificate.clone()
    }

    /// A gRPC channel to a node, this one included.
    pub async fn channel(&self, node: NodeId, lane: Lane) -> Result<Channel> {
        // A channel to this node has told it its own addresses.
        let route =
            || if node == self.id() { Some(self.0.gate.moves.load(Ordering::Relaxed)) } else { self.route(node) };
        // Opening is rare, and its state would otherwise be part of every caller's.
        let open = async { Box::pin(self.open(node, lane, self.tasks())).await };
        self.in_time(self.0.pool.get(node, lane, route, open)).await
    }

    /// A channel that nobody else uses. Dropping the guard ends it at once, with all that it has yet to send.
    pub async fn own_channel(&self, node: NodeId, lane: Lane) -> Result<(Channel, DropGuard)> {
        let tasks = self.tasks().child();
        let guard = tasks.guard();
        Ok((self.in_time(Box::pin(self.open(node, lane, &tasks))).await?, guard))
    }

    async fn in_time(&self, opening: impl Future<Output = Result<Channel>>) -> Result<Channel> {
        tokio::time::timeout(self.lag().stretch(OPENING), opening)
            .await
            .map_err(|_| Error::Unavailable("cannot connect: no answer".into()))?
    }

    async fn open(&self, node: NodeId, lane: Lane, tasks: &Tasks) -> Result<Channel> {
        if node != self.id() {
            self.connect(node).await?;
            let way = self.0.routing.connected.lock().get(&node).map(|route| route.way).ok_or_else(closed)?;
            let stream = self.ask(|reply| Command::Open(node, lane, reply)).await?;
            return Channel::in_lane(Paced::new(stream, lane, way, self.0.gate.clone()), tasks).await;
        }
        let (near, far) = tokio::io::duplex(64 << 10);
        let certificate = self.0.gate.certificate.lock().clone().ok_or_else(stopped);
        let remote = Arc::new(Remote {
            contact: self.contact(node),
            certificate,
            incarnation: self.0.gate.incarnation,
            holder: false,
            depth: 0,
            observed: None,
            takes_us_for_a_stranger: false,
            afresh: false,
            full: 0,
            load: 0.into(),
        });
        self.0.inbound.send(Inbound { remote, io: Box::new(far), _permit: None }).await.map_err(|_| stopped())?;
        Channel::over(near, tasks).await
    }

    /// Closes the connections to a node, so that the next call makes a fresh one.
    pub async fn disconnect(&self, node: NodeId) {
        self.0.pool.discard(node);
        self.0.gate.setbacks.notify_one();
        let _ = self.0.commands.send(Command::Disconnect(node)).await;
    }

    /// Closes every connection, as when all are dead or must show a new certificate.
    pub async fn disconnect_all(&self) {
        for node in self.connected().into_iter().chain([self.id()]) {
            self.disconnect(node).await;
        }
    }

    /// Puts a connected node in the routing table, as when it has become a holder since it connected.
    pub fn seat(&self, node: NodeId, depth: u8) {
        let _ = self.0.commands.try_send(Command::Seat(node, depth));
    }

    /// Puts a keeper in the routing table on the directory's word, with no connection.
    pub fn presume(&self, keeper: NodeId) {
        self.0.routing.insert(keeper, 0);
    }

    /// Takes a node out of the routing table until it next connects as a holder.
    pub fn unseat(&self, node: NodeId) {
        if node != self.id() {
            self.0.routing.remove(node);
            let _ = self.0.commands.try_send(Command::Remove(node));
        }
    }

    /// Meets the nodes closest to a slot, or to this node, by a Kademlia lookup.
    pub async fn lookup(&self, slot: Option<u16>) -> Result<()> {
        let key = match slot {
            Some(slot) => self.tasks().blocking(move || routing::preimage(slot)).await?,
            None => address::peer_id_bytes(self.id()),
        };
        self.ask(|reply| Command::Lookup(key, reply)).await
    }

    /// Starts to meet some nodes at every distance.
    pub fn refresh(&self) {
        let _ = self.0.commands.try_send(Command::Refresh);
    }
}
