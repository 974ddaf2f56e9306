//! A whole world in one process.

use std::path::{Path, PathBuf};

use amphora_proto::{Error, Result, WorldFile};
use tempfile::TempDir;

use crate::builder::StoreWrapper;
use crate::{Conditioner, Directory, DirectoryBuilder, Node, NodeBuilder, Operator};

/// A world on loopback, with real sockets and a real directory, for a game's tests and for trying things.
pub struct LocalWorld {
    /// None for a member that a test has stopped.
    pub(crate) members: Vec<Option<Directory>>,
    pub(crate) builders: Vec<DirectoryBuilder>,
    invite: String,
    token: String,
    conditioner: Option<Conditioner>,
    path: PathBuf,
    _scratch: Option<TempDir>,
}

/// The options of a [`LocalWorld`].
#[must_use]
pub struct LocalWorldBuilder {
    world: Option<WorldFile>,
    loosen: bool,
    data: Option<PathBuf>,
    members: usize,
    keeper: bool,
    conditioner: Option<Conditioner>,
    pub(crate) snapshot_every: Option<u64>,
    relay_budget: Option<u64>,
    /// A world on one machine has no other clock to go by.
    pub(crate) trust_clock: bool,
    /// For each member's keeper.
    pub(crate) store_wrappers: Vec<StoreWrapper>,
}

impl LocalWorld {
    /// Starts a default world: one directory member and a keeper, in a temporary folder.
    pub async fn start() -> Result<Self> {
        Self::builder().start().await
    }

    /// Starts to set up a world.
    pub fn builder() -> LocalWorldBuilder {
        LocalWorldBuilder {
            world: None,
            loosen: false,
            data: None,
            members: 1,
            keeper: true,
            conditioner: None,
            snapshot_every: None,
            relay_budget: None,
            trust_clock: true,
            store_wrappers: Vec::new(),
        }
    }

    /// The world's invite. Other processes on this machine can join with it too.
    pub fn invite(&self) -> &str {
        &self.invite
    }

    /// The world's operator token.
    pub fn operator_token(&self) -> &str {
        &self.token
    }

    /// The folder that the world is in. It is also its first directory member's.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The world's settings.
    pub fn settings(&self) -> Result<crate::Settings> {
        let member = self
            .members
            .iter()
            .flatten()
            .next()
            .ok_or_else(|| Error::Unavailable("the directory has stopped".into()))?;
        Ok(member.member.world()?.settings.clone())
    }

    /// Starts to join this world. Players' keys stay in the world's folder, not the user's.
    pub fn node(&self) -> NodeBuilder {
        let mut builder = Node::builder(&self.invite);
        builder.home = Some(self.path.join("keys"));
        self.conditioner.iter().cloned().fold(builder, NodeBuilder::conditioner)
    }

    /// Connects as the world's operator.
    pub async fn operator(&self) -> Result<Operator> {
        Operator::over(self.node(), &self.token).await
    }

    /// Stops gracefully.
    pub async fn stop(mut self) {
        for member in self.members.drain(..).rev().flatten() {
            member.stop().await;
        }
    }
}

impl LocalWorldBuilder {
    /// The world's settings and rules.
    pub fn world(self, file: WorldFile) -> Self {
        Self { world: Some(file), ..self }
    }

    /// As [`DirectoryBuilder::loosen`].
    pub fn loosen(self, loosen: bool) -> Self {
        Self { loosen, ..self }
    }

    /// Keeps the world in this folder, with its backups, and reopens the one that is there.
    pub fn data(self, folder: impl Into<PathBuf>) -> Self {
        Self { data: Some(folder.into()), ..self }
    }

    /// The number of directory members: one by default.
    pub fn members(self, members: usize) -> Self {
        Self { members, ..self }
    }

    /// Whether each member runs a keeper, as it does by default.
    pub fn keeper(self, keeper: bool) -> Self {
        Self { keeper, ..self }
    }

    /// Each member's [relay budget](DirectoryBuilder::relay_budget).
    pub fn relay_budget(self, bytes_per_second: u64) -> Self {
        Self { relay_budget: Some(bytes_per_second), ..self }
    }

    /// Runs the links of the directory, and of every node from [`LocalWorld::node`], through a conditioner.
    pub fn conditioner(self, conditioner: Conditioner) -> Self {
        Self { conditioner: Some(conditioner), ..self }
    }

    /// Starts the world.
    pub async fn start(self) -> Result<LocalWorld> {
        let scratch = self.data.is_none().then(|| tempfile::Builder::new().prefix("amphora-").tempdir()).transpose();
        let scratch = scratch.map_err(|error| Error::Local(format!("cannot make a temporary folder: {error}")))?;
        let path = self.data.or(scratch.as_ref().map(|scratch| scratch.path().into())).unwrap_or_default();
        let builder = |index: usize| {
            let mut builder =
                Directory::builder(if index == 0 { path.clone() } else { path.join(format!("member-{index}")) })
                    .keeper(self.keeper)
                    .loosen(self.loosen)
                    .trust_clock(self.trust_clock);
            builder = if scratch.is_some() { builder.no_backups() } else { builder };
            builder.relay_budget = self.relay_budget.unwrap_or(builder.relay_budget);
            builder.snapshot_every = self.snapshot_every.unwrap_or(builder.snapshot_every);
            builder.store_wrapper = self.store_wrappers.get(index).cloned();
            self.conditioner
                .iter()
                .cloned()
                .fold(self.world.iter().cloned().fold(builder, DirectoryBuilder::world), DirectoryBuilder::conditioner)
        };
        let (builders, mut members): (Vec<_>, Vec<Directory>) = ((0..self.members).map(builder).collect(), Vec::new());
        for builder in builders.iter().cloned() {
            members.push(
                members
                    .first()
                    .map(Directory::operator_token)
                    .into_iter()
                    .fold(builder, DirectoryBuilder::join)
                    .start()
                    .await?,
            );
        }
        let first =
            members.first().ok_or_else(|| Error::BadRequest("a world needs at least one directory member".into()))?;
        let mut token: amphora_proto::OperatorToken = first.operator_token().parse()?;
        token.addresses = members.iter().map(|member| member.endpoint.socket().to_string()).collect();
        let (invite, token, members) =
            (token.invite().to_string(), token.to_string(), members.into_iter().map(Some).collect());
        Ok(LocalWorld { members, builders, invite, token, conditioner: self.conditioner, path, _scratch: scratch })
    }
}
