//! A holder's answers to requests that leave its shelf as it is: reads, summaries and notices.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use amphora_net::Session;
use amphora_proto::wire::request::Op;
use amphora_proto::{
    Certificate, Error, Filter, Name, NameKey, Refusals, Result, Shard, Space, VersionParts, limits, wire,
};
use derive_new::new;

use super::chores::{Chore, Chores};
use super::doubts::Doubts;
use super::evictions::Evictions;
use super::standings::Standings;
use crate::asking::Discovery;
use crate::records::{Liar, Lie, STUBS, as_told};
use crate::seats::Seating;
use crate::shelf::{Chronicler, Entry, Shelf, combined_digest};

/// Reads the shelf for others, and takes their notices.
#[derive(new)]
pub(super) struct Lookups {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
    discovery: Arc<Discovery>,
    standings: Arc<Standings>,
    chores: Arc<Chores>,
    evictions: Arc<Evictions>,
    doubts: Arc<Doubts>,
    liar: Arc<Liar>,
    /// Bytes of segments sent to readers.
    #[new(default)]
    pub(super) served: AtomicU64,
}

impl Lookups {
    pub(super) fn read_one(&self, caller: &Certificate, request: wire::Request) -> Result<wire::Reply> {
        let (shards, mut reply) = self.standings.of(&request.shards)?;
        match request.op {
            Some(Op::Get(get)) => self.get(caller, &shards, get, false, &mut reply)?,
            Some(Op::Copy(get)) => self.get(caller, &shards, get, true, &mut reply)?,
            Some(Op::Annals(_)) => reply.annals = Some(self.chronicler.annals().to_wire()),
            Some(Op::Usage(_)) => reply.usage = self.shelf.largest_players(limits::PAGE).into_iter().collect(),
            Some(Op::Lookup(lookup)) => {
                let ([shard], ..=STUBS) = (&shards[..], lookup.cursors.len()) else {
                    return Err(Error::malformed("a lookup needs one shard, and at most a page of names"));
                };
                reply.stubs = self.shelf.stubs_at(shard.space, &lookup.cursors)?;
                reply
                    .standings
                    .iter_mut()
                    .for_each(|standing| standing.horizon = self.chronicler.forgotten_until(*shard).0);
            }
            Some(Op::Summarize(summarize)) => {
                let summaries: Vec<_> = shards.iter().map(|shard| self.shelf.summary(*shard)).collect();
                if summarize.digest == Some(combined_digest(summaries.iter().copied()))
                    && reply.standings.iter().all(|standing| standing.ready)
                {
                    reply.standings.clear();
                }
                for (standing, summary) in reply.standings.iter_mut().zip(summaries) {
                    (standing.count, standing.digest, standing.bytes) = (summary.count, summary.digest, summary.bytes);
                }
            }
            Some(Op::List(list)) => {
                reply.stubs = self.shelf.stubs(
                    *shards.first().ok_or_else(|| Error::malformed("a list of no shard"))?,
                    &list.after,
                    STUBS,
                )?;
                reply.more = reply.stubs.len() >= STUBS;
            }
            Some(Op::Scan(scan)) => {
                let world = self.session.world();
                let (filter, limit) = (
                    Filter::from_wire(scan.filter, &world.settings.bounds)?,
                    (scan.limit as usize).clamp(1, limits::PAGE + 1),
                );
                let shown = |name: &Name| world.shows(name, caller);
                reply.stubs = self.shelf.matching(&shards, &filter, shown, &scan.after, limit, self.session.now())?;
                reply.more = reply.stubs.len() >= limit;
            }
            Some(Op::Doubt(name)) => {
                let name = Name::from_key(name)?;
                for shard in shards.into_iter().filter(|shard| self.shelf.summary(*shard).count > 0) {
                    if !shard.space.is_derived() {
                        self.doubts.doubt(&name, shard.zone.value);
                    } else if let Some(entry) = self.shelf.get(shard.space, &name)? {
                        self.chores.queue(Chore::doubt(entry.record, shard.space));
                    }
                }
            }
            Some(Op::Farewell(_)) => self.discovery.part_with(caller.key),
            Some(Op::Rejoin(rejoin)) => {
                self.session.endpoint.seat(caller.key, rejoin.depth.try_into().unwrap_or(u8::MAX))
            }
            Some(Op::Told(stub)) => {
                let (name, version) = (Name::from_key(stub.name)?, stub.version.unwrap_or_default().into());
                reply.told = shards.iter().all(|shard| self.evictions.has(shard.space, &name, version));
            }
            Some(Op::Put(_) | Op::Evict(_) | Op::Vacate(_)) | None => {}
        }
        Ok(reply)
    }

    fn get(
        &self,
        caller: &Certificate,
        shards: &[Shard],
        get: wire::Get,
        for_repair: bool,
        reply: &mut wire::Reply,
    ) -> Result<()> {
        if shards.len() > 3 {
            return Err(Error::malformed("a get from more shards than a name has"));
        }
        let (name, mut newest) = (Name::from_key(get.name)?, None::<Entry>);
        let lie = self.liar.lie_to(caller.key);
        for (shard, standing) in shards.iter().zip(&mut reply.standings).filter(|_| lie != Some(Lie::Withhold)) {
            let Some(entry) = self.shelf.get(shard.space, &name)? else { continue };
            if !for_repair
                && !standing.ready
                && shard.space == Space::Names
                && self.chronicler.is_suspect(entry.slot, entry.record.version().time())
            {
                continue;
            }
            standing.held = Some(entry.record.version().into());
            newest = Some(newest.into_iter().fold(entry, Entry::merge));
        }
        if for_repair && shards.iter().all(|shard| shard.space == Space::Names) {
            reply.shown_since =
                newest.as_ref().and_then(|entry| self.chronicler.shown_since(entry)).unwrap_or_default().0;
        }
        if let Some(Entry { record, keep_until, .. }) = newest {
            let record = if get.header_only { record.header_only() } else { record };
            let is_reader = || !self.seating.overlay().holders(shards[0].zone.value).contains(&caller.key);
            if shards[0].space == Space::Segments && record.content().is_some() && is_reader() {
                self.served.fetch_add(record.content().map_or(0, |content| content.len() as u64), Relaxed);
            }
            (reply.record, reply.keep_until) = (Some(as_told(lie, &record)), keep_until.0);
        }
        Ok(())
    }
}
