//! Asking a home's router to forward a port, by UPnP.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use amphora::Directory;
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

    /// Has `port` on the outside forwarded to where the directory listens, for UDP and TCP. Returns what it did.
    async fn forward(&self, port: u16, listening: SocketAddr) -> Result<String> {
        anyhow::ensure!(!listening.ip().is_loopback(), "the directory listens only on loopback");
        let inside = if listening.ip().is_unspecified() { self.inside } else { listening.ip() };
        let (gateway, to) = (self.gateway.clone(), SocketAddr::new(inside, listening.port()));
        let add = move |protocol| {
            let add = |seconds| gateway.add_port(protocol, port, to, seconds, "Amphora");
            match add(LEASE.as_secs() as u32) {
                Err(AddPortError::OnlyPermanentLeasesSupported) => add(0),
                added => added,
            }
            .map_err(|error| anyhow!("the router refuses to forward {protocol} port {port}: {error}"))
        };
        ask(move || PROTOCOLS.into_iter().try_for_each(add)).await?;
        let warning = match self.is_behind_another() {
            true => {
                " That address is not public: there is another router beyond this one, which must forward the port too."
            }
            false => "",
        };
        Ok(format!("The router forwards {} to {to}, for UDP and TCP.{warning}", SocketAddr::new(self.outside, port)))
    }
}

/// A directory's port at the router. A world runs on without it.
pub(crate) struct Mapping {
    port: u16,
    listening: SocketAddr,
    /// The last router that granted it.
    router: Option<Router>,
    said: String,
}

impl Mapping {
    pub(crate) async fn begin(router: Result<Router>, directory: &Directory) -> Self {
        let advertised = directory.addresses().first().and_then(|address| address.rsplit_once(':')?.1.parse().ok());
        let listening = directory.socket();
        let mut mapping =
            Self { port: advertised.unwrap_or(listening.port()), listening, router: None, said: String::new() };
        mapping.request(router).await;
        mapping
    }

    /// Asks for the port, and says what came of that if it is news.
    async fn request(&mut self, router: Result<Router>) {
        let granted = async {
            let router = router?;
            let done = router.forward(self.port, self.listening).await?;
            self.router = Some(router);
            anyhow::Ok(done)
        };
        let news = granted.await.unwrap_or_else(|error| {
            format!("The port is not mapped: {error:#}. Forward it on the router yourself, and give --advertise.")
        });
        if news != self.said {
            eprintln!("{news}");
            self.said = news;
        }
    }

    /// Asks again for ever. A router may have come up, restarted or changed its address, so it is looked for each time.
    pub(crate) async fn keep(&mut self) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            self.request(Router::find().await).await;
        }
    }

    pub(crate) async fn remove(self) {
        if let (Some(Router { gateway, .. }), port) = (self.router, self.port) {
            // If this fails, the lease runs out.
            let _ = ask(move || Ok(PROTOCOLS.map(|protocol| gateway.remove_port(protocol, port)))).await;
        }
    }
}
