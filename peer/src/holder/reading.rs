//! A holder's answers to requests that change nothing.

use std::sync::Arc;

use amphora_proto::wire::request::Op;
use amphora_proto::{Certificate, Error, Filter, Name, Result, Shard, Space, limits, wire};

use crate::Peer;
use crate::limits::STUBS;
use crate::repair::Chore;
use crate::shelf::{Entry, combined_digest};

impl Peer {
    pub(super) fn read_one(self: &Arc<Self>, caller: &Certificate, request: wire::Request) -> Result<wire::Reply> {
        let (shards, mut reply) = self.standings(&request.shards)?;
        match request.op {
            Some(Op::Get(get)) => self.get(caller, &shards, get, false, &mut reply)?,
            Some(Op::Copy(get)) => self.get(caller, &shards, get, true, &mut reply)?,
            Some(Op::Annals(_)) => reply.annals = Some(self.annals.lock().to_wire()),
            Some(Op::Lookup(lookup)) => {
                let ([shard], ..=STUBS) = (&shards[..], lookup.cursors.len()) else {
                    return Err(Error::malformed("a lookup needs one shard, and at most a page of names"));
                };
                reply.stubs = self.shelf.stubs_at(shard.space, &lookup.cursors)?;
                reply.standings.iter_mut().for_each(|standing| standing.horizon = self.horizon(*shard).0);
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
                let (filter, limit) = (
                    Filter::from_wire(scan.filter, &self.session.world().settings.bounds)?,
                    (scan.limit as usize).clamp(1, limits::PAGE + 1),
                );
                reply.stubs = self.shelf.matching(&shards, &filter, &scan.after, limit, self.session.now())?;
                reply.more = reply.stubs.len() >= limit;
            }
            Some(Op::Doubt(name)) => {
                let name = Name::from_key(name)?;
                for shard in shards.into_iter().filter(|shard| self.shelf.summary(*shard).count > 0) {
                    if !shard.space.is_derived() {
                        self.repairs.uploads.doubt(&name, shard.zone.value);
                    } else if let Some(entry) = self.shelf.get(shard.space, &name)? {
                        self.repairs.queue(Chore::doubt(entry.record, shard.space));
                    }
                }
            }
            Some(Op::Farewell(_)) => self.part_with(caller.key),
            Some(Op::Rejoin(rejoin)) => {
                self.session.endpoint.seat(caller.key, rejoin.depth.try_into().unwrap_or(u8::MAX))
            }
            Some(Op::Told(stub)) => {
                let (name, version) = (Name::from_key(stub.name)?, stub.version.unwrap_or_default().into());
                reply.told = shards.iter().all(|shard| self.evictions.lock().has(shard.space, &name, version));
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
        let lie = self.lie_to(caller.key);
        for (shard, standing) in shards.iter().zip(&mut reply.standings).filter(|_| lie != Some(super::Lie::Withhold)) {
            let Some(entry) = self.shelf.get(shard.space, &name)? else { continue };
            if !for_repair
                && !standing.ready
                && shard.space == Space::Names
                && self.is_suspect(entry.slot, entry.record.version().time())
            {
                continue;
            }
            standing.held = Some(entry.record.version().into());
            newest = Some(newest.into_iter().fold(entry, Entry::merge));
        }
        if let Some(Entry { record, keep_until, .. }) = newest {
            let record = if get.header_only { record.header_only() } else { record };
            let is_reader = || !self.overlay().holders(shards[0].zone.value).contains(&caller.key);
            if shards[0].space == Space::Segments && record.content().is_some() && is_reader() {
                self.stats.lock().segment_bytes_served += record.content().map_or(0, |content| content.len() as u64);
            }
            (reply.record, reply.keep_until) = (Some(super::lies::tell(lie, &record)), keep_until.0);
        }
        Ok(())
    }
}
