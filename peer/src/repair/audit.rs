//! The overlay decides which version is current. Copies in groups and tiles are checked against it
//! before they are passed on, and a group that has lost objects gets them back from it.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Circle, Ledger, Name, NodeId, Record, Result, Shard, Space, WorldTime, Zone, wire};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Chore;
use crate::shelf::cursor;
use crate::{Peer, Query, ReadMode};

const PATIENCE: Duration = Duration::from_secs(4);
/// One copy is audited this often. It is the last net, under every notice that might be lost.
const AUDIT: Duration = Duration::from_secs(4);
/// Lets the former holders hand over before the overlay is drawn on.
const HAND_OVER: Duration = Duration::from_millis(1500);

impl Peer {
    async fn read_overlay(self: &Arc<Self>, name: &Name, header_only: bool) -> Result<Option<Record>> {
        let query = Query {
            name: name.clone(),
            mode: ReadMode::Fast,
            tiers: Tiers::Overlay,
            header_only,
            deadline: Instant::now() + PATIENCE,
        };
        Ok(self.ask_holders(&query, None).await?.map(|found| found.record))
    }

    /// The header that the overlay has for a record's name.
    pub(super) async fn in_overlay(self: &Arc<Self>, record: &Record) -> Result<Option<Record>> {
        self.read_overlay(record.name(), true).await
    }

    /// Whether a copy that `holder` has in `shard` may be passed on. If it has moved on or been
    /// deleted, it is evicted; if the overlay lacks it, it is spread.
    pub(super) async fn vet(self: &Arc<Self>, record: &Record, shard: Shard, holder: NodeId) -> Result<bool> {
        if !shard.space.is_derived() || record.tiers() == Tiers::Group {
            return Ok(true);
        }
        let newer = match self.in_overlay(record).await? {
            Some(newest) if newest.rank() > record.rank() => newest,
            newest => {
                let whole = record.content().is_some() || !record.is_live(self.session.now());
                if whole && newest.is_none_or(|newest| newest.rank() < record.rank()) {
                    self.repairs.queue(Chore::spread(record.clone(), false));
                }
                return Ok(true);
            }
        };
        let world = self.session.world();
        Chore::evict(&world, record, &newer).into_iter().for_each(|chore| self.repairs.queue(chore));
        if world.places(&newer).contains(&shard) {
            self.read_overlay(record.name(), false)
                .await?
                .into_iter()
                .for_each(|whole| self.repairs.queue(Chore::spread(whole, true)));
        }
        self.ask(
            holder,
            Lane::Play,
            wire::Request { shards: vec![shard.to_wire(0)], op: Some(Op::Evict(newer.header_only().to_wire())) },
        )
        .await?;
        Ok(false)
    }

    pub(super) async fn audit(self: Arc<Self>) {
        loop {
            for space in self.shelf.groups().into_iter().chain([Space::Tiles]) {
                let mut after = Some(Bytes::new());
                while let Some(cursor) = after {
                    sleep(AUDIT).await;
                    after = self.audit_next(space, cursor).await.unwrap_or_default();
                }
            }
        }
    }

    async fn audit_next(self: &Arc<Self>, space: Space, after: Bytes) -> Result<Option<Bytes>> {
        let Some(stub) =
            self.on_shelf(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &after, 1)).await?.pop()
        else {
            return Ok(None);
        };
        let name = Name::from_key(stub.name.clone())?;
        if let Ok(Some(entry)) = self.on_shelf(move |shelf| shelf.get(space, &name)).await {
            let _ = self.vet(&entry.record, Shard::slot(space, entry.slot), self.id()).await;
        }
        Ok(Some(cursor(&stub)))
    }

    /// Refills this node's buckets from the tile index, whenever they may have lost all holders.
    pub(super) async fn restore(self: Arc<Self>) {
        loop {
            self.repairs.restore.notified().await;
            sleep(HAND_OVER).await;
            let Some(ledger) = self.ledger() else { continue };
            let world = self.session.world();
            let Some(at) = world.map.groups.iter().position(|group| group.id == ledger.group) else { continue };
            let site = world.map.groups[at].site;
            let radius = world.map.cells()[at].iter().map(|corner| corner.distance(site)).fold(0.0, f64::max);
            let tiles = Shard::tiles(&world.settings.bounds, &Circle { centre: site, radius });
            let restored = stream::iter(tiles.into_iter().map(Ok))
                .try_for_each_concurrent(8, |tile| self.restore_tile(tile, &ledger))
                .await;
            if restored.is_err() {
                self.repairs.restore.notify_one();
            }
        }
    }

    async fn restore_tile(self: &Arc<Self>, tile: Shard, ledger: &Ledger) -> Result<()> {
        let (world, mut after) = (self.session.world(), Some(Bytes::new()));
        while let Some(cursor) = after {
            let page = self.list_tile(tile, cursor).await?;
            after = page.stubs.last().filter(|_| page.more).map(crate::shelf::cursor);
            let live_here = |stub: &&wire::Stub| {
                self.session.now() < WorldTime::end(stub.ends)
                    && world.map.home_of(stub.position.map(Into::into), stub.home) == Some(ledger.group)
            };
            let names = page.stubs.iter().filter(live_here).filter_map(|stub| Name::from_key(stub.name.clone()).ok());
            // Two holders of each bucket do this, and pass on what they find.
            let own: Vec<_> = names
                .filter(|name| {
                    ledger
                        .holders(Shard::bucket(ledger.group, name).zone.value)
                        .iter()
                        .take(2)
                        .any(|holder| *holder == self.id())
                })
                .collect();
            let restore_one = |name: Name| async move {
                let held = name.clone();
                let space = Space::Group(ledger.group);
                if !matches!(self.on_shelf(move |shelf| shelf.get(space, &held)).await, Ok(Some(_)))
                    && let Some(record) =
                        self.read_overlay(&name, false).await?.filter(|record| record.tiers() == Tiers::Both)
                {
                    let _ = self.repairs.chores.send(Chore::spread(record, true)).await;
                }
                Result::<()>::Ok(())
            };
            stream::iter(own).map(Ok).try_for_each_concurrent(16, restore_one).await?;
        }
        Ok(())
    }

    /// A page of a tile's index, from the first of its holders that has caught up.
    async fn list_tile(self: &Arc<Self>, tile: Shard, after: Bytes) -> Result<wire::Reply> {
        let mut canvass = crate::canvass::Canvass::new(self, Lane::Bulk, [tile], Op::List(wire::List { after }))
            .at_first(1, PATIENCE / 4);
        while canvass.started.elapsed() < PATIENCE {
            let Some(answer) = canvass.next().await else { continue };
            canvass.count(&answer, true);
            if canvass.polls[0].counted() > 0 {
                return Ok(answer.reply);
            }
        }
        Err(amphora_proto::Error::Unavailable(canvass.explain()))
    }
}
