//! How a node or a member is on the network: the settings that their builders share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use amphora_net::{Conditioner, Endpoint, EndpointConfig, Tasks, Uplink, WallClock, is_loopback, resolve};
use amphora_proto::{Error, Keypair, NodeId, Result};

/// The default limits of connections.
const OF_A_PLAYER: u32 = 1024;
const OF_A_SERVER: u32 = 16_384;

#[derive(Clone, Default)]
pub(crate) struct Network {
    pub(crate) listen: Option<String>,
    pub(crate) advertise: Vec<String>,
    pub(crate) upload_budget: Option<u64>,
    pub(crate) connections: Option<u32>,
    pub(crate) conditioner: Option<Conditioner>,
    pub(crate) wall_clock: WallClock,
}

/// Whose endpoint it is.
#[derive(Clone, Copy)]
pub(crate) struct Tenant<'a> {
    pub(crate) key: &'a Keypair,
    pub(crate) world: NodeId,
    pub(crate) is_member: bool,
    pub(crate) is_keeper: bool,
    pub(crate) holds: bool,
}

impl Network {
    pub(crate) fn new_uplink(&self) -> Result<Uplink> {
        let uplink = Uplink::default();
        uplink.set_budget(self.upload_budget).map(|()| uplink)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.connections == Some(0) {
            return Err(Error::BadRequest("the limit of connections must be at least 1".into()));
        }
        self.advertise.iter().try_for_each(|address| check_advertised(address))
    }

    /// Where it was told to listen, if it was.
    pub(crate) async fn socket(&self) -> Result<Option<SocketAddr>> {
        let Some(address) = &self.listen else { return Ok(None) };
        let first = resolve(address).await?.first().copied();
        first.map(Some).ok_or_else(|| Error::BadRequest(format!("{address:?} has no address")))
    }

    /// `insists` is whether to wait a moment for a port that is in use.
    pub(crate) async fn bind(
        &self,
        tenant: Tenant<'_>,
        listen: SocketAddr,
        insists: bool,
        uplink: &Uplink,
        tasks: &Tasks,
    ) -> Result<Endpoint> {
        let config = EndpointConfig {
            key: tenant.key.clone(),
            world: tenant.world,
            listen,
            insists,
            advertise: self.advertise.clone(),
            directory: tenant.is_member,
            routes: !tenant.is_member,
            holder: tenant.holds,
            connections: self.connections.unwrap_or(if tenant.is_member || tenant.is_keeper {
                OF_A_SERVER
            } else {
                OF_A_PLAYER
            }),
            conditioner: self.conditioner.clone(),
            wall_clock: self.wall_clock.clone(),
        };
        Endpoint::bind_behind(uplink.clone(), config, tasks.clone()).await
    }
}

/// Where to listen among nodes at these addresses: on loopback if they all are, and otherwise everywhere.
pub(crate) fn interface_for(addresses: &[String]) -> IpAddr {
    match addresses.iter().all(|address| is_loopback(address)) {
        true if addresses.iter().all(|address| address.starts_with('[')) => Ipv6Addr::LOCALHOST.into(),
        true => Ipv4Addr::LOCALHOST.into(),
        false => Ipv6Addr::UNSPECIFIED.into(),
    }
}

fn check_advertised(address: &str) -> Result<()> {
    let host = address.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map(|(host, _)| host);
    let usable = |host: &&str| {
        !["", "0.0.0.0", "[::]"].contains(host)
            && host.len() < 256
            && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._:[]".contains(&b))
    };
    let bad = || {
        Error::BadRequest(format!(
            "cannot advertise {address:?}: it must be a host:port that others can dial, as in example.org:7600"
        ))
    };
    host.filter(usable).map(drop).ok_or_else(bad)
}
