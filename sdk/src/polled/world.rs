use amphora_proto::{Error, Result};
use tokio::runtime::Runtime;

use crate::{LocalWorld, LocalWorldBuilder};

/// A [`LocalWorld`] on threads of its own, for a game or a test that has no async runtime.
pub struct BackgroundWorld {
    world: LocalWorld,
    _runtime: Runtime,
}

impl BackgroundWorld {
    /// Starts the world, and returns once players can join.
    pub fn start(builder: LocalWorldBuilder) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.map_err(|error| Error::Local(format!("cannot start the world's thread: {error}")))?;
        Ok(Self { world: runtime.block_on(builder.start())?, _runtime: runtime })
    }
}

impl std::ops::Deref for BackgroundWorld {
    type Target = LocalWorld;

    fn deref(&self) -> &LocalWorld {
        &self.world
    }
}
