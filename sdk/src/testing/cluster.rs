//! A world and its players, with faults on call. Scripted tests and random scenarios share it.

use std::time::Duration;

use amphora_proto::{Position, Result};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::members::ids;
use super::{Disk, WallClock};
use crate::{Conditioner, Directory, LocalWorld, Node, NodeBuilder};

/// Joins that run at once.
const JOINING: usize = 4;

/// What a cluster is made of.
#[derive(Clone)]
pub struct Layout {
    /// The world file's text; empty for none.
    pub world: String,
    /// Directory members.
    pub members: usize,
    /// Whether each member runs a keeper.
    pub keeper: bool,
    /// Whether players have data folders.
    pub disk: bool,
    /// Whether nodes connect in memory rather than by sockets.
    pub in_memory: bool,
    /// Entries between compactions of the directory's log.
    pub snapshot_every: Option<u64>,
    /// Decides the players' keys, and so who holds what, and the jitter.
    pub seed: u64,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            world: String::new(),
            members: 1,
            keeper: false,
            disk: false,
            in_memory: false,
            snapshot_every: None,
            seed: 1,
        }
    }
}

pub(super) struct Player {
    builder: NodeBuilder,
    id: String,
    pub(super) clock: WallClock,
    pub(super) disk: Disk,
    pub(super) node: Option<Node>,
    killed: bool,
    is_keeper: bool,
}

/// See the module.
pub struct Cluster {
    /// The links between all of them.
    pub net: Conditioner,
    layout: Layout,
    base: NodeBuilder,
    pub(super) world: Mutex<LocalWorld>,
    pub(super) member_disks: Mutex<Vec<Disk>>,
    /// For each member, its id and its keeper's.
    pub(super) member_ids: Mutex<Vec<Vec<String>>>,
    pub(super) players: Mutex<Vec<Player>>,
}

impl Cluster {
    /// Starts the directory, with no players yet.
    pub async fn start(layout: Layout) -> Result<Self> {
        let net = if layout.in_memory {
            amphora_net::conditioner_in_memory(layout.seed)
        } else {
            Conditioner::new(layout.seed)
        };
        let mut builder = LocalWorld::builder().members(layout.members).keeper(layout.keeper).conditioner(net.clone());
        if !layout.world.is_empty() {
            builder = builder.world(layout.world.parse()?);
        }
        (builder.snapshot_every, builder.trust_clock) = (layout.snapshot_every, false);
        let member_disks: Vec<_> = (0..layout.members).map(|_| Disk::default()).collect();
        builder.store_wrappers = member_disks.iter().map(Disk::wrapper).collect();
        let mut world = builder.start().await?;
        // A member that starts again leaves the rules as a test has made them.
        world.builders.iter_mut().for_each(|member| member.world = None);
        let member_ids = Mutex::new(world.members.iter().flatten().map(ids).collect());
        Ok(Self {
            net,
            layout,
            base: world.node(),
            world: Mutex::new(world),
            member_ids,
            member_disks: Mutex::new(member_disks),
            players: Mutex::default(),
        })
    }

    /// A builder for a node that the cluster does not keep track of.
    pub fn builder(&self) -> NodeBuilder {
        self.base.clone()
    }

    /// The world's operator token.
    pub fn token(&self) -> String {
        self.world.lock().operator_token().into()
    }

    /// Connects as the operator.
    pub async fn operator(&self) -> Result<crate::Operator> {
        crate::Operator::over(self.builder(), &self.token()).await
    }

    /// A player's data folder, if the layout gives it one.
    pub fn folder(&self, player: usize) -> std::path::PathBuf {
        self.world.lock().path().join(format!("p{player}"))
    }

    /// Joins the next player, named `p` and its index, and returns that index.
    pub async fn join(&self, at: Position) -> Result<usize> {
        self.join_with(|builder| builder.at(at.x, at.y)).await
    }

    /// The same, with other options.
    pub async fn join_with(&self, options: impl FnOnce(NodeBuilder) -> NodeBuilder) -> Result<usize> {
        let index = self.enlist(options);
        self.restart(index).await.map(|_| index)
    }

    /// Adds a player that has yet to start.
    pub fn enlist(&self, options: impl FnOnce(NodeBuilder) -> NodeBuilder) -> usize {
        self.add(false, |builder, index| options(builder.player(format!("p{index}"))))
    }

    /// The same for a keeper on a machine of its own. It has an index among the players, and is never [`live`](Self::live).
    pub fn enlist_keeper(&self) -> usize {
        self.add(true, |builder, _| builder.keeper(&self.token()))
    }

    fn add(&self, is_keeper: bool, options: impl FnOnce(NodeBuilder, usize) -> NodeBuilder) -> usize {
        let mut players = self.players.lock();
        let index = players.len();
        let secret = *blake3::hash(format!("{} {index}", self.layout.seed).as_bytes()).as_bytes();
        let mut builder = self.builder().key(secret);
        if self.layout.disk {
            builder = builder.data(self.folder(index));
        }
        let (clock, disk) = (WallClock::default(), Disk::default());
        (builder.network.wall_clock, builder.store_wrapper) = (clock.clone(), Some(disk.wrapper()));
        let id = amphora_proto::Keypair::from_secret(secret).id().to_string();
        players.push(Player {
            builder: options(builder, index),
            id,
            clock,
            disk,
            node: None,
            killed: false,
            is_keeper,
        });
        index
    }

    /// Joins a player at each position.
    pub async fn join_all(&self, positions: impl IntoIterator<Item = Position>) -> Result<()> {
        stream::iter(positions).map(|at| self.join(at)).buffered(JOINING).try_for_each(async |_| Ok(())).await
    }

    /// Starts a player again as itself, where it was.
    pub async fn restart(&self, player: usize) -> Result<Node> {
        let builder = self.players.lock()[player].builder.clone();
        self.net.reconnect(&self.id(player));
        let node = Box::pin(builder.join()).await?;
        self.players.lock()[player].node = Some(node.clone());
        Ok(node)
    }

    fn retire(&self, player: usize) -> Option<Node> {
        let player = &mut self.players.lock()[player];
        let node = player.node.take()?;
        player.builder =
            node.status().position.into_iter().fold(player.builder.clone(), |builder, at| builder.at(at.x, at.y));
        Some(node)
    }

    /// Makes a player vanish, as when its power fails: nobody is told, and no connection is seen to close.
    pub async fn kill(&self, player: usize) {
        if let Some(node) = self.retire(player) {
            self.players.lock()[player].killed = true;
            self.net.isolate(&self.id(player));
            node.stop(false).await;
        }
    }

    /// Makes a player leave gracefully.
    pub async fn leave(&self, player: usize) {
        if let Some(node) = self.retire(player) {
            // A caller on another thread may have just been given the node.
            tokio::time::sleep(Duration::from_millis(20)).await;
            node.leave().await;
        }
    }

    /// A player's node, unless it is down.
    pub fn node(&self, player: usize) -> Option<Node> {
        self.players.lock().get(player)?.node.clone()
    }

    /// The players that are up, with their indexes.
    pub fn live(&self) -> Vec<(usize, Node)> {
        self.players
            .lock()
            .iter()
            .enumerate()
            .filter(|(_, player)| !player.is_keeper)
            .filter_map(|(index, player)| Some((index, player.node.clone()?)))
            .collect()
    }

    /// Whether a player has ever been killed.
    pub fn was_killed(&self, player: usize) -> bool {
        self.players.lock()[player].killed
    }

    /// A player's node id.
    pub fn id(&self, player: usize) -> String {
        self.players.lock()[player].id.clone()
    }

    /// The player with this node id.
    pub fn index_of(&self, id: &str) -> Option<usize> {
        self.players.lock().iter().position(|player| player.id == id)
    }

    /// A player's wall clock.
    pub fn clock(&self, player: usize) -> WallClock {
        self.players.lock()[player].clock.clone()
    }

    /// The keepers that are up.
    pub fn keepers(&self) -> Vec<Node> {
        let mut keepers: Vec<_> = self
            .world
            .lock()
            .members
            .iter()
            .flatten()
            .filter_map(Directory::node)
            .filter(|_| self.layout.keeper)
            .collect();
        keepers.extend(self.players.lock().iter().filter(|it| it.is_keeper).filter_map(|it| it.node.clone()));
        keepers
    }
}
