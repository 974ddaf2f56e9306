//! Joining a world: the folder, the port, enrolment, the store, and then the group.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Credentials, Endpoint, Session, Tasks, Uplink};
use amphora_peer::store::{Damage, MemoryStore};
use amphora_peer::{Part, Peer, PeerConfig};
use amphora_proto::{Error, Invite, Keypair, NodeId, Result, Role, check_player_name, wire};
use amphora_superpeer::SuperPeer;
use futures::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tonic::service::Routes;

use super::network::{Tenant, interface_for};
use super::space::Shares;
use super::store::{open_on_disk, recover_store, shrink, store_kind};
use super::{NodeBuilder, StoreKind};
use crate::folder::{self, CACHE, Claims, Folder, JOURNAL, Kind};
use crate::offline::{Journal, Offline, saved_papers};
use crate::{Node, keys};

/// How long a node that can start without its world waits for it.
const GLANCE: Duration = Duration::from_millis(1000);

impl NodeBuilder {
    /// Enrols with the directory, enters a group and the overlay, and returns once the node can serve.
    pub async fn join(self) -> Result<Node> {
        let tasks = Tasks::new();
        // Ends whatever has started, if this fails or is dropped.
        let guard = tasks.guard();
        let invite = self.invite.clone()?;
        self.credentials.player.as_deref().map(check_player_name).transpose()?;
        self.check_hiding()?;
        if self.allow_offline && (self.data.is_none() || matches!(self.credentials.operator, Some((_, Role::Keeper)))) {
            return Err(Error::BadRequest("only a player's node with a data folder can allow offline play".into()));
        }
        let (builder, world, uplink) = (self.clone(), invite.world, self.uplink()?);
        let (key, claims) = tasks.blocking(move || builder.claim(world)).await??;
        let endpoint = self.bind(&invite, &key, claims.folder.as_ref(), uplink, &tasks).await?;
        let fixed_port =
            self.network.listen.is_some() || claims.folder.as_ref().is_some_and(|folder| folder.label.is_some());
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

    fn check_hiding(&self) -> Result<()> {
        let why = match &self.credentials {
            credentials if !credentials.hides => return Ok(()),
            _ if !self.network.advertise.is_empty() => "a node cannot both hide its address and advertise one",
            Credentials { operator: Some((_, Role::Keeper)), .. } => {
                "a keeper cannot hide its address, since every player dials it"
            }
            _ => return Ok(()),
        };
        Err(Error::BadRequest(why.into()))
    }

    fn claim(&self, world: NodeId) -> Result<(Keypair, Claims)> {
        let given = self.key.map(Keypair::from_secret);
        let folder = self.data.as_ref().map(|path| Folder::open(path, Kind::Node)).transpose()?;
        store_kind(self.store, folder.as_ref())?;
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
                    folder.examine().map_err(|damage| folder.refusal(damage))?;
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

    async fn bind(
        &self,
        invite: &Invite,
        key: &Keypair,
        folder: Option<&Folder>,
        uplink: Uplink,
        tasks: &Tasks,
    ) -> Result<Endpoint> {
        let listen =
            self.network.socket().await?.unwrap_or_else(|| SocketAddr::new(interface_for(&invite.addresses), 0));
        self.network.check()?;
        let holds = !uplink.is_metered() && !matches!(self.credentials.operator, Some((_, Role::Operator)));
        let is_keeper = matches!(self.credentials.operator, Some((_, Role::Keeper)));
        let tenant = Tenant { key, world: invite.world, is_member: false, is_keeper, holds };
        let bind = |listen, insists| self.network.bind(tenant, listen, insists, &uplink, tasks);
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
        let (tasks, began, held) = (endpoint.tasks().clone(), Instant::now(), claims.clone());
        let deadline = began + self.timeout;
        // The key is saved first, since enrolling gives it the player's name for good.
        let label = tasks
            .blocking(move || {
                held.lock().folder.as_mut().map(|folder| folder.create().map(|()| folder.label.clone())).transpose()
            })
            .await??
            .flatten();
        self.credentials.pass = invite.pass;
        let mut addresses = invite.addresses;
        if let Some(label) = label {
            addresses
                .extend(label.directory.into_iter().filter(|address| !addresses.contains(address)).collect::<Vec<_>>());
            self.credentials.player =
                self.credentials.player.or(label.player.filter(|_| self.credentials.ticket.is_none()));
        }
        let (builder, held, own, world) = (self.clone(), claims.clone(), key.clone(), invite.world);
        let (journal, papers) =
            tasks.blocking(move || builder.open_journal(held.lock().folder.as_ref(), &own, world)).await??;
        let (session, waking) = match papers {
            Some(papers) => Session::dormant(endpoint, addresses, self.credentials.clone(), &papers)
                .map(|(session, waking)| (session, Some(waking)))?,
            None => (
                Session::enrol(endpoint, addresses, self.credentials.clone(), self.position, self.timeout).await?,
                None,
            ),
        };
        let bounds = session.world().settings.bounds;
        let part = match session.certificate().role {
            Role::Keeper if self.position.is_some() => {
                return Err(Error::BadRequest("a keeper has no position".into()));
            }
            Role::Keeper if session.endpoint.uplink().is_metered() => return Err(crate::uplink::metered_keeper()),
            Role::Keeper if self.download_limit.is_some_and(|bytes| bytes < u64::MAX) => {
                return Err(crate::uplink::limited_keeper());
            }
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
        let store_file = || claims.lock().folder.as_ref().and_then(|folder| Some(folder.file(folder.store()?)));
        let unreadable = |error| match (error, store_file()) {
            (Error::Local(why), Some(file)) => {
                claims.lock().refusal(Damage::new(&file, format!("cannot be read ({why})")))
            }
            (error, _) => error,
        };
        let (store, room) = (Arc::downgrade(&config.store), config.space);
        let peer = Peer::open(session.clone(), config).await.map_err(unreadable)?;
        let length = store_file().and_then(|file| file.metadata().ok()).map(|file| file.len());
        if self.space.is_some() && length > self.space {
            tasks.spawn(shrink(peer.clone(), store, room));
        }
        self.data.iter().for_each(|data| tasks.spawn(folder::clear_damaged(session.clone(), data.clone())));
        let super_peer =
            SuperPeer::start(session.clone(), peer.placement.ledgers.watch_own(), peer.calls.unspread.clone());
        session.endpoint.serve(super_peer.routes(peer.routes(Routes::default())));
        tasks.spawn(remember_members(session, claims.clone()));
        let node = || Node::new(peer.clone(), super_peer.clone(), claims.clone(), self.timeout);
        let Some(journal) = journal else {
            let node = node();
            return peer.join(deadline).await.map(|()| node);
        };
        let (node, registrar) = Offline::start(node, journal, self.shares().journal).await?;
        let is_dormant = waking.is_some();
        let arrive = async move {
            registrar.register(OptionFuture::from(waking).await.unwrap_or(Ok(()))).await?;
            peer.join(if is_dormant { Instant::now() + crate::node::bounded(Duration::MAX) } else { deadline }).await
        };
        if !is_dormant {
            return arrive.await.map(|()| node);
        }
        let (tell, arrived) = oneshot::channel();
        tasks.spawn(async move {
            if let Err(Err(refusal)) = tell.send(arrive.await) {
                tracing::error!("this node stays offline: {refusal}");
            }
        });
        match timeout_at(deadline.min(began + GLANCE), arrived).await {
            Ok(Ok(Err(refusal))) => Err(refusal),
            _ => Ok(node),
        }
    }

    fn shares(&self) -> Shares {
        Shares::of(self.space, self.cache, self.data.is_some(), self.allow_offline)
    }

    /// If offline play is allowed: the journal, and the papers with which to start before the directory has answered.
    fn open_journal(
        &self,
        folder: Option<&Folder>,
        key: &Keypair,
        world: NodeId,
    ) -> Result<(Option<Arc<Journal>>, Option<wire::EnrolReply>)> {
        let Some(folder) = folder else { return Ok((None, None)) };
        if !self.allow_offline {
            return Journal::retire(&folder.file(JOURNAL), key).map(|()| (None, None));
        }
        let journal = Journal::open(&folder.file(JOURNAL), key)?;
        journal.limit_log(self.shares().log)?;
        // A damaged store is set aside only once a keeper has answered.
        let papers = saved_papers(&journal, world, &self.credentials)?.filter(|_| folder.examine().is_ok());
        Ok((Some(Arc::new(journal)), papers))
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
        let store = match (self.own_store.clone(), store_kind(self.store, folder.as_deref())?, &mut folder) {
            (Some(store), ..) => store,
            (_, StoreKind::Memory, _) | (.., None) => Arc::new(MemoryStore::default()),
            (_, kind, Some(folder)) => open_on_disk(folder, kind, session, self.shares().log)?,
        };
        let store = self.store_wrapper.iter().fold(store, |store, wrap| wrap(store));
        let space = match (store.is_on_disk(), part) {
            (true, Part::Keeper) => u64::MAX / 2,
            (true, _) => 8 << 30,
            (false, Part::Keeper) => 1 << 30,
            (false, _) => 128 << 20,
        };
        let Shares { copies, cache: cache_bytes, .. } = self.shares();
        Ok(PeerConfig {
            key,
            part,
            store,
            space: copies.unwrap_or(space),
            cache_file: folder.map(|folder| folder.file(CACHE)),
            cache_bytes,
        })
    }
}

/// Keeps the directory's members in the data folder, for the next launch.
async fn remember_members(session: Arc<Session>, claims: Arc<Mutex<Claims>>) {
    let (mut worlds, mut known) = (session.watch_world(), Vec::new());
    while let Ok(members) = worlds.wait_for(|world| world.members != known).await.map(|world| world.members.clone()) {
        let addresses = members.iter().flat_map(|member| member.addresses.clone()).collect();
        let (claims, world) = (claims.clone(), session.endpoint.world_key());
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
