//! What the light players share: the way to the directory and to every super-peer, and their counts.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use amphora::testing::SuperPeer;
use amphora::testing::net::{Credentials, Endpoint, EndpointConfig, Session, Tasks};
use amphora::testing::proto::wire::directory_client::DirectoryClient;
use amphora::testing::proto::{Keypair, NodeId, OperatorToken, Sheet, wire};
use amphora::{Bytes, Position};
use anyhow::Result;
use parking_lot::{Mutex, RwLock};
use prost::Message;

const PATIENCE: Duration = Duration::from_secs(5);

pub(in crate::scenarios::scale) struct Town {
    pub(super) token: OperatorToken,
    /// An observer's, which has the whole map. Light players ask the directory over its connection.
    pub(super) session: Arc<Session>,
    /// Whole nodes' and light players' alike.
    pub(super) super_peers: RwLock<HashMap<NodeId, Arc<SuperPeer>>>,
    /// Those of the light players that lead.
    pub(super) offices: Mutex<HashMap<NodeId, Endpoint>>,
    /// The light players that are in a group.
    pub(super) players: Mutex<HashMap<NodeId, Position>>,
    /// Of what they have said that they know of the world and its map, and been told of those.
    pub(super) map_bytes: AtomicU64,
    pub(super) migrations: AtomicU64,
    /// Each is verified once for all of them, where each player's own machine would do that.
    sheets: RwLock<HashMap<Bytes, Arc<Sheet>>>,
    /// Keeps the port that they all use, each at a loopback address of its own.
    port: TcpListener,
    addresses: AtomicU32,
}

impl Town {
    pub(in crate::scenarios::scale) fn new(token: OperatorToken, session: Arc<Session>) -> Result<Self> {
        Ok(Self {
            token,
            session,
            super_peers: RwLock::default(),
            offices: Mutex::default(),
            players: Mutex::default(),
            map_bytes: AtomicU64::new(0),
            migrations: AtomicU64::new(0),
            sheets: RwLock::default(),
            port: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
            addresses: AtomicU32::new(0),
        })
    }

    pub(in crate::scenarios::scale) fn fresh_address(&self) -> Result<SocketAddr> {
        let [_, high, middle, low] = self.addresses.fetch_add(1, Relaxed).to_be_bytes();
        Ok(SocketAddr::from(([127, high % 254 + 1, middle, low], self.port.local_addr()?.port())))
    }

    /// A real connection to the directory, for a guest who holds nothing and is not in the overlay.
    pub(in crate::scenarios::scale) async fn enrol(
        &self,
        key: &Keypair,
        listen: SocketAddr,
        at: Position,
        tasks: &Tasks,
    ) -> Result<Arc<Session>> {
        let invite = self.token.invite();
        let config = EndpointConfig {
            key: key.clone(),
            world: invite.world,
            listen,
            insists: false,
            advertise: Vec::new(),
            directory: false,
            routes: false,
            holder: false,
            connections: 1024,
            conditioner: None,
            wall_clock: Default::default(),
        };
        let (endpoint, credentials) =
            (Endpoint::bind(config, tasks.clone()).await?, Credentials { pass: invite.pass, ..Default::default() });
        Ok(Session::enrol(endpoint, invite.addresses, credentials, Some(at), PATIENCE).await?)
    }

    pub(super) fn verified(&self, news: &wire::News) -> Result<Vec<Arc<Sheet>>> {
        let verified = |encoded: &Bytes| {
            if let Some(sheet) = self.sheets.read().get(encoded) {
                return Ok(sheet.clone());
            }
            let sheet = Arc::new(Sheet::verify(self.token.key.id(), encoded)?);
            self.sheets.write().insert(sheet.encoded.clone(), sheet.clone());
            Ok(sheet)
        };
        news.sheets.iter().map(verified).collect()
    }

    pub(super) fn count(&self, known: &wire::Known, news: &wire::News) {
        let told = wire::News { world: news.world.clone(), sheets: news.sheets.clone(), ..Default::default() };
        self.map_bytes.fetch_add((known.encoded_len() + told.encoded_len()) as u64, Relaxed);
    }

    pub(super) async fn ask(&self, known: &wire::Known) -> Option<wire::News> {
        let report = |mut client: DirectoryClient<_>| {
            let request = wire::ReportRequest { known: Some(known.clone()), ..Default::default() };
            async move { client.report(request).await }
        };
        self.session.directory.ask(PATIENCE, report).await.ok()?.news
    }
}
