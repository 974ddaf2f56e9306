//! The overlay decides which version is current. Copies in groups and tiles are checked against it
//! before they are passed on.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NameKey, NodeId, Record, Result, Shard, Space, VersionParts, WorldTime, wire};
use derive_new::new;
use tokio::time::Instant;

use crate::asking::{Canvasser, Links};
use crate::calls::{ReadMode, Reader};
use crate::holder::{Chore, Chores};
use crate::shelf::{Chronicler, Entry, cursor};

pub(super) const PATIENCE: Duration = Duration::from_secs(4);
/// A write whose header is in a tile has had this long to reach the overlay.
const OVERDUE: Duration = Duration::from_secs(20);

/// Asks the overlay about copies that derive from it.
#[derive(new)]
pub(crate) struct Vetting {
    session: Arc<Session>,
    chronicler: Arc<Chronicler>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    chores: Arc<Chores>,
    reader: Arc<Reader>,
}

impl Vetting {
    fn deadline(&self) -> Instant {
        Instant::now() + self.session.lag().stretch(PATIENCE)
    }

    /// On the far side of a partition, an object's absence proves nothing.
    fn is_overdue(&self, record: &Record) -> bool {
        self.session.now().since(record.version().time()) > OVERDUE && self.session.directory_is_up()
    }

    /// Whether the overlay lacks a name because it has forgotten its deletion, and not because it never had it.
    async fn is_forgotten(&self, record: &Record) -> Result<bool> {
        let (world, time) = (self.session.world(), record.version().time());
        if self.session.now() < time + world.settings.forget_after {
            return Ok(false);
        }
        let shard = world.overlay_shard(record.name());
        let cursors = vec![cursor(&wire::Stub {
            slot: shard.zone.value.into(),
            name: record.name().key(),
            ..Default::default()
        })];
        let (mut canvass, mut horizon) =
            (self.canvasser.start(Lane::Repair, [shard], Op::Lookup(wire::Lookup { cursors })), 0);
        while !canvass.polls[0].is_met() {
            if canvass.is_past(canvass.started + self.session.lag().stretch(PATIENCE)) {
                return Err(Error::Unavailable(canvass.explain()));
            }
            let Some(answer) = canvass.next().await else { continue };
            canvass.count(&answer, true);
            for (_, standing) in answer.standings.iter().filter(|(_, standing)| standing.ready) {
                if !answer.reply.stubs.is_empty() {
                    return Ok(false);
                }
                horizon = standing.horizon.max(horizon);
            }
        }
        Ok(time.0 < horizon)
    }

    /// Drops a copy whose deletion has been forgotten. Also a tile's header whose write got no further, as it would hide the
    /// version before from area queries; if the value turns up after all, the overlay's holders bring the header back.
    pub(super) async fn retract(&self, copy: &Record, space: Space) -> Result<()> {
        let newest = self.reader.newest_in_overlay(copy.name().clone(), false, self.deadline()).await?;
        let is_void = match &newest {
            _ if copy.tiers() == Tiers::Group => false,
            Some(newest) if newest.rank() >= copy.rank() => false,
            _ if space == Space::Tiles => self.is_overdue(copy),
            newest => newest.is_none() && self.is_forgotten(copy).await?,
        };
        if is_void {
            self.drop_copy(copy, space).await?;
            newest.into_iter().for_each(|newest| self.chores.queue(Chore::spread(newest, true)));
        }
        Ok(())
    }

    async fn drop_copy(&self, copy: &Record, space: Space) -> Result<()> {
        let stub = wire::Stub { name: copy.name().key(), ..Entry::new(copy.clone(), 0, WorldTime(0)).stub() };
        self.chronicler.drop_entries(space, vec![stub]).await
    }

    /// The record that the overlay has for a name.
    pub(super) async fn whole_in_overlay(&self, name: &Name) -> Result<Option<Record>> {
        self.reader.read_overlay(Lane::Repair, name.clone(), ReadMode::Fast, false, self.deadline()).await
    }

    /// The header that the overlay has for a record's name.
    pub(super) async fn in_overlay(&self, record: &Record) -> Result<Option<Record>> {
        self.reader.read_overlay(Lane::Repair, record.name().clone(), ReadMode::Fast, true, self.deadline()).await
    }

    /// Whether a copy that `holder` has in `shard` may be passed on. If it has moved on or been
    /// deleted, it is evicted; if the overlay lacks it, it is spread, or as a bare header, doubted.
    pub(crate) async fn vet(&self, record: &Record, shard: Shard, holder: NodeId) -> Result<bool> {
        if !shard.space.is_derived() || record.tiers() == Tiers::Group {
            return Ok(true);
        }
        let newer = match self.in_overlay(record).await? {
            Some(newest) if newest.rank() > record.rank() => newest,
            newest => {
                let whole = record.content().is_some() || !record.is_live(self.session.now());
                let is_forgotten = newest.is_none() && self.is_forgotten(record).await?;
                let lacking = newest.is_none_or(|newest| newest.rank() < record.rank());
                if is_forgotten && holder == self.session.id() {
                    return self.drop_copy(record, shard.space).await.map(|()| false);
                } else if is_forgotten || (lacking && !whole && self.is_overdue(record)) {
                    let doubt = Some(Op::Doubt(record.name().key()));
                    self.links
                        .ask(holder, Lane::Play, wire::Request { shards: vec![shard.to_wire(0)], op: doubt })
                        .await?;
                    return Ok(false);
                } else if lacking && whole {
                    self.chores.queue(Chore::spread(record.clone(), false));
                }
                return Ok(true);
            }
        };
        let world = self.session.world();
        Chore::evict(&world, record, &newer).into_iter().for_each(|chore| self.chores.queue(chore));
        if world.places(&newer).contains(&shard) {
            self.whole_in_overlay(record.name())
                .await?
                .into_iter()
                .for_each(|whole| self.chores.queue(Chore::spread(whole, true)));
        }
        self.links
            .ask(
                holder,
                Lane::Play,
                wire::Request { shards: vec![shard.to_wire(0)], op: Some(Op::Evict(newer.header_only().to_wire())) },
            )
            .await?;
        Ok(false)
    }
}
