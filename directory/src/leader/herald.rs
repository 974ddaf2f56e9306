//! What nodes are told of the world.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Latest;
use amphora_proto::wire::command::Action;
use amphora_proto::{Atlas, GroupId, Keypair, Map, NodeId, Result, World, wire};
use derive_new::new;
use parking_lot::Mutex;

use crate::leader::liveness::Liveness;
use crate::raft::consensus::Consensus;

/// Super-peers and keepers report every second.
const TELLING: Duration = Duration::from_millis(1500);

type Sizes = BTreeMap<GroupId, u32>;

/// Joins who has been heard from to what has been committed.
#[derive(new)]
pub(crate) struct Herald {
    key: Keypair,
    consensus: Arc<Consensus>,
    liveness: Arc<Mutex<Liveness>>,
    #[new(default)]
    drawn: Mutex<Option<Drawn>>,
}

/// The sheets of one revision of the map.
struct Drawn {
    /// The term and the reign. Nodes may have later sheets from any other, which only fresh ones replace.
    era: (Option<u64>, u64),
    map: Arc<Map>,
    atlas: Arc<Atlas>,
}

impl Herald {
    /// The world, and its map in sheets.
    fn drawn(&self) -> Result<(Arc<World>, Arc<Atlas>)> {
        let mut drawn = self.drawn.lock();
        let world = self.consensus.world()?;
        let era = (self.consensus.serving.latest(), world.lineage.reign());
        let (earlier, mut atlas) = match drawn.take().filter(|drawn| drawn.era == era) {
            Some(drawn) => (Some(drawn.map), drawn.atlas),
            None => (None, Arc::new(Atlas::new(world.settings.bounds))),
        };
        if earlier.as_ref().is_none_or(|earlier| earlier.revision != world.map.revision) {
            let amendments = world.map.since(earlier.as_ref().map_or(&[], |earlier| &earlier.groups));
            Arc::make_mut(&mut atlas).redraw(&self.key, world.map.revision, &amendments);
        }
        *drawn = Some(Drawn { era, map: world.map.clone(), atlas: atlas.clone() });
        Ok((world, atlas))
    }

    /// What to tell a node that knows so much.
    pub(crate) fn news(&self, known: &wire::Known, node: Option<NodeId>) -> Result<wire::News> {
        Ok(self.news_and_sizes(known, node)?.0)
    }

    /// The same, and for a super-peer the last count of each group on its map.
    pub(crate) fn news_and_sizes(&self, known: &wire::Known, node: Option<NodeId>) -> Result<(wire::News, Sizes)> {
        let (world, atlas) = self.drawn()?;
        let led = node.and_then(|node| world.map.led_by(node));
        let wanted = atlas.wanted(&world.map, known, led);
        let (sheets, mut liveness) = (wanted.lacking(known), self.liveness.lock());
        let groups = wanted.sheets().take_while(|_| led.is_some()).flat_map(|sheet| &sheet.groups);
        let sizes = groups.filter_map(|group| Some((group.id, liveness.size(group.id)?))).collect();
        let (population, metered) = liveness.census(&world, Instant::now());
        drop(liveness);
        let account = if world.revision > known.world { world.encoded.clone() } else { Default::default() };
        Ok((wire::News { world: account, sheets, time: self.consensus.now().0, population, metered }, sizes))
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
