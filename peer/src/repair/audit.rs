//! The overlay decides which version is current. Copies in groups and tiles are checked against it
//! before they are passed on, and slowly all the time.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Name, NodeId, Record, Result, Shard, Space, Zone, wire};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::Chore;
use crate::shelf::cursor;
use crate::{Peer, Query, ReadMode};

pub(super) const PATIENCE: Duration = Duration::from_secs(4);
/// One copy is audited this often. It is the last net, under every notice that might be lost.
const AUDIT: Duration = Duration::from_secs(4);

impl Peer {
    pub(super) async fn read_overlay(self: &Arc<Self>, name: &Name, header_only: bool) -> Result<Option<Record>> {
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
    pub(crate) async fn vet(self: &Arc<Self>, record: &Record, shard: Shard, holder: NodeId) -> Result<bool> {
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
}
