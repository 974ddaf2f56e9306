//! Fast, parallel and safe reads from the holders of a name, this node among them.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::Tiers;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Name, NameKey, Record, Result, Shard, Space, wire};
use derive_new::new;
use futures::FutureExt;
use tokio::time::Instant;

use super::floors::Floor;
use super::modes::{Query, ReadMode};
use super::reading::{Found, Reading, Source};
use crate::asking::{Canvasser, Links, Lookout};
use crate::records::Checker;
use crate::seats::{Ledgers, Standing};
use crate::shelf::Shelf;

/// How much longer a holder is waited for in a lane that yields, before the others are asked.
const YIELDING: Duration = Duration::from_millis(500);

/// Reads names from their holders.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Reader {
    session: Arc<Session>,
    checker: Arc<Checker>,
    shelf: Arc<Shelf>,
    ledgers: Arc<Ledgers>,
    standing: Arc<Standing>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    lookout: Arc<Lookout>,
}

impl Reader {
    /// The newest record of a name in the overlay, live or not.
    pub async fn newest_in_overlay(&self, name: Name, header_only: bool, deadline: Instant) -> Result<Option<Record>> {
        self.read_overlay(Lane::Play, name, ReadMode::Safe, header_only, deadline).await
    }

    /// What the overlay alone has under a name, live or not.
    pub(crate) async fn read_overlay(
        &self,
        lane: Lane,
        name: Name,
        mode: ReadMode,
        header_only: bool,
        deadline: Instant,
    ) -> Result<Option<Record>> {
        let query = Query { name, mode, tiers: Tiers::Overlay, header_only, deadline };
        Ok(self.ask_holders(&query, None, lane).await?.map(|found| found.record))
    }

    /// The record of which this is the header, or a later one, from one holder in the overlay.
    pub(crate) async fn complete(&self, lane: Lane, header: &Record, deadline: Instant) -> Result<Option<Record>> {
        let query = Query {
            name: header.name().clone(),
            mode: ReadMode::Fast,
            tiers: Tiers::Overlay,
            header_only: false,
            deadline,
        };
        let floor = Floor::of(header);
        Ok(self.ask_holders(&query, Some(floor), lane).await?.map(|found| found.record))
    }

    fn shards_to_read(&self, query: &Query) -> Vec<Shard> {
        let overlay = (query.tiers != Tiers::Group).then(|| self.session.world().overlay_shard(&query.name));
        let group = self
            .ledgers
            .own()
            .filter(|_| query.tiers != Tiers::Overlay)
            .map(|ledger| Shard::bucket(ledger.group, &query.name));
        overlay.into_iter().chain(group).collect()
    }

    pub(super) async fn ask_holders(&self, query: &Query, floor: Option<Floor>, lane: Lane) -> Result<Option<Found>> {
        let shards = self.shards_to_read(query);
        shards.first().ok_or_else(|| Error::Unavailable("this node is in no group".into()))?;
        // One that woke to find nobody has no idea how old its copies are.
        let cut_off = self.standing.was_cut_off() && self.standing.is_current();
        if query.mode == ReadMode::Fast || (cut_off && query.mode == ReadMode::Parallel) {
            let is_usable = |shard: &Shard| cut_off || (self.standing.serves(*shard) && !self.shelf.is_failing());
            for shard in shards.iter().rev().copied().filter(is_usable) {
                let name = query.name.clone();
                let Ok(Some(entry)) = self.shelf.run(move |shelf| shelf.get(shard.space, &name)).await else {
                    continue;
                };
                let current = floor.is_none_or(|floor| entry.record.version() >= floor.version);
                // That an object has gone is only for the overlay to say.
                let answers = match entry.record.is_live(self.session.now()) {
                    true => entry.record.content().is_some(),
                    false => shard == shards[0] && !cut_off,
                };
                if current && answers {
                    return Ok(Some(Found { record: entry.record, source: Source::of(shard.space), hops: 0 }));
                }
            }
        }
        // Boxed, so that a read of this node's own copy does not move a canvass's worth of state.
        self.ask_others(query, floor, shards, lane).boxed().await
    }

    async fn ask_others(
        &self,
        query: &Query,
        floor: Option<Floor>,
        shards: Vec<Shard>,
        lane: Lane,
    ) -> Result<Option<Found>> {
        if self.standing.was_cut_off() || self.session.check_standing().is_err() {
            self.lookout.be_in_touch(query.deadline).boxed().await?;
        }
        let bulk = shards[0].space == Space::Segments && !query.header_only;
        let get = Op::Get(wire::Get { name: query.name.key(), header_only: query.header_only });
        let mut canvass = self.canvasser.start(if bulk { Lane::Bulk } else { lane }, shards, get);
        if query.mode == ReadMode::Fast {
            // What yields may wait its turn, and asking everyone too soon would make that worse.
            let yielding = if bulk {
                4 * YIELDING
            } else if lane.yields() {
                YIELDING
            } else {
                Duration::ZERO
            };
            canvass = canvass.at_first(1, self.links.hedge() + yielding);
        }
        let mut reading = Reading::new(&self.session, &self.checker, &self.links, query, floor, canvass);
        loop {
            match reading.canvass.next().await {
                Some(answer) => {
                    if let Some(first) = reading.hear(answer) {
                        return Ok(Some(first));
                    }
                }
                None => match self.shards_to_read(query) {
                    shards if shards.is_empty() => {}
                    shards => reading.canvass.retarget(shards),
                },
            }
            if let Some(result) = reading.conclude() {
                if let Ok(Some(found)) = &result {
                    reading.mend(&found.record);
                }
                return result;
            }
            if reading.canvass.is_past(query.deadline) {
                return Err(reading.failure());
            }
        }
    }
}
