//! Asking a home's router to forward a port, by UPnP.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use igd_next::{AddPortError, Gateway, PortMappingProtocol, SearchOptions};

const SEARCH: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(5);
/// A mapping outlives a crash by no more than its lease, and is renewed often enough to outlast a router's restart.
const LEASE: Duration = Duration::from_secs(3600);
const RENEWAL: Duration = Duration::from_secs(120);
const PROTOCOLS: [PortMappingProtocol; 2] = [PortMappingProtocol::UDP, PortMappingProtocol::TCP];

/// Runs a request, which blocks and has no deadline of its own, on a thread that nothing waits for.
async fn ask<T: Send + 'static>(request: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let (done, answer) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || done.send(request()));
    let answer = tokio::time::timeout(PATIENCE, answer).await.ok().and_then(Result::ok);
    answer.context("the router stopped answering")?
}

#[derive(Clone)]
pub(crate) struct Router {
    gateway: Arc<Gateway>,
    /// Its address on the far side, and this machine's on the near one.
    pub(crate) outside: IpAddr,
    inside: IpAddr,
}

impl Router {
    pub(crate) async fn find() -> Result<Self> {
        ask(|| {
            let gateway = igd_next::search_gateway(SearchOptions { timeout: Some(SEARCH), ..Default::default() })
                .map_err(|_| anyhow!("no router answered; it may have UPnP switched off"))?;
            let outside = gateway.get_external_ip().context("the router does not give its public address")?;
            anyhow::ensure!(!outside.is_unspecified(), "the router has no public address at present");
            // Connecting sends nothing, and shows which of this machine's addresses faces the router.
            let facing =
                UdpSocket::bind("0.0.0.0:0").and_then(|socket| socket.connect(gateway.addr).and(socket.local_addr()));
            Ok(Self { inside: facing.context("cannot reach the router")?.ip(), gateway: Arc::new(gateway), outside })
        })
        .await
    }

    /// Whether the internet is past yet another router, as with some providers.
    fn is_behind_another(&self) -> bool {
        matches!(self.outside, IpAddr::V4(ip) if ip.is_private() || (ip.octets()[0] == 100 && ip.octets()[1] & 0xc0 == 64))
    }

    /// Has `port` on the outside forwarded to where the directory listens, for UDP and TCP.
    pub(crate) async fn forward(self, port: u16, listening: SocketAddr) -> Result<Mapping> {
        anyhow::ensure!(!listening.ip().is_loopback(), "the directory listens only on loopback");
        let to = SocketAddr::new(
            if listening.ip().is_unspecified() { self.inside } else { listening.ip() },
            listening.port(),
        );
        let mapping = Mapping { router: self, port, to };
        mapping.request().await.map(|()| mapping)
    }
}

pub(crate) struct Mapping {
    router: Router,
    port: u16,
    to: SocketAddr,
}

impl Mapping {
    async fn request(&self) -> Result<()> {
        let (gateway, port, to) = (self.router.gateway.clone(), self.port, self.to);
        let add = move |protocol| {
            let add = |seconds| gateway.add_port(protocol, port, to, seconds, "Amphora");
            match add(LEASE.as_secs() as u32) {
                Err(AddPortError::OnlyPermanentLeasesSupported) => add(0),
                added => added,
            }
            .map_err(|error| anyhow!("the router refuses to forward {protocol} port {port}: {error}"))
        };
        ask(move || PROTOCOLS.into_iter().try_for_each(add)).await
    }

    pub(crate) fn describe(&self) -> String {
        let warning = match self.router.is_behind_another() {
            true => {
                " That address is not public: there is another router beyond this one, which must forward the port too."
            }
            false => "",
        };
        format!(
            "The router forwards {} to {}, for UDP and TCP.{warning}",
            SocketAddr::new(self.router.outside, self.port),
            self.to
        )
    }

    /// Renews the lease for ever. A router that has restarted may answer elsewhere, so after a failure it is looked for again.
    pub(crate) async fn keep(&mut self) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            let renewed = async {
                if self.request().await.is_err() {
                    self.router = Router::find().await?;
                    self.request().await?;
                }
                anyhow::Ok(())
            };
            if let Err(error) = renewed.await {
                eprintln!("The port may no longer be forwarded: {error:#}.");
            }
        }
    }

    pub(crate) async fn remove(self) {
        let (gateway, port) = (self.router.gateway, self.port);
        // If this fails, the lease runs out.
        let _ = ask(move || Ok(PROTOCOLS.map(|protocol| gateway.remove_port(protocol, port)))).await;
    }
}
