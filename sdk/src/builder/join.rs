//! Joining a world: the folder, the port, enrolment, the store, and then the group.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Endpoint, EndpointConfig, Session, Tasks, Uplink, is_loopback, resolve};
use amphora_peer::store::{Damage, MemoryStore, SqliteStore, Store};
use amphora_peer::{Part, Peer, PeerConfig};
use amphora_proto::{Error, Invite, Keypair, Result, Role, check_player_name};
use amphora_superpeer::SuperPeer;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::service::Routes;

use super::{NodeBuilder, StoreKind};
use crate::folder::{self, CACHE, Claims, Folder, Kind, ROCKSDB, SQLITE};
use crate::{Node, keys};

/// How long a player with a damaged store waits to hear that a keeper is there.
const ROLL_CALL: Duration = Duration::from_secs(3);

impl NodeBuilder {
    /// Enrols with the directory, enters a group and the overlay, and returns once the node can serve.
    pub async fn join(self) -> Result<Node> {
        let tasks = Tasks::new();
        // Ends whatever has started, if this fails or is dropped.
        let guard = tasks.guard();
        let invite = self.invite.clone()?;
        self.credentials.player.as_deref().map(check_player_name).transpose()?;
        let (builder, world, uplink) = (self.clone(), invite.world, self.uplink()?);
        let (key, claims) = tasks.blocking(move || builder.claim(world)).await??;
        let endpoint = self.bind(&invite, &key, claims.folder.as_ref(), uplink, &tasks).await?;
        let fixed_port = self.listen.is_some() || claims.folder.as_ref().is_some_and(|folder| folder.label.is_some());
        match self.enter(endpoint.clone(), invite, key, Arc::new(Mutex::new(claims))).await {
            Ok(node) => {
                guard.disarm();
                Ok(node)
            }
            Err(error) => {
                // The next attempt needs the port only if it was chosen or is remembered.
                if fixed_port {
                    endpoint.close().await
                } else {
                    tasks.end().await
                }
                Err(error)
            }
        }
    }

    fn claim(&self, world: amphora_proto::NodeId) -> Result<(Keypair, Claims)> {
        let (given, folder) = (
            self.key.map(Keypair::from_secret),
            self.data.as_ref().map(|path| Folder::open(path, Kind::Node)).transpose()?,
        );
        self.store_kind(folder.as_ref())?;
        let vouched = self.credentials.ticket.is_some() || self.credentials.operator.is_some();
        Ok(match (folder, given, self.credentials.player.as_deref()) {
            (Some(folder), given, _) => {
                folder.check_world(world)?;
                if let Some(damage) = folder.lost_key().filter(|_| given.is_none()) {
                    if !vouched {
                        return Err(Error::Local(format!(
                            "{damage}, and with it this player's claim to its name and saves; restore it, or have the operator run `amphora release` and start in a new folder"
                        )));
                    }
                    tracing::warn!("{damage}, so this node goes on under a new key, with the same copies");
                }
                // Nobody can be relied on to have what a keeper had.
                if self.credentials.operator.is_some() && self.store != Some(StoreKind::Memory) {
                    folder.examine().map_err(|damage| folder::refusal(Kind::Node, damage))?;
                }
                (given.unwrap_or_else(|| folder.key.clone()), Claims { folder: Some(folder), _key_lock: None })
            }
            (None, None, Some(player)) => match keys::player_key(self.home.clone(), world, player) {
                Ok((key, lock)) => (key, Claims { folder: None, _key_lock: Some(lock) }),
                // A player that is vouched for may have any number of keys.
                Err(_) if vouched => (Keypair::generate(), Claims::default()),
                Err(error) => return Err(error),
            },
            (None, given, _) => (given.unwrap_or_else(Keypair::generate), Claims::default()),
        })
    }

    fn store_kind(&self, folder: Option<&Folder>) -> Result<StoreKind> {
        let found = [(SQLITE, StoreKind::Sqlite), (ROCKSDB, StoreKind::RocksDb)]
            .into_iter()
            .find(|(file, _)| folder.and_then(Folder::store) == Some(file));
        let kind = self.store.or(found.map(|(_, kind)| kind)).unwrap_or(if folder.is_some() {
            StoreKind::Sqlite
        } else {
            StoreKind::Memory
        });
        match (kind, found) {
            (StoreKind::Memory, _) => Ok(kind),
            (_, Some((file, other))) if other != kind => Err(Error::Local(format!(
                "the data folder has its objects in {file}; use that store, or another folder"
            ))),
            _ if folder.is_none() => Err(Error::BadRequest("a store on disk needs a data folder".into())),
            (StoreKind::RocksDb, _) if cfg!(not(feature = "rocksdb")) => {
                Err(Error::BadRequest("this build has no RocksDB; build it with the cargo feature `rocksdb`".into()))
            }
            _ => Ok(kind),
        }
    }

    async fn bind(
        &self,
        invite: &Invite,
        key: &Keypair,
        folder: Option<&Folder>,
        uplink: Uplink,
        tasks: &Tasks,
    ) -> Result<Endpoint> {
        let listen = match &self.listen {
            Some(address) => socket(address).await?,
            None => SocketAddr::new(interface_for(&invite.addresses), 0),
        };
        self.advertise.iter().try_for_each(|address| check_advertised(address))?;
        let bind = |listen, insists| {
            let (advertise, conditioner, wall_clock) =
                (self.advertise.clone(), self.conditioner.clone(), self.wall_clock.clone());
            Endpoint::bind_behind(
                uplink.clone(),
                EndpointConfig {
                    key: key.clone(),
                    world: invite.world,
                    listen,
                    insists,
                    advertise,
                    directory: false,
                    holder: !uplink.is_metered() && !matches!(self.credentials.operator, Some((_, Role::Operator))),
                    conditioner,
                    wall_clock,
                },
                tasks.clone(),
            )
        };
        // Others still know the port that it had.
        let former = folder.and_then(|folder| folder.label.as_ref()?.listen.as_ref()?.parse::<SocketAddr>().ok());
        let same_place =
            |former: IpAddr| former == listen.ip() || (former.is_unspecified() && listen.ip().is_unspecified());
        if let Some(former) = former.filter(|former| listen.port() == 0 && same_place(former.ip()))
            && let Ok(endpoint) = bind(SocketAddr::new(listen.ip(), former.port()), false).await
        {
            return Ok(endpoint);
        }
        bind(listen, true).await
    }

    async fn enter(
        mut self,
        endpoint: Endpoint,
        invite: Invite,
        key: Keypair,
        claims: Arc<Mutex<Claims>>,
    ) -> Result<Node> {
        let (tasks, deadline, held) = (endpoint.tasks().clone(), Instant::now() + self.timeout, claims.clone());
        // The key is saved first, since enrolling gives it the player's name for good.
        let label = tasks
            .blocking(move || {
                held.lock().folder.as_mut().map(|folder| folder.create().map(|()| folder.label.clone())).transpose()
            })
            .await??
            .flatten();
        let mut addresses = invite.addresses;
        if let Some(label) = label {
            addresses
                .extend(label.directory.into_iter().filter(|address| !addresses.contains(address)).collect::<Vec<_>>());
            self.credentials.player =
                self.credentials.player.or(label.player.filter(|_| self.credentials.ticket.is_none()));
        }
        let session =
            Session::enrol(endpoint, addresses, self.credentials.clone(), self.position, self.timeout).await?;
        let bounds = session.world().settings.bounds;
        let part = match session.certificate().role {
            Role::Keeper if self.position.is_some() => {
                return Err(Error::BadRequest("a keeper has no position".into()));
            }
            Role::Keeper if session.endpoint.uplink().is_metered() => return Err(crate::uplink::metered_keeper()),
            Role::Keeper if self.download_limit.is_some() => return Err(crate::uplink::limited_keeper()),
            Role::Keeper => Part::Keeper,
            Role::Operator | Role::Directory => Part::Observer,
            Role::Player | Role::Studio => Part::Player(bounds.check(self.position.unwrap_or(bounds.centre()))?),
        };
        if self.store != Some(StoreKind::Memory) {
            recover_store(&session, claims.clone()).await?;
        }
        let (builder, held, enrolled) = (self.clone(), claims.clone(), session.clone());
        let config =
            tasks.blocking(move || builder.open_store(&enrolled, held.lock().folder.as_mut(), key, part)).await??;
        let unreadable = |error| match (
            error,
            claims.lock().folder.as_ref().and_then(|folder| Some(folder.file(folder.store()?))),
        ) {
            (Error::Local(why), Some(file)) => {
                folder::refusal(Kind::Node, Damage::new(&file, format!("cannot be read ({why})")))
            }
            (error, _) => error,
        };
        let peer = Peer::open(session.clone(), config).await.map_err(unreadable)?;
        let super_peer = SuperPeer::start(session.clone(), peer.ledger.subscribe(), peer.unspread.clone());
        session.endpoint.serve(super_peer.routes(peer.routes(Routes::default())));
        tasks.spawn(remember_members(session, claims.clone()));
        let node = Node::new(peer.clone(), super_peer, claims, self.timeout);
        peer.join(deadline).await.map(|()| node)
    }

    fn open_store(
        &self,
        session: &Session,
        mut folder: Option<&mut Folder>,
        key: Keypair,
        part: Part,
    ) -> Result<PeerConfig> {
        if let Some(folder) = &mut folder {
            let player = Some(session.certificate().player.clone())
                .filter(|player| *player != amphora_proto::guest_name(session.id()));
            folder.relabel(session.endpoint.world_key(), |label| {
                (label.player, label.listen) = (player, Some(session.endpoint.socket().to_string()))
            })?;
        }
        let store = match (self.own_store.clone(), self.store_kind(folder.as_deref())?, &mut folder) {
            (Some(store), ..) => store,
            (_, StoreKind::Memory, _) | (.., None) => Arc::new(MemoryStore::default()),
            (_, kind, Some(folder)) => open_on_disk(folder, kind, session)?,
        };
        let store = self.store_wrapper.iter().fold(store, |store, wrap| wrap(store));
        let space = match (store.is_on_disk(), part) {
            (true, Part::Keeper) => u64::MAX / 2,
            (true, _) => 8 << 30,
            (false, Part::Keeper) => 1 << 30,
            (false, _) => 128 << 20,
        };
        let cache_bytes = self.cache.unwrap_or(if folder.is_some() { 256 << 20 } else { 16 << 20 });
        Ok(PeerConfig {
            key,
            part,
            store,
            space: self.space.unwrap_or(space),
            cache_file: folder.map(|folder| folder.file(CACHE)),
            cache_bytes,
        })
    }
}

/// A player's copies are a keeper's too, so where one answers, their loss does not keep the game from starting.
async fn recover_store(session: &Session, claims: Arc<Mutex<Claims>>) -> Result<()> {
    let (endpoint, held) = (&session.endpoint, claims.clone());
    let examined = endpoint.tasks().blocking(move || held.lock().folder.iter().try_for_each(Folder::examine)).await?;
    let Err(damage) = examined else { return Ok(()) };
    let keepers = session.world().keepers.clone();
    let mut answers: FuturesUnordered<_> = keepers.iter().map(|keeper| endpoint.connect(keeper.id)).collect();
    let answered = async {
        while let Some(answer) = answers.next().await {
            if answer.is_ok() {
                return true;
            }
        }
        false
    };
    if tokio::time::timeout(ROLL_CALL, answered).await != Ok(true) {
        return Err(folder::refusal(Kind::Node, damage));
    }
    let recover = move || {
        if let Some(tally) = &damage.tally {
            tracing::warn!(
                "{} has lost its latest writes; this node fetches them again from the others",
                damage.file.display()
            );
            return std::fs::remove_file(tally).map_err(crate::files::io_error("remove", tally));
        }
        tracing::warn!("{damage}; what is left is now in the folder `damaged`, and this node fetches its copies again");
        claims.lock().folder.iter().try_for_each(Folder::set_store_aside)
    };
    endpoint.tasks().blocking(recover).await?
}

fn open_on_disk(folder: &mut Folder, kind: StoreKind, session: &Session) -> Result<Arc<dyn Store>> {
    let name = if kind == StoreKind::RocksDb { ROCKSDB } else { SQLITE };
    let file = folder.file(name);
    let open = || {
        let store: Result<Arc<dyn Store>, _> = match kind {
            #[cfg(feature = "rocksdb")]
            StoreKind::RocksDb => amphora_peer::store::RocksStore::open(&file).map(|store| Arc::new(store) as _),
            _ => SqliteStore::open(&file).map(|store| Arc::new(store) as _),
        };
        store.map_err(|error| folder::refusal(Kind::Node, Damage::new(&file, format!("cannot be opened ({error})"))))
    };
    let is_new = folder.store().is_none();
    // What a first attempt leaves would be taken for damage at the next.
    let store = open().inspect_err(|_| _ = is_new.then(|| folder.set_store_aside()))?;
    folder.relabel(session.endpoint.world_key(), |label| label.copies = Some(name.into())).map(|()| store)
}

/// Where to listen among nodes at these addresses: on loopback if they all are, and otherwise everywhere.
pub(crate) fn interface_for(addresses: &[String]) -> IpAddr {
    match addresses.iter().all(|address| is_loopback(address)) {
        true if addresses.iter().all(|address| address.starts_with('[')) => Ipv6Addr::LOCALHOST.into(),
        true => Ipv4Addr::LOCALHOST.into(),
        false => Ipv6Addr::UNSPECIFIED.into(),
    }
}

pub(crate) async fn socket(address: &str) -> Result<SocketAddr> {
    resolve(address).await?.first().copied().ok_or_else(|| Error::BadRequest(format!("{address:?} has no address")))
}

pub(crate) fn check_advertised(address: &str) -> Result<()> {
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

/// Keeps the directory's members in the data folder, for the next launch.
async fn remember_members(session: Arc<Session>, claims: Arc<Mutex<Claims>>) {
    let (mut worlds, mut known) = (session.watch_world(), Vec::new());
    while let Ok(members) = worlds.wait_for(|world| world.members != known).await.map(|world| world.members.clone()) {
        let (claims, world, addresses) = (
            claims.clone(),
            session.endpoint.world_key(),
            members.iter().flat_map(|member| member.addresses.clone()).collect(),
        );
        let save = move || {
            claims
                .lock()
                .folder
                .as_mut()
                .map_or(Ok(()), |folder| folder.relabel(world, |label| label.directory = addresses))
        };
        if let Ok(Err(error)) = session.endpoint.tasks().blocking(save).await {
            tracing::warn!("{error}");
        }
        known = members;
    }
}
