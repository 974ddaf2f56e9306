//! Reaching nodes behind NAT: through the directory's relay at first, then by a punched hole.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, relay};

use crate::address;
use crate::routing::Routing;

const CIRCUITS: usize = 65_536;
/// A node that cannot punch reaches everyone through circuits.
pub(crate) const CIRCUITS_PER_NODE: usize = 512;

/// The relay that a directory member runs. libp2p's defaults suit a hole punch, and would end a
/// game's circuit after two minutes or 128 KiB.
pub(crate) fn server(own: PeerId, routing: &Arc<Routing>) -> relay::Behaviour {
    let only_the_certified = || -> Vec<Box<dyn relay::RateLimiter>> {
        let routing = routing.clone();
        let certified =
            move |node| routing.connected.lock().get(&node).is_some_and(|route| route.remote.certificate.is_ok());
        vec![Box::new(move |peer: PeerId, _: &Multiaddr, _: Instant| address::node_id(&peer).is_some_and(&certified))]
    };
    let config = relay::Config {
        // A connection has one at most, and the operator sets the limit of those.
        max_reservations: usize::MAX,
        reservation_rate_limiters: only_the_certified(),
        max_circuits: CIRCUITS,
        max_circuits_per_peer: CIRCUITS_PER_NODE,
        max_circuit_duration: Duration::from_secs(30 * 24 * 3600),
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: only_the_certified(),
        ..Default::default()
    };
    let mut relay = relay::Behaviour::new(own, config);
    relay.set_status(Some(relay::Status::Enable));
    relay
}

pub(crate) fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// The directory members at which this node can be reached, and through which it reaches others.
#[derive(Default)]
pub(crate) struct Reservations {
    held: HashMap<PeerId, (ListenerId, Multiaddr)>,
    /// libp2p never asks again for one that was refused or has lapsed.
    lost: HashMap<PeerId, Multiaddr>,
}

impl Reservations {
    /// The address to listen on for a reservation with a member that was dialled at `address`.
    pub(crate) fn address(member: PeerId, address: &Multiaddr) -> Option<Multiaddr> {
        Some(address.clone().with_p2p(member).ok()?.with(Protocol::P2pCircuit))
    }

    pub(crate) fn holds(&self, member: PeerId) -> bool {
        self.held.contains_key(&member)
    }

    pub(crate) fn insert(&mut self, member: PeerId, listener: ListenerId, address: Multiaddr) {
        self.held.insert(member, (listener, address));
    }

    pub(crate) fn remove(&mut self, closed: ListenerId) {
        let lapsed = self.held.extract_if(|_, (listener, _)| *listener == closed);
        self.lost.extend(lapsed.map(|(member, (_, address))| (member, address)));
    }

    pub(crate) fn any_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    pub(crate) fn take_lost(&mut self) -> HashMap<PeerId, Multiaddr> {
        std::mem::take(&mut self.lost)
    }

    pub(crate) fn circuits(&self) -> Vec<Multiaddr> {
        self.held.values().map(|(_, address)| address.clone()).collect()
    }
}
