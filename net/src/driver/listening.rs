//! Where the swarm can be reached: on its own port, and at the directory's relays.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering;
use std::time::Duration;

use amphora_proto::{Error, NodeId, Result};
use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

use super::Driver;
use crate::causes::with_causes;
use crate::greeting::Remote;
use crate::relay::{self, Reservations};
use crate::{address, port};

/// How long the addresses of a listener on every interface take to come in.
const INTERFACES: Duration = Duration::from_millis(200);
/// A change of network brings several changes of address within this.
const SETTLING: Duration = Duration::from_millis(500);
/// Of each family, since others keep only eight addresses of a node.
const ADDRESSES: usize = 4;

/// The addresses that a listener takes. `[::]` is every interface of both families, and loopback is of both if the other is advertised.
fn families(wanted: IpAddr, advertised: &[String]) -> Vec<IpAddr> {
    if wanted == Ipv6Addr::UNSPECIFIED {
        let has_ipv6 = std::net::TcpListener::bind((wanted, 0)).is_ok();
        return [Ipv4Addr::UNSPECIFIED.into()].into_iter().chain(has_ipv6.then_some(wanted)).collect();
    }
    let mut advertised = advertised.iter().filter_map(|address| address.parse().ok()).map(|at: SocketAddr| at.ip());
    let twin = advertised.find(|ip| ip.is_loopback() && wanted.is_loopback() && ip.is_ipv6() != wanted.is_ipv6());
    [wanted].into_iter().chain(twin).collect()
}

/// Homes mostly use 192.168. The other private ranges are more often those of VPNs, containers and idle adapters.
fn unlikeliness(ip: IpAddr) -> u8 {
    match ip {
        IpAddr::V4(ip) if ip.is_link_local() => 3,
        IpAddr::V4(ip) if ip.is_private() && ip.octets()[0] == 172 => 2,
        IpAddr::V4(ip) if ip.octets()[0] == 10 => 1,
        _ => 0,
    }
}

impl Driver {
    /// Listens for QUIC and TCP on one port. Returns the socket, and the addresses that reach it.
    pub(crate) async fn listen(
        &mut self,
        wanted: SocketAddr,
        advertised: &[String],
    ) -> Result<(SocketAddr, Vec<SocketAddr>)> {
        let ips = families(wanted.ip(), advertised);
        // Between picking a free port and listening on it, another program may take it.
        let mut attempts = if wanted.port() == 0 { 16 } else { 1 };
        // A member's port is in invites, so it cannot move to another.
        let lasting = wanted.port() == 0 && self.gate.admits_strangers;
        let socket = loop {
            attempts -= 1;
            match self.listen_once(&ips, if lasting { port::lasting() } else { wanted.port() }, attempts > 0) {
                Ok(port) => break SocketAddr::new(wanted.ip(), port),
                Err(error) if attempts == 0 => {
                    return Err(Error::Local(format!("cannot listen on {wanted}: {}", with_causes(&error))));
                }
                Err(_) => {}
            }
        };
        if self.gate.admits_strangers {
            // A reservation must name an address of the relay's. Nodes ignore it, and use the one that they dialled.
            address::multiaddrs(socket).into_iter().for_each(|address| self.swarm.add_external_address(address));
        }
        if !socket.ip().is_unspecified() {
            return Ok((socket, vec![socket]));
        }
        let _ = tokio::time::timeout(INTERFACES, async {
            loop {
                self.swarm.select_next_some().await;
            }
        })
        .await;
        Ok((socket, self.own_addresses()))
    }

    /// Where this node listens, as others may dial it. Loopback stands in while the machine has no network.
    fn own_addresses(&self) -> Vec<SocketAddr> {
        let direct = self.swarm.listeners().filter(|address| !relay::is_relayed(address));
        let mut all: Vec<_> = direct.filter_map(address::socket_addr).collect();
        all.sort_by_key(|at| (unlikeliness(at.ip()), *at));
        all.dedup();
        // A link-local address means nothing without its interface.
        let dialable = |at: &&SocketAddr| match at.ip() {
            IpAddr::V4(ip) => !ip.is_loopback(),
            IpAddr::V6(ip) => !ip.is_loopback() && !ip.is_unicast_link_local(),
        };
        let family = |ipv6| all.iter().filter(dialable).filter(move |at| at.is_ipv6() == ipv6).take(ADDRESSES);
        let found: Vec<_> = family(false).chain(family(true)).copied().collect();
        if found.is_empty() { all.iter().copied().filter(|at| at.ip().is_loopback()).take(1).collect() } else { found }
    }

    /// Notes that the machine has gained or lost an address. A member's are in invites, and cannot follow.
    pub(super) fn on_address(&mut self, address: &Multiaddr) {
        if self.gate.beyond_loopback && !self.gate.advertises && !relay::is_relayed(address) {
            self.readdress_at = Some(tokio::time::Instant::now() + SETTLING);
        }
    }

    /// Advertises the addresses that the machine has now. Others learn them from a greeting, and QUIC
    /// cannot move a connection to another address, so when one has gone, every connection is made again.
    pub(super) fn readdress(&mut self) {
        self.readdress_at = None;
        let addresses: Vec<_> = self.own_addresses().iter().map(ToString::to_string).collect();
        let former = std::mem::replace(&mut *self.gate.addresses.lock(), addresses.clone());
        if former == addresses {
            return;
        }
        tracing::info!("this node's addresses are now {}", addresses.join(", "));
        if former.iter().any(|address| !addresses.contains(address)) {
            self.connected.keys().copied().collect::<Vec<_>>().into_iter().for_each(|node| self.disconnect(node));
        }
        self.gate.moves.fetch_add(1, Ordering::Relaxed);
        self.gate.setbacks.notify_one();
    }

    /// Takes a port of this process's in-memory network, or with 0 the next one.
    pub(crate) fn listen_in_memory(&mut self, port: u16) -> Result<(SocketAddr, Vec<SocketAddr>)> {
        static NEXT_PORT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(1024);
        let port = if port == 0 { NEXT_PORT.fetch_add(1, Ordering::Relaxed) } else { port };
        let socket = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        self.swarm
            .listen_on(Protocol::Memory(socket.port().into()).into())
            .map_err(|error| Error::Local(format!("cannot listen in memory: {}", with_causes(&error))))?;
        Ok((socket, vec![socket]))
    }

    /// Listens on one port at all of `ips`, or at none. Unless it `needs_udp`, it makes do with TCP on a machine that allows no more.
    fn listen_once(&mut self, ips: &[IpAddr], port: u16, needs_udp: bool) -> io::Result<u16> {
        let port = ips.iter().try_fold(port, |port, ip| port::free((*ip, port).into()).map(|free| free.port()))?;
        let (quic, tcp) = ips.iter().map(|ip| address::multiaddrs((*ip, port).into()).into()).unzip();
        let listeners = self.listen_at(tcp)?;
        match self.listen_at(quic) {
            Ok(_) => {}
            Err(error) if needs_udp || ips.iter().any(|ip| port::is_taken_for_udp((*ip, port).into())) => {
                self.stop_listening(listeners);
                return Err(error);
            }
            Err(error) => {
                tracing::warn!(
                    "this node cannot use UDP ({}), so it goes on with TCP, which is slower to connect and cannot punch through NAT",
                    with_causes(&error)
                );
                self.gate.tcp_only.store(true, Ordering::Relaxed);
            }
        }
        Ok(port)
    }

    fn listen_at(&mut self, addresses: Vec<Multiaddr>) -> io::Result<Vec<ListenerId>> {
        let mut listeners = Vec::new();
        for address in addresses {
            match self.swarm.listen_on(address) {
                Ok(listener) => listeners.push(listener),
                Err(error) => {
                    self.stop_listening(listeners);
                    return Err(io::Error::other(error));
                }
            }
        }
        Ok(listeners)
    }

    fn stop_listening(&mut self, listeners: Vec<ListenerId>) {
        listeners.into_iter().for_each(|listener| _ = self.swarm.remove_listener(listener));
    }

    /// Learns from a member of the directory how this node is seen, and reserves a place at its relay.
    pub(super) fn on_member(&mut self, member: PeerId, remote: &Remote, side: &ConnectedPoint) {
        let relay = Reservations::address(member, side.get_remote_address()).filter(|_| side.is_dialer());
        self.relays.extend(relay.clone().map(|address| (member, address)));
        if !self.gate.uses_relay() {
            return self.offer_circuits();
        }
        if self.gate.veil.is_drawn() {
            // It would only keep circuits open, for a punch that never comes.
            self.swarm.behaviour_mut().punching = None.into();
        }
        // Until it has enrolled, it does not know whether its world hides addresses.
        if let Some(seen) = remote.observed.filter(|_| !self.gate.veil.is_drawn() && !remote.takes_us_for_a_stranger) {
            let own = self
                .swarm
                .listeners()
                .filter(|address| !relay::is_relayed(address))
                .filter_map(address::socket_addr)
                .any(|own| own.ip() == seen.ip());
            self.gate.sheltered.store(!own && !self.gate.advertises, Ordering::Relaxed);
            // Only QUIC dials from the port that it listens on, which a punch needs.
            if side.get_remote_address().iter().any(|part| part == Protocol::QuicV1) {
                let [quic, _] = address::multiaddrs(seen);
                self.swarm.behaviour_mut().streams.observe(quic);
            }
        }
        relay.into_iter().for_each(|address| self.reserve(member, address));
    }

    pub(super) fn note_if_hidden(&mut self, node: NodeId) {
        if !self.meets_hidden && self.routing.is_hidden(node) {
            self.meets_hidden = true;
            self.offer_circuits();
        }
    }

    /// Sets the relays through which any dial also goes.
    pub(super) fn offer_circuits(&mut self) {
        self.swarm.behaviour_mut().streams.circuits = match self.gate.uses_relay() {
            true => self.reservations.circuits(),
            false => self.relays.values().filter(|_| self.meets_hidden).cloned().collect(),
        };
    }

    pub(super) fn reserve(&mut self, member: PeerId, address: Multiaddr) {
        if self.swarm.is_connected(&member)
            && !self.reservations.holds(member)
            && self.gate.certificate.lock().is_some()
            && let Ok(listener) = self.swarm.listen_on(address.clone())
        {
            self.reservations.insert(member, listener, address);
            self.offer_circuits();
        }
    }
}
