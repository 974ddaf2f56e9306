//! What nodes are told of the world.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::wire::command::Action;
use amphora_proto::{Result, wire};
use derive_new::new;
use parking_lot::Mutex;

use crate::leader::liveness::Liveness;
use crate::raft::consensus::Consensus;

/// Super-peers and keepers report every second.
const TELLING: Duration = Duration::from_millis(1500);

/// Joins who has been heard from to what has been committed.
#[derive(new)]
pub(crate) struct Herald {
    consensus: Arc<Consensus>,
    liveness: Arc<Mutex<Liveness>>,
}

impl Herald {
    /// What to tell a node that has revision `known` of the world.
    pub(crate) fn news(&self, known: u64) -> Result<wire::News> {
        let world = self.consensus.world()?;
        let (population, metered) = self.liveness.lock().census(&world);
        Ok(wire::News {
            world: if world.revision > known { world.encoded.clone() } else { Default::default() },
            time: self.consensus.now().0,
            population,
            metered,
        })
    }

    /// Returns once every super-peer and keeper has been given the news as it is now, or should have been.
    pub(crate) async fn until_all_have_heard(&self) {
        let began = Instant::now();
        let have_heard =
            || self.consensus.world().is_ok_and(|world| self.liveness.lock().have_all_reported(&world, began));
        while !have_heard() && began.elapsed() < TELLING {
            tokio::time::sleep(TELLING / 50).await;
        }
    }

    /// Makes the world list the keepers that report.
    pub(crate) async fn publish_keepers(&self) -> Result<()> {
        let world = self.consensus.world()?;
        let keepers = self.liveness.lock().keepers(&world, Instant::now());
        if keepers == world.keepers {
            return Ok(());
        }
        self.consensus
            .propose_one(Action::Keepers(wire::Contacts { contacts: keepers.iter().map(Into::into).collect() }))
            .await
    }
}
