//! Running a member of a world's directory, with its keeper.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use amphora_directory::{Member, MemberConfig, Start};
use amphora_net::{Conditioner, Endpoint, EndpointConfig, Tasks, WallClock, is_loopback};
use amphora_proto::{Error, Keypair, OperatorToken, Result, Role, WorldFile};
use tokio::sync::watch;

use crate::builder::{check_advertised, socket};
use crate::folder::{DATABASE, Folder, Kind};
use crate::{Node, NodeBuilder, keys};

const TOKEN: &str = "operator.token";

/// The pause before the member's node tries again to join a directory that has no leader.
const REJOIN: Duration = Duration::from_millis(200);

/// The options of a directory member. [`Directory::builder`] makes one.
#[derive(Clone)]
#[must_use]
pub struct DirectoryBuilder {
    data: PathBuf,
    world: Option<WorldFile>,
    listen: Option<String>,
    advertise: Vec<String>,
    keeper: bool,
    keeper_listen: Option<String>,
    join: Option<String>,
    conditioner: Option<Conditioner>,
    pub(crate) wall_clock: WallClock,
    pub(crate) snapshot_every: u64,
    pub(crate) restore: Option<(Keypair, Vec<amphora_proto::wire::Rows>)>,
}

/// A running member of a world's directory. Dropping it stops it as a crash would.
pub struct Directory {
    pub(crate) member: Arc<Member>,
    pub(crate) endpoint: Endpoint,
    key: Keypair,
    /// Its keeper or observer, once a leader has admitted it.
    node: watch::Receiver<Option<Result<Node>>>,
    _folder: Folder,
}

impl Directory {
    /// Starts to create a world in a data folder, or to reopen the one that is there.
    pub fn builder(data: impl Into<PathBuf>) -> DirectoryBuilder {
        DirectoryBuilder {
            data: data.into(),
            world: None,
            listen: None,
            advertise: Vec::new(),
            keeper: true,
            keeper_listen: None,
            join: None,
            conditioner: None,
            wall_clock: WallClock::default(),
            snapshot_every: 20_000,
            restore: None,
        }
    }

    /// What players join with. It names every member that this one knows of.
    pub fn invite(&self) -> String {
        token(&self.key, &self.endpoint, &self.member).invite().to_string()
    }

    /// The world's secret, which is also in the data folder's `operator.token`.
    pub fn operator_token(&self) -> String {
        token(&self.key, &self.endpoint, &self.member).to_string()
    }

    /// Where others dial this member.
    pub fn addresses(&self) -> Vec<String> {
        self.endpoint.contact(self.endpoint.id()).addresses
    }

    /// This member's id.
    pub fn id(&self) -> String {
        self.endpoint.id().to_string()
    }

    /// The member's own node: its keeper or, without one, an observer. None until the directory has had a leader.
    pub fn node(&self) -> Option<Node> {
        self.node.borrow().clone()?.ok()
    }

    /// Waits for [`Directory::node`].
    pub async fn wait_for_node(&self) -> Result<Node> {
        let mut node = self.node.clone();
        node.wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|node| node.clone())
            .unwrap_or_else(|| Err(Error::Unavailable("the directory has stopped".into())))
    }

    /// Returns only if the member stops by itself, as when its disk fails.
    pub async fn failed(&self) -> Error {
        let node = async {
            match self.wait_for_node().await {
                Ok(_) => std::future::pending().await,
                Err(error) => error,
            }
        };
        tokio::select! { error = self.member.failed() => error, error = node => error }
    }

    /// Stops gracefully. On return its folder is free, and so is its port, unless QUIC has yet to drain a
    /// connection from the member's first moments. A member that this process then starts there waits for that, at most 36 s.
    pub async fn stop(self) {
        self.halt(true).await;
    }

    pub(crate) async fn halt(&self, gracefully: bool) {
        if let Some(node) = self.node() {
            node.stop(gracefully).await;
        }
        self.member.stop().await;
        self.endpoint.close().await;
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.endpoint.tasks().cancel();
    }
}

fn token(key: &Keypair, endpoint: &Endpoint, member: &Member) -> OperatorToken {
    let others = member
        .world()
        .map(|world| world.members.clone())
        .unwrap_or_default()
        .into_iter()
        .filter(|other| other.id != endpoint.id());
    OperatorToken {
        key: key.clone(),
        addresses: [endpoint.contact(endpoint.id())]
            .into_iter()
            .chain(others)
            .flat_map(|member| member.addresses)
            .collect(),
    }
}

fn save(path: &std::path::Path, token: &OperatorToken) -> Result<()> {
    keys::write_private(path, |file| writeln!(file, "{token}"))
}

impl DirectoryBuilder {
    /// The settings and rules of a new world. A world that exists keeps its own.
    pub fn world(mut self, file: WorldFile) -> Self {
        self.world = Some(file);
        self
    }

    /// The `host:port` to listen on. The default is where it listened last; for a new world, a free
    /// port on loopback, or with [`advertise`](Self::advertise), that port on every interface.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.listen = Some(address.into());
        self
    }

    /// A `host:port` at which players reach this member. Invites carry it.
    pub fn advertise(mut self, address: impl Into<String>) -> Self {
        self.advertise.push(address.into());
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

    /// Runs the member's links, and its keeper's, through a conditioner.
    pub fn conditioner(mut self, conditioner: Conditioner) -> Self {
        self.conditioner = Some(conditioner);
        self
    }

    /// Starts the member. It returns once players can join, or, in a directory of several members
    /// that has no majority yet, after a few seconds.
    pub async fn start(mut self) -> Result<Directory> {
        let tasks = Tasks::new();
        let guard = tasks.guard();
        let mut folder = Folder::open(&self.data, Kind::Directory)?;
        let (key, start) = self.plan(&folder)?;
        folder.check_world(key.id())?;
        self.advertise.iter().try_for_each(|address| check_advertised(address))?;
        let listen = self.address(&folder).await?;
        if let (None, true, Some(label)) = (&self.listen, self.advertise.is_empty(), &folder.label) {
            self.advertise.clone_from(&label.directory);
        }
        let (advertise, conditioner, wall_clock) =
            (self.advertise.clone(), self.conditioner.clone(), self.wall_clock.clone());
        let config = EndpointConfig {
            key: folder.key.clone(),
            world: key.id(),
            listen,
            insists: true,
            advertise,
            directory: true,
            holder: false,
            conditioner,
            wall_clock,
        };
        let endpoint = Endpoint::bind(config, tasks.clone()).await?;

        folder.create()?;
        if folder.label.is_none() {
            let addresses = if let Start::Join(addresses) = &start {
                addresses.clone()
            } else {
                endpoint.contact(endpoint.id()).addresses
            };
            save(&folder.file(TOKEN), &OperatorToken { key: key.clone(), addresses })?;
        }
        let joins = matches!(start, Start::Join(_));
        folder.relabel(key.id(), |label| {
            (label.listen, label.directory) = (Some(endpoint.socket().to_string()), self.advertise.clone());
            label.joined |= joins;
        })?;
        let config = MemberConfig {
            key: key.clone(),
            database: folder.file(DATABASE),
            start,
            snapshot_every: self.snapshot_every,
        };
        let member = Member::start(endpoint.clone(), config).await?;
        if let (Some(file), Ok(world)) = (&self.world, member.world())
            && !world.follows(file)
        {
            tracing::warn!(
                "the world exists, so it keeps its own settings and rules, which differ from the world file's; `amphora rules` applies a file's rules"
            );
        }
        save(&folder.file(TOKEN), &token(&key, &endpoint, &member))?;
        tasks.spawn(keep_token(folder.file(TOKEN), key.clone(), endpoint.clone(), member.clone()));

        let (joined, node) = watch::channel(None);
        tasks.spawn(join_own(self.own_node(&folder, &key, &endpoint, &member), joined));
        let directory = Directory { member, endpoint, key, node, _folder: folder };
        guard.disarm();
        if directory.member.has_leader() {
            directory.wait_for_node().await?;
        }
        Ok(directory)
    }

    /// The world's key, and what to do if the database is empty.
    fn plan(&mut self, folder: &Folder) -> Result<(Keypair, Start)> {
        if let Some(token) = &self.join {
            return token.parse().map(|token: OperatorToken| (token.key, Start::Join(token.addresses)));
        }
        let create = Start::Create(self.world.clone().unwrap_or_default());
        let Some(label) = &folder.label else {
            return Ok(self
                .restore
                .take()
                .map_or((Keypair::generate(), create), |(key, rows)| (key, Start::Restore(rows))));
        };
        let missing = || {
            Error::Local(format!(
                "{} is missing, and the world cannot open without it; restore it from a backup",
                folder.file(TOKEN).display()
            ))
        };
        let token: OperatorToken = keys::read_text(&folder.file(TOKEN))?.ok_or_else(missing)?.parse()?;
        // A member that once joined never founds a world of its own under the same key.
        Ok((token.key, if label.joined { Start::Rejoin(token.addresses) } else { create }))
    }

    async fn address(&self, folder: &Folder) -> Result<SocketAddr> {
        let former = folder.label.as_ref().and_then(|label| label.listen.as_ref()?.parse::<SocketAddr>().ok());
        let advertised = self
            .advertise
            .first()
            .and_then(|address| Some((is_loopback(address), address.rsplit_once(':')?.1.parse().ok()?)));
        let wanted = match (&self.listen, advertised) {
            (Some(address), _) => socket(address).await?,
            (None, Some((local, port))) => {
                (if local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }, port).into()
            }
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
        let mut builder = NodeBuilder::new(Ok(token.invite()))
            .warrant(&token.to_string(), if self.keeper { Role::Keeper } else { Role::Operator })
            .listen(listen);
        for host in self.advertise.iter().filter_map(|address| Some(address.rsplit_once(':')?.0)) {
            builder = builder.advertise(format!("{host}:0"));
        }
        builder.wall_clock = self.wall_clock.clone();
        let builder = if self.keeper { builder.data(folder.file("keeper")) } else { builder };
        self.conditioner.iter().cloned().fold(builder, NodeBuilder::conditioner)
    }
}

async fn join_own(builder: NodeBuilder, joined: watch::Sender<Option<Result<Node>>>) {
    loop {
        match builder.clone().join().await {
            Err(Error::Unavailable(why)) => tracing::info!("waiting for the directory to have a leader: {why}"),
            result => return drop(joined.send_replace(Some(result))),
        }
        tokio::time::sleep(REJOIN).await;
    }
}

/// Keeps the members' addresses in the token file current.
async fn keep_token(path: PathBuf, key: Keypair, endpoint: Endpoint, member: Arc<Member>) {
    let mut saved = token(&key, &endpoint, &member).addresses;
    let mut worlds = member.watch_world();
    while worlds.changed().await.is_ok() {
        let (token, path) = (token(&key, &endpoint, &member), path.clone());
        if std::mem::replace(&mut saved, token.addresses.clone()) != token.addresses
            && let Ok(Err(error)) = endpoint.tasks().blocking(move || save(&path, &token)).await
        {
            tracing::warn!("{error}");
        }
    }
}
