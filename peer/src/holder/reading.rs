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
            Some(Op::Get(get)) => self.get(caller, &shards, get, &mut reply)?,
            Some(Op::Summarize(summarize)) => {
                let summaries: Vec<_> = shards.iter().map(|shard| self.shelf.summary(*shard)).collect();
                if summarize.digest == Some(combined_digest(summaries.iter().copied()))
                    && reply.standings.iter().all(|standing| standing.ready)
                {
                    reply.standings.clear();
                }
                for (standing, summary) in reply.standings.iter_mut().zip(summaries) {
                    (standing.count, standing.digest) = (summary.count, summary.digest);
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
                let entry = self.shelf.get(Space::Tiles, &Name::from_key(name)?)?;
                entry.into_iter().for_each(|entry| self.repairs.queue(Chore::doubt(entry.record)));
            }
            Some(Op::Farewell(_)) => self.part_with(caller.key),
            Some(Op::Rejoin(_)) => self.session.endpoint.seat(caller.key),
            Some(Op::Told(stub)) => {
                let (name, version) = (Name::from_key(stub.name)?, stub.version.unwrap_or_default().into());
                reply.told = shards.iter().all(|shard| self.evictions.lock().has(shard.space, &name, version));
            }
            Some(Op::Put(_) | Op::Evict(_)) | None => {}
        }
        Ok(reply)
    }

    fn get(&self, caller: &Certificate, shards: &[Shard], get: wire::Get, reply: &mut wire::Reply) -> Result<()> {
        if shards.len() > 3 {
            return Err(Error::malformed("a get from more shards than a name has"));
        }
        let (name, mut newest) = (Name::from_key(get.name)?, None::<Entry>);
        let lie = self.lie_to(caller.key);
        for (shard, standing) in shards.iter().zip(&mut reply.standings).filter(|_| lie != Some(super::Lie::Withhold)) {
            let Some(entry) = self.shelf.get(shard.space, &name)? else { continue };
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
