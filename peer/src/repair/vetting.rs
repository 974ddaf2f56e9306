//! The overlay decides which version is current. Copies in groups and tiles are checked against it
//! before they are passed on.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{NodeId, Record, Result, Shard, Space, wire};
use tokio::time::Instant;

use super::Chore;
use crate::shelf::Batch;
use crate::{Peer, ReadMode};

pub(super) const PATIENCE: Duration = Duration::from_secs(4);
/// A write whose header is in a tile has had this long to reach the overlay.
const OVERDUE: Duration = Duration::from_secs(20);

impl Peer {
    fn vetting_deadline(&self) -> Instant {
        Instant::now() + self.lag().stretch(PATIENCE)
    }

    /// On the far side of a partition, an object's absence proves nothing.
    fn is_overdue(&self, record: &Record) -> bool {
        self.session.now().since(record.version().time()) > OVERDUE && self.session.directory_is_up()
    }

    /// Drops a tile's header whose write got no further, as it would hide the version before from area queries.
    /// If the value turns up after all, the overlay's holders bring the header back.
    pub(super) async fn retract(self: &Arc<Self>, header: &Record) -> Result<()> {
        let newest = self.newest_in_overlay(header.name().clone(), false, self.vetting_deadline()).await?;
        if !self.is_overdue(header) || newest.as_ref().is_some_and(|newest| newest.rank() >= header.rank()) {
            return Ok(());
        }
        let header = header.clone();
        let drop_it = move |batch: &mut Batch<'_>| match batch.get(Space::Tiles, header.name())? {
            Some(held) if held.record.rank() == header.rank() => batch.set(Space::Tiles, header.name(), None),
            _ => Ok(()),
        };
        self.on_shelf(move |shelf| shelf.change(false, drop_it)?).await?;
        newest.into_iter().for_each(|newest| self.repairs.queue(Chore::spread(newest, true)));
        Ok(())
    }

    /// The record that the overlay has for a record's name.
    pub(super) async fn whole_in_overlay(self: &Arc<Self>, record: &Record) -> Result<Option<Record>> {
        self.read_overlay(Lane::Repair, record.name().clone(), ReadMode::Fast, false, self.vetting_deadline()).await
    }

    /// The header that the overlay has for a record's name.
    pub(super) async fn in_overlay(self: &Arc<Self>, record: &Record) -> Result<Option<Record>> {
        self.read_overlay(Lane::Repair, record.name().clone(), ReadMode::Fast, true, self.vetting_deadline()).await
    }

    /// Whether a copy that `holder` has in `shard` may be passed on. If it has moved on or been
    /// deleted, it is evicted; if the overlay lacks it, it is spread, or as a bare header, doubted.
    pub(crate) async fn vet(self: &Arc<Self>, record: &Record, shard: Shard, holder: NodeId) -> Result<bool> {
        if !shard.space.is_derived() || record.tiers() == Tiers::Group {
            return Ok(true);
        }
        let newer = match self.in_overlay(record).await? {
            Some(newest) if newest.rank() > record.rank() => newest,
            newest => {
                let whole = record.content().is_some() || !record.is_live(self.session.now());
                let lacking = newest.is_none_or(|newest| newest.rank() < record.rank());
                if lacking && whole {
                    self.repairs.queue(Chore::spread(record.clone(), false));
                } else if lacking && self.is_overdue(record) {
                    let doubt = Some(Op::Doubt(record.name().key()));
                    self.ask(holder, Lane::Play, wire::Request { shards: Vec::new(), op: doubt }).await?;
                    return Ok(false);
                }
                return Ok(true);
            }
        };
        let world = self.session.world();
        Chore::evict(&world, record, &newer).into_iter().for_each(|chore| self.repairs.queue(chore));
        if world.places(&newer).contains(&shard) {
            self.whole_in_overlay(record)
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
}
