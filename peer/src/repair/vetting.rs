//! The overlay decides which version is current. Copies in groups and tiles are checked against it
//! before they are passed on.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{NodeId, Record, Result, Shard, wire};
use tokio::time::Instant;

use super::Chore;
use crate::{Peer, ReadMode};

pub(super) const PATIENCE: Duration = Duration::from_secs(4);

impl Peer {
    /// The record that the overlay has for a record's name.
    pub(super) async fn whole_in_overlay(self: &Arc<Self>, record: &Record) -> Result<Option<Record>> {
        self.read_overlay(record.name().clone(), ReadMode::Fast, false, Instant::now() + PATIENCE).await
    }

    /// The header that the overlay has for a record's name.
    pub(super) async fn in_overlay(self: &Arc<Self>, record: &Record) -> Result<Option<Record>> {
        self.read_overlay(record.name().clone(), ReadMode::Fast, true, Instant::now() + PATIENCE).await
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
