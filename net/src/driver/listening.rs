//! Where the swarm can be reached: on its own port, and at the directory's relays.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use amphora_proto::{Error, Result};
use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

use super::Driver;
use crate::hello::Remote;
use crate::relay::{self, Reservations};
use crate::{address, port};

/// How long the addresses of a listener on every interface take to come in.
const INTERFACES: Duration = Duration::from_millis(200);

impl Driver {
    /// Listens for QUIC and TCP on one port. Returns the socket, and the addresses that reach it.
    pub(crate) async fn listen(&mut self, wanted: SocketAddr) -> Result<(SocketAddr, Vec<SocketAddr>)> {
        // Between picking a free port and listening on it, another program may take it.
        let mut attempts = if wanted.port() == 0 { 16 } else { 1 };
        // A member's port is in invites, so it cannot move to another.
        let lasting = wanted.port() == 0 && self.gate.admits_strangers;
        let socket = loop {
            attempts -= 1;
            match self.listen_once(if lasting { SocketAddr::new(wanted.ip(), port::lasting()) } else { wanted }) {
                Ok(socket) => break socket,
                Err(error) if attempts == 0 => return Err(Error::Local(format!("cannot listen on {wanted}: {error}"))),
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
        let mut found: Vec<_> =
            self.swarm.listeners().filter_map(address::socket_addr).filter(|found| !found.ip().is_loopback()).collect();
        found.sort();
        found.dedup();
        if found.is_empty() {
            found.push((std::net::Ipv4Addr::LOCALHOST, socket.port()).into());
        }
        Ok((socket, found))
    }

    /// Takes the next port of this process's in-memory network.
    pub(crate) fn listen_in_memory(&mut self) -> Result<(SocketAddr, Vec<SocketAddr>)> {
        static NEXT_PORT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(1024);
        let socket = SocketAddr::from((std::net::Ipv4Addr::LOCALHOST, NEXT_PORT.fetch_add(1, Ordering::Relaxed)));
        self.swarm
            .listen_on(Protocol::Memory(socket.port().into()).into())
            .map_err(|error| Error::Local(format!("cannot listen in memory: {error}")))?;
        Ok((socket, vec![socket]))
    }

    fn listen_once(&mut self, wanted: SocketAddr) -> std::io::Result<SocketAddr> {
        let socket = port::free(wanted)?;
        let [quic, tcp] = address::multiaddrs(socket);
        let quic = self.swarm.listen_on(quic).map_err(std::io::Error::other)?;
        self.swarm
            .listen_on(tcp)
            .inspect_err(|_| _ = self.swarm.remove_listener(quic))
            .map_err(std::io::Error::other)?;
        Ok(socket)
    }

    /// Learns from a member of the directory how this node is seen, and reserves a place at its relay.
    pub(super) fn on_member(&mut self, member: PeerId, remote: &Remote, side: &ConnectedPoint) {
        if let Some(seen) = remote.observed {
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
        if let Some(address) = Reservations::address(member, side.get_remote_address()).filter(|_| side.is_dialer()) {
            self.reserve(member, address);
        }
    }

    pub(super) fn reserve(&mut self, member: PeerId, address: Multiaddr) {
        if self.swarm.is_connected(&member)
            && !self.reservations.holds(member)
            && self.gate.certificate.lock().is_some()
            && let Ok(listener) = self.swarm.listen_on(address.clone())
        {
            self.reservations.insert(member, listener, address);
            self.swarm.behaviour_mut().streams.circuits = self.reservations.circuits();
        }
    }
}
