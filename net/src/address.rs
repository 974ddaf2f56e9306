//! Between `host:port`, which users and messages use, and libp2p's addresses and ids.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use amphora_proto::{Error, NodeId, Refusals, Result};
use libp2p::identity::{PublicKey, ed25519};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

const DNS_PATIENCE: Duration = Duration::from_secs(3);

/// The socket addresses that `host:port` stands for, IPv4 first.
pub async fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    let found = tokio::time::timeout(DNS_PATIENCE, tokio::net::lookup_host(address)).await;
    let mut found: Vec<_> = match found {
        Ok(Ok(found)) => found.take(8).collect(),
        Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidInput => {
            return Err(Error::BadRequest(format!(
                "bad address {address:?}: it must be host:port, as in 127.0.0.1:7600"
            )));
        }
        Ok(Err(error)) => return Err(Error::Unavailable(format!("cannot find the host of {address:?}: {error}"))),
        Err(_) => return Err(Error::Unavailable(format!("looking up {address:?} timed out"))),
    };
    found.sort_by_key(SocketAddr::is_ipv6);
    Ok(found)
}

/// Whether `host:port` names this machine's loopback interface.
pub fn is_loopback(address: &str) -> bool {
    let named = address.rsplit_once(':').is_some_and(|(host, _)| host.eq_ignore_ascii_case("localhost"));
    named || address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
}

/// QUIC, then TCP.
pub(crate) fn multiaddrs(address: SocketAddr) -> [Multiaddr; 2] {
    let ip = Multiaddr::from(address.ip());
    [ip.clone().with(Protocol::Udp(address.port())).with(Protocol::QuicV1), ip.with(Protocol::Tcp(address.port()))]
}

/// The first hop. None if a second socket follows, since TCP would dial the last.
pub(crate) fn socket_addr(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    let (Protocol::Udp(port) | Protocol::Tcp(port)) = parts.next()? else { return None };
    parts
        .all(|part| matches!(part, Protocol::QuicV1 | Protocol::P2p(_) | Protocol::P2pCircuit))
        .then_some(SocketAddr::new(ip, port))
}

/// What one home has: an IPv4 address, or the first half of an IPv6 one.
pub(crate) fn source(address: &Multiaddr) -> Option<IpAddr> {
    Some(match socket_addr(address)?.ip().to_canonical() {
        IpAddr::V6(ip) if !ip.is_loopback() => IpAddr::V6((ip.to_bits() >> 64 << 64).into()),
        ip => ip,
    })
}

pub(crate) fn peer_id(node: NodeId) -> Result<PeerId> {
    let key = ed25519::PublicKey::try_from_bytes(&node.0).map_err(|_| Error::malformed("a node's id is not a key"))?;
    Ok(PublicKey::from(key).to_peer_id())
}

/// The bytes of the node's libp2p id: an identity hash of its key's encoding.
pub(crate) fn peer_id_bytes(node: NodeId) -> Vec<u8> {
    [&ID_PREFIX[..], &node.0].concat()
}

const ID_PREFIX: [u8; 6] = [0, 36, 8, 1, 18, 32];

pub(crate) fn node_id(peer: &PeerId) -> Option<NodeId> {
    NodeId::from_slice(peer.to_bytes().strip_prefix(&ID_PREFIX)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_s_id_and_its_libp2p_id_give_each_other() {
        let node = amphora_proto::Keypair::generate().id();
        let peer = peer_id(node).unwrap();
        assert_eq!((node_id(&peer), peer.to_bytes()), (Some(node), peer_id_bytes(node)));
    }

    #[test]
    fn an_address_that_goes_on_to_a_second_socket_has_none() {
        let socket = |text: &str| socket_addr(&text.parse().unwrap());
        assert_eq!(socket("/ip4/127.0.0.1/udp/1/quic-v1/p2p-circuit"), Some(([127, 0, 0, 1], 1).into()));
        assert_eq!(socket("/ip4/127.0.0.1/tcp/1/ip4/192.0.2.1/tcp/2"), None);
    }
}
