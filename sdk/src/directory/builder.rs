//! The options of a member, and its start.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use amphora_directory::{Member, MemberConfig, Start};
use amphora_net::{Conditioner, Endpoint, Tasks};
use amphora_proto::wire::{self, Pass};
use amphora_proto::{Error, Keypair, OperatorToken, Result, Role, WorldFile};
use futures::future::OptionFuture;
use tokio::sync::watch;

use super::Directory;
use super::token::{keep_token, save, token};
use crate::backup::Schedule;
use crate::builder::{Network, StoreWrapper, Tenant, interface_for};
use crate::folder::{self, BACKUPS, DATABASE, Folder, KEEPER, KEY, Kind, TOKEN, remedy};
use crate::{Node, NodeBuilder, rules};

/// The pause before the member's node tries again to join a directory that has no leader.
const REJOIN: Duration = Duration::from_millis(200);

/// Bytes a second. It leaves a third of a home's 5 Mbit/s to the member and its keeper.
const RELAY_BUDGET: u64 = 400_000;

/// The options of a directory member. [`Directory::builder`] makes one.
#[derive(Clone)]
#[must_use]
pub struct DirectoryBuilder {
    pub(crate) data: PathBuf,
    pub(crate) world: Option<WorldFile>,
    loosen: bool,
    pub(crate) network: Network,
    public_ip: Option<IpAddr>,
    keeper: bool,
    keeper_listen: Option<String>,
    join: Option<String>,
    has_backups: bool,
    /// Where they go, if not in the data folder.
    backups: Option<PathBuf>,
    trust_clock: bool,
    pub(crate) relay_budget: u64,
    pub(crate) store_wrapper: Option<StoreWrapper>,
    pub(crate) snapshot_every: u64,
    pub(crate) restore: Option<(Keypair, Vec<wire::Rows>, Vec<wire::Erasure>)>,
}

impl DirectoryBuilder {
    pub(super) fn new(data: PathBuf) -> Self {
        Self {
            data,
            world: None,
            loosen: false,
            network: Network::default(),
            public_ip: None,
            keeper: true,
            keeper_listen: None,
            join: None,
            has_backups: true,
            backups: None,
            trust_clock: false,
            relay_budget: RELAY_BUDGET,
            store_wrapper: None,
            snapshot_every: 20_000,
            restore: None,
        }
    }

    /// The world's settings and rules. A world that exists takes them as by [`Operator::apply_rules`](crate::Operator::apply_rules), or does not start.
    pub fn world(mut self, file: WorldFile) -> Self {
        self.world = Some(file);
        self
    }

    /// Lets that file drop protections which the world has.
    pub fn loosen(mut self, loosen: bool) -> Self {
        self.loosen = loosen;
        self
    }

    /// The `host:port` to listen on. The default is where it listened last; for a new world, a free
    /// port from 20000 to 24999 on loopback, or with [`advertise`](Self::advertise), that port on
    /// every interface, for IPv4 and IPv6, which is what `[::]:PORT` stands for.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.network.listen = Some(address.into());
        self
    }

    /// A `host:port` at which players reach this member. Invites carry it.
    pub fn advertise(mut self, address: impl Into<String>) -> Self {
        self.network.advertise.push(address.into());
        self
    }

    /// The address that the machine's router has at present. It is advertised, with the port that the member
    /// listens on, unless [`advertise`](Self::advertise) is given or an earlier start gave it a host name.
    pub fn public_ip(mut self, ip: IpAddr) -> Self {
        self.public_ip = Some(ip);
        self
    }

    /// Whether to run a keeper beside the member, so that objects outlive the players. It does by default.
    pub fn keeper(mut self, keeper: bool) -> Self {
        self.keeper = keeper;
        self
    }

    /// The `host:port` that the keeper listens on. The default is a free port, which it keeps.
    pub fn keeper_listen(mut self, address: impl Into<String>) -> Self {
        self.keeper_listen = Some(address.into());
        self
    }

    /// Becomes a further member of the world whose operator token this is.
    pub fn join(mut self, operator_token: impl Into<String>) -> Self {
        self.join = Some(operator_token.into());
        self
    }

    /// The most nodes that may be connected to the member, and to its keeper, as in [`NodeBuilder::connections`]. The default is 16,384.
    pub fn connections(mut self, limit: u32) -> Self {
        self.network.connections = Some(limit);
        self
    }

    /// The most that the member, its relay and its keeper send in a second together, as in [`NodeBuilder::upload_budget`].
    pub fn upload_budget(mut self, bytes_per_second: u64) -> Self {
        self.network.upload_budget = Some(bytes_per_second);
        self
    }

    /// The most that the member's relay carries in a second, for players who cannot reach each other or hide their addresses. They
    /// share it equally. The default is 400,000, the least 10,000, and `u64::MAX` is no limit.
    pub fn relay_budget(mut self, bytes_per_second: u64) -> Self {
        self.relay_budget = bytes_per_second;
        self
    }

    /// Where the backups go, instead of `backups` in the data folder. Another disk is best.
    ///
    /// One is written every hour in which something has changed, and at a graceful stop. As many stay as fit a tenth of their disk, and always the newest.
    /// After an erasure, a fresh one replaces them all. While they fail, the member's node has a [`backup_fault`](crate::Status::backup_fault).
    pub fn backups(mut self, folder: impl Into<PathBuf>) -> Self {
        (self.has_backups, self.backups) = (true, Some(folder.into()));
        self
    }

    /// Writes no backups.
    pub fn no_backups(mut self) -> Self {
        (self.has_backups, self.backups) = (false, None);
        self
    }

    /// Takes this machine's clock at its word even if it is more than 30 days past the world's last moment. Whatever
    /// would have expired by then does.
    pub fn trust_clock(mut self, trust: bool) -> Self {
        self.trust_clock = trust;
        self
    }

    /// Runs the member's links, and its keeper's, through a conditioner.
    pub fn conditioner(mut self, conditioner: Conditioner) -> Self {
        self.network.conditioner = Some(conditioner);
        self
    }

    /// Starts the member. It returns once players can join, or, in a directory of several members
    /// that has no majority yet, after a few seconds.
    pub async fn start(mut self) -> Result<Directory> {
        let tasks = Tasks::new();
        let guard = tasks.guard();
        let uplink = self.network.new_uplink()?;
        uplink.set_relay_budget(Some(self.relay_budget))?;
        let mut folder = Folder::open(&self.data, Kind::Directory)?;
        self.examine(&folder)?;
        self.backups.as_deref().map(Schedule::check).transpose()?;
        let (key, start) = self.plan(&folder)?;
        folder.check_world(key.id())?;
        self.network.check()?;
        let listen = self.choose_addresses(&folder).await?;
        let tenant = Tenant { key: &folder.key, world: key.id(), is_member: true, is_keeper: false, holds: false };
        let endpoint = self.network.bind(tenant, listen, true, &uplink, &tasks).await?;

        folder.create()?;
        if folder.label.is_none() {
            let addresses = if let Start::Join(addresses) = &start {
                addresses.clone()
            } else {
                endpoint.contact(endpoint.id()).addresses
            };
            save(&folder.file(TOKEN), &OperatorToken { key: key.clone(), addresses, invites: Pass::FIRST })?;
        }
        let joins = matches!(start, Start::Join(_));
        folder.relabel(key.id(), |label| {
            (label.listen, label.directory) = (Some(endpoint.socket().to_string()), self.network.advertise.clone());
            label.joined |= joins;
            label.backups = self
                .backups
                .as_ref()
                .and_then(|folder| std::path::absolute(folder).ok())
                .filter(|it| it.to_str().is_some());
        })?;
        let config = MemberConfig {
            key: key.clone(),
            database: folder.file(DATABASE),
            key_file: folder.file(KEY),
            start,
            used: folder.is_used(),
            trust_clock: self.trust_clock,
            snapshot_every: self.snapshot_every,
        };
        let member = Member::start(endpoint.clone(), config).await.map_err(|error| match error {
            Error::Local(why) if folder.is_used() => folder.refusal(why),
            error => error,
        })?;
        if self.keeper {
            std::fs::create_dir_all(folder.file(KEEPER))
                .map_err(crate::files::io_error("create", &folder.file(KEEPER)))?;
        }
        folder.relabel(key.id(), |label| (label.started, label.copies) = (true, self.keeper.then(|| KEEPER.into())))?;
        save(&folder.file(TOKEN), &token(&key, &endpoint, &member))?;
        tasks.spawn(keep_token(folder.file(TOKEN), key.clone(), endpoint.clone(), member.clone()));

        let (joined, node) = watch::channel(None);
        tasks.spawn(self.clone().take_part(self.own_node(&folder, &key, &endpoint, &member), joined));
        let place = self.backups.clone().unwrap_or_else(|| folder.file(BACKUPS));
        let backups = self.has_backups.then(|| Arc::new(Schedule::new(place, self.backups.is_some(), key.clone())));
        backups.iter().cloned().for_each(|backups| tasks.spawn(backups.keep(node.clone())));
        let directory = Directory { member, endpoint, key, node, backups, folder };
        guard.disarm();
        if directory.member.has_leader()
            && let Err(refusal) = directory.wait_for_node().await
        {
            directory.halt(false).await;
            return Err(refusal);
        }
        Ok(directory)
    }

    /// Joins the member's own node once there is a leader, and applies the world file through it.
    async fn take_part(self, builder: NodeBuilder, joined: watch::Sender<Option<Result<Node>>>) {
        let node = loop {
            match builder.clone().join().await {
                Err(Error::Unavailable(why)) => tracing::info!("waiting for the directory to have a leader: {why}"),
                Err(refusal) => return drop(joined.send_replace(Some(Err(refusal)))),
                Ok(node) => break node,
            }
            tokio::time::sleep(REJOIN).await;
        };
        let applied = OptionFuture::from(self.world.as_ref().map(|file| rules::apply(&node, file, self.loosen))).await;
        match applied.transpose() {
            Ok(applied) => {
                applied.iter().flatten().for_each(|alteration| tracing::info!("the world file changes {alteration}"));
                let session = node.peer().session.clone();
                joined.send_replace(Some(Ok(node)));
                folder::clear_damaged(session, self.data).await
            }
            Err(refusal) => {
                node.leave().await;
                joined.send_replace(Some(Err(refusal)));
            }
        }
    }

    /// Refuses a folder that has lost anything, before a player can be told that the world is up.
    fn examine(&self, folder: &Folder) -> Result<()> {
        folder.examine().map_err(|damage| folder.refusal(damage))?;
        let keeper = folder.file(KEEPER);
        if self.keeper && !keeper.exists() && folder.label.as_ref().is_some_and(|label| label.copies.is_some()) {
            return Err(Error::Local(format!(
                "{} is missing; restore it, or make an empty folder of that name to start with no plain objects but those that players bring{}",
                keeper.display(),
                remedy::from_backup(&self.data, Kind::Directory)
                    .map(|remedy| format!(". {remedy}"))
                    .unwrap_or_default()
            )));
        }
        let keeper = self.keeper.then(|| Folder::open(&keeper, Kind::Node)).transpose()?;
        keeper.iter().try_for_each(|keeper| keeper.examine().map_err(|damage| keeper.refusal(damage)))
    }

    /// The world's key, and what to do if the database is empty.
    fn plan(&mut self, folder: &Folder) -> Result<(Keypair, Start)> {
        if let Some(token) = &self.join {
            // The command that once joined is also the one that starts a member again, even a removed one.
            let start = if folder.is_used() { Start::Rejoin } else { Start::Join };
            return token.parse().map(|token: OperatorToken| (token.key, start(token.addresses)));
        }
        let create = Start::Create(self.world.clone().unwrap_or_default().into());
        let Some(label) = &folder.label else {
            return Ok(self
                .restore
                .take()
                .map_or((Keypair::generate(), create), |(key, rows, erasures)| (key, Start::Restore(rows, erasures))));
        };
        let token = folder.token()?;
        // A member that once joined, or once had a world, never founds one under the same key.
        let start = if label.started { Start::Reopen } else { create };
        Ok((token.key, if label.joined { Start::Rejoin(token.addresses) } else { start }))
    }

    /// Settles what to advertise, and returns where to listen.
    async fn choose_addresses(&mut self, folder: &Folder) -> Result<SocketAddr> {
        let remembered = folder.label.as_ref().map(|label| label.directory.clone()).unwrap_or_default();
        let had_host_name = remembered.iter().any(|address| address.parse::<SocketAddr>().is_err());
        if self.network.advertise.is_empty() && !had_host_name {
            self.network.advertise.extend(self.public_ip.map(|ip| SocketAddr::new(ip, 0).to_string()));
        }
        let listen = self.address(folder).await?;
        if self.network.listen.is_none() && self.network.advertise.is_empty() {
            self.network.advertise = remembered;
        }
        Ok(listen)
    }

    async fn address(&self, folder: &Folder) -> Result<SocketAddr> {
        let former = folder.label.as_ref().and_then(|label| label.listen.as_ref()?.parse::<SocketAddr>().ok());
        let port = self.network.advertise.first().and_then(|address| address.rsplit_once(':')?.1.parse().ok());
        let wanted = match (self.network.socket().await?, port) {
            (Some(address), _) => address,
            (None, Some(port)) => SocketAddr::new(interface_for(&self.network.advertise), port),
            (None, None) => former.unwrap_or((Ipv4Addr::LOCALHOST, 0).into()),
        };
        Ok(SocketAddr::new(
            wanted.ip(),
            if wanted.port() == 0 { former.map_or(0, |former| former.port()) } else { wanted.port() },
        ))
    }

    fn own_node(&self, folder: &Folder, key: &Keypair, endpoint: &Endpoint, member: &Member) -> NodeBuilder {
        let (socket, mut token) = (endpoint.socket(), token(key, endpoint, member));
        // The address that is advertised may not work from this side of a router.
        let near = SocketAddr::new(
            if socket.ip().is_unspecified() { IpAddr::from(Ipv4Addr::LOCALHOST) } else { socket.ip() },
            socket.port(),
        );
        token.addresses.retain(|address| *address != near.to_string());
        token.addresses.insert(0, near.to_string());
        let listen = self.keeper_listen.clone().unwrap_or_else(|| SocketAddr::new(socket.ip(), 0).to_string());
        let hosts = self.network.advertise.iter().filter_map(|address| Some(address.rsplit_once(':')?.0));
        let advertise = hosts.map(|host| format!("{host}:0")).collect();
        let role = if self.keeper { Role::Keeper } else { Role::Operator };
        let mut builder = NodeBuilder::new(Ok(token.invite())).warrant(&token.to_string(), role);
        builder.network = Network { listen: Some(listen), advertise, ..self.network.clone() };
        builder.uplink = Some(endpoint.uplink().clone());
        builder.store_wrapper = self.store_wrapper.clone();
        if self.keeper { builder.data(folder.file(KEEPER)) } else { builder }
    }
}
