//! The options of a node.

mod join;
mod network;
mod space;
mod store;

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Conditioner, Credentials, Uplink};
use amphora_peer::store::Store;
use amphora_proto::{Error, Invite, OperatorToken, Position, Result, Role};
pub(crate) use network::{Network, Tenant, interface_for};

use crate::Node;

const DOWNLOAD_LIMIT: u64 = 2 << 30;

/// Where a node keeps the copies that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreKind {
    /// In memory. The default with no data folder.
    Memory,
    /// In a SQLite file. The default with a data folder.
    Sqlite,
    /// In RocksDB, which needs the cargo feature `rocksdb`.
    RocksDb,
}

impl FromStr for StoreKind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "memory" => Ok(Self::Memory),
            "sqlite" => Ok(Self::Sqlite),
            "rocksdb" => Ok(Self::RocksDb),
            _ => Err(Error::BadRequest(format!("bad store {text:?}: it must be memory, sqlite or rocksdb"))),
        }
    }
}

/// The options of a node. [`Node::builder`](crate::Node::builder) makes one, and [`NodeBuilder::join`] reports any that is wrong.
#[derive(Clone)]
#[must_use]
pub struct NodeBuilder {
    invite: Result<Invite>,
    pub(crate) credentials: Credentials,
    position: Option<Position>,
    data: Option<PathBuf>,
    store: Option<StoreKind>,
    key: Option<[u8; 32]>,
    pub(crate) network: Network,
    space: Option<u64>,
    cache: Option<u64>,
    download_limit: Option<u64>,
    metered: bool,
    allow_offline: bool,
    /// One that the node shares, or that its owner keeps a hold of. Its budget, download limit and metering are set.
    pub(crate) uplink: Option<Uplink>,
    timeout: Duration,
    /// Where keys go instead of the user's data folder.
    pub(crate) home: Option<PathBuf>,
    pub(crate) own_store: Option<Arc<dyn Store>>,
    pub(crate) store_wrapper: Option<StoreWrapper>,
}

/// Puts a test's faults between a node and its store.
pub(crate) type StoreWrapper = Arc<dyn Fn(Arc<dyn Store>) -> Arc<dyn Store> + Send + Sync>;

impl Node {
    /// Starts to join the world that `invite` is for.
    pub fn builder(invite: impl AsRef<str>) -> NodeBuilder {
        NodeBuilder::new(invite.as_ref().parse())
    }
}

impl NodeBuilder {
    pub(crate) fn new(invite: Result<Invite>) -> Self {
        Self {
            invite,
            credentials: Credentials::default(),
            position: None,
            data: None,
            store: None,
            key: None,
            network: Network::default(),
            space: None,
            cache: None,
            download_limit: None,
            metered: false,
            allow_offline: false,
            uplink: None,
            timeout: Duration::from_secs(10),
            home: None,
            own_store: None,
            store_wrapper: None,
        }
    }

    /// The player's name. Without one or a ticket, the node is a guest.
    pub fn player(mut self, name: impl Into<String>) -> Self {
        self.credentials.player = Some(name.into());
        self
    }

    /// A ticket from the studio's login service. It names the player.
    pub fn ticket(mut self, ticket: impl Into<String>) -> Self {
        self.credentials.ticket = Some(ticket.into());
        self
    }

    /// Keeps this player's IP address from the others. The node then talks only to the directory's members and the keepers, and reaches
    /// players through the members' relays. That adds a round trip to their calls, and needs a member to be up.
    pub fn hide_address(mut self, hide: bool) -> Self {
        self.credentials.hides = hide;
        self
    }

    /// Where the player starts. The default is the middle of the world.
    pub fn at(mut self, x: f64, y: f64) -> Self {
        self.position = Some(Position::new(x, y));
        self
    }

    /// A folder for the node's key and copies, so that it returns as itself and is sent only what it missed.
    pub fn data(mut self, folder: impl Into<PathBuf>) -> Self {
        self.data = Some(folder.into());
        self
    }

    /// Where copies are kept.
    pub fn store(mut self, store: StoreKind) -> Self {
        self.store = Some(store);
        self
    }

    /// The node's secret key, for a game that keeps it itself: any 32 random bytes, the same at each launch.
    pub fn key(mut self, secret: [u8; 32]) -> Self {
        self.key = Some(secret);
        self
    }

    /// The `host:port` to listen on. The default is a free port: on loopback if the invite points
    /// there, else on every interface, for IPv4 and IPv6, which is what `[::]:PORT` stands for.
    ///
    /// QUIC can keep the port of a node that ran for less than 32 s until those are up. A join in the same process waits for that.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.network.listen = Some(address.into());
        self
    }

    /// A `host:port` at which others reach this node, as behind a forwarded port.
    pub fn advertise(mut self, address: impl Into<String>) -> Self {
        self.network.advertise.push(address.into());
        self
    }

    /// The most that the node's data folder takes or, without one, its copies of other players' objects in memory. It holds as much of the world as fits, and leaves
    /// the rest to others. By default the copies take 128 MiB in memory and 8 GiB on disk; for a keeper, 1 GiB in memory and no limit on disk.
    pub fn space(mut self, bytes: u64) -> Self {
        self.space = Some(bytes);
        self
    }

    /// The size of the cache of large values. The default is 256 MiB in the data folder, or 16 MiB of memory without one. In a folder it is part of any [`space`](Self::space).
    pub fn cache(mut self, bytes: u64) -> Self {
        self.cache = Some(bytes);
        self
    }

    /// The most that the node sends in a second, headers included; at least 10,000. The game's calls come first, and
    /// repair and large values get what is left. With or without it, those yield to the game's own packets.
    pub fn upload_budget(mut self, bytes_per_second: u64) -> Self {
        self.network.upload_budget = Some(bytes_per_second);
        self
    }

    /// The most nodes that may be connected to this one. Past that it turns away the players who dial it, and tells them why.
    /// The default is 1,024, and 16,384 for a keeper.
    pub fn connections(mut self, limit: u32) -> Self {
        self.network.connections = Some(limit);
        self
    }

    /// The most that the node downloads in any hour for others' sake; `u64::MAX` for no limit. The default is 2 GiB, and a keeper has none.
    ///
    /// At three quarters of it the node stops filling in its share of the world. At all of it, the node holds nothing until there is room again,
    /// unless the world has no keeper to take its place. Its own calls and watches never count.
    pub fn download_limit(mut self, bytes_per_hour: u64) -> Self {
        self.download_limit = Some(bytes_per_hour);
        self
    }

    /// For a connection that is paid for by the byte. The node holds nothing, fetches nothing for others,
    /// and leads a group only if nobody else can. Its own calls and watches work as ever.
    pub fn metered(mut self, metered: bool) -> Self {
        self.metered = metered;
        self
    }

    /// Lets the player go on without the world. It needs a [data folder](Self::data), in which the node keeps the newest version that it has
    /// seen of each of its player's objects, and the writes that wait. See [`Get::offline`](crate::Get::offline) and [`Put::offline`](crate::Put::offline).
    ///
    /// Once the folder has joined with this, [`join`](Self::join) returns within 2 s whether or not the world answers. The node then joins when it can, which
    /// is [`Event::ContactRegained`](crate::Event::ContactRegained). Until then, other calls fail as unavailable.
    pub fn allow_offline(mut self, allow: bool) -> Self {
        self.allow_offline = allow;
        self
    }

    /// The node's uplink, which is a new one unless it has been given one.
    pub(crate) fn uplink(&self) -> Result<Uplink> {
        if let Some(uplink) = &self.uplink {
            return Ok(uplink.clone());
        }
        let uplink = self.network.new_uplink()?;
        uplink.set_metered(self.metered);
        uplink.set_download_limit(self.download_limit.or(Some(DOWNLOAD_LIMIT)));
        Ok(uplink)
    }

    /// The deadline of the join, and the default for every call: 10 s. For a large value, the longest time without progress.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = crate::node::bounded(timeout);
        self
    }

    /// Runs the node's links through a conditioner.
    pub fn conditioner(mut self, conditioner: Conditioner) -> Self {
        self.network.conditioner = Some(conditioner);
        self
    }

    /// Joins as a keeper: an always-on holder with no position. It takes the text of the world's operator token.
    pub fn keeper(self, operator_token: &str) -> Self {
        self.warrant(operator_token, Role::Keeper)
    }

    /// Joins in the studio role, which may read and write everything. It takes the text of the
    /// world's operator token; a game's servers should use a studio ticket instead.
    pub fn studio(self, operator_token: &str) -> Self {
        self.warrant(operator_token, Role::Studio)
    }

    pub(crate) fn warrant(mut self, token: &str, role: Role) -> Self {
        self.invite = self.invite.and_then(|invite| {
            let token: OperatorToken = token.parse()?;
            if token.key.id() != invite.world {
                return Err(Error::BadRequest("the operator token and the invite are for different worlds".into()));
            }
            self.credentials.operator = Some((token.key, role));
            Ok(invite)
        });
        self
    }
}
