//! Which of the ways to an object a read takes.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::Tiers;
use amphora_proto::{Name, Record, Result, Version, VersionParts, WorldTime};
use derive_new::new;
use tokio::time::Instant;

use super::floors::Floors;
use super::guarded::Guarded;
use super::modes::{Query, ReadMode};
use super::reader::Reader;
use super::reading::{Found, Source};
use super::rewriter::Rewriter;
use crate::feeds::Views;
use crate::holder::{Chore, Chores};
use crate::seats::Standing;

/// How long peers are asked for a guarded object before the directory is.
const PEERS_FIRST: Duration = Duration::from_millis(1500);

/// The game's reads. They never go back on what this node has written or read.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Reads {
    session: Arc<Session>,
    standing: Arc<Standing>,
    views: Arc<Views>,
    chores: Arc<Chores>,
    floors: Arc<Floors>,
    reader: Arc<Reader>,
    rewriter: Arc<Rewriter>,
    guarded: Arc<Guarded>,
}

impl Reads {
    /// Reads an object's record, if it is live.
    pub async fn fetch(&self, query: Query) -> Result<Option<Found>> {
        let guarded = query.tiers == Tiers::Both && self.session.world().rules().policy(&query.name).guarded;
        let live = |found: &Found| found.record.is_live(self.session.now());
        let at_hand = query.mode == ReadMode::Fast && query.tiers == Tiers::Both;
        let usable = |record: &Record| {
            self.standing.is_current() && !self.session.world().has_undone(record) && self.floors.admits(record)
        };
        let watched = || self.views.find(&query.name, || self.standing.pauses(), || self.session.now());
        if at_hand && let Some(record) = watched().filter(usable) {
            return Ok(Some(Found { record, source: Source::Watch, hops: 0 }));
        }
        if at_hand
            && let Some(record) = self.rewriter.held_back(&query.name)
            && record.is_live(self.session.now())
            && usable(&record)
        {
            return Ok(Some(Found { record, source: Source::Overlay, hops: 0 }));
        }
        if !guarded {
            return Ok(self.read(&query).await?.filter(live));
        }
        // Peers may have lost a guarded object, so only its signed end or the directory says that there is none.
        let hurried = Query { deadline: query.deadline.min(Instant::now() + PEERS_FIRST), ..query.clone() };
        if query.mode != ReadMode::Safe
            && let Ok(Some(found)) = self.read(if self.session.directory_is_up() { &hurried } else { &query }).await
        {
            return Ok(Some(found).filter(live));
        }
        let record = Box::pin(self.guarded.read(&query.name, query.deadline)).await?;
        if let Some(record) = record.clone().filter(|_| query.mode != ReadMode::Safe) {
            self.chores.queue(Chore::spread(record, false));
        }
        // The time of this node may be ahead of that of the directory.
        Ok(record.map(|record| Found { record, source: Source::Directory, hops: 0 }).filter(live))
    }

    /// The newest version of a name that this node has written or read since it started, and when that ends.
    pub fn last_seen(&self, name: &Name) -> Option<(Version, WorldTime)> {
        self.floors.get(name).map(|floor| (floor.version, floor.ends))
    }

    /// Reads a name from its holders, never going back on what this node has written or read.
    pub async fn read(&self, query: &Query) -> Result<Option<Found>> {
        let erased = self.session.world().erased_until(&query.name);
        let floor = self
            .floors
            .get(&query.name)
            .filter(|floor| query.tiers != Tiers::Group && Some(floor.version.time()) > erased);
        let found = self.reader.ask_holders(query, floor, Lane::Play).await?;
        if let Some(found) =
            found.as_ref().filter(|found| floor.is_none_or(|floor| floor.version < found.record.version()))
        {
            self.floors.note(&found.record);
        }
        Ok(found)
    }
}
