//! Writes whose writer may have gone before it reached the other tier. If it reached every holder in
//! one, repair sees no difference there, and would never pass them on.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::wire::request::Op;
use amphora_proto::{Name, Shard, Space, wire};
use bytes::Bytes;
use prost::Message;

use crate::Peer;
use crate::repair::Chore;

const REMEMBERED: usize = 128;
/// A stream breaks up to half a minute after its writer's death. One that is closed for being idle has been so for longer.
const RECENT: Duration = Duration::from_secs(42);

/// The headers of the latest writes that one stream brought for one tier alone. They are spread when it ends.
pub(super) struct Orphans {
    peer: Arc<Peer>,
    /// Each with whether it was a rewrite, which this holder may be alone in having.
    headers: VecDeque<(Instant, Shard, Bytes, bool)>,
}

impl Orphans {
    pub(super) fn new(peer: Arc<Peer>) -> Self {
        Self { peer, headers: VecDeque::new() }
    }

    pub(super) fn note(&mut self, request: &wire::Request) {
        if let Some(Op::Put(wire::Put { record: Some(record), repair: false, rewrite, .. })) = &request.op
            && let [shard, others @ ..] = &request.shards[..]
            && others.iter().all(|other| other.space == Space::Tiles.number())
            && let Ok(shard @ Shard { space: Space::Names | Space::Group(_), .. }) = Shard::try_from(shard)
            && record.header.len() <= 4 * amphora_proto::limits::NAME_BYTES
        {
            self.headers.drain(..usize::from(self.headers.len() >= REMEMBERED));
            // A copy, or it would keep its whole message in memory.
            self.headers.push_back((Instant::now(), shard, Bytes::copy_from_slice(&record.header), *rewrite));
        }
    }
}

impl Drop for Orphans {
    fn drop(&mut self) {
        let recent = self.headers.drain(..).filter(|(came, ..)| came.elapsed() < RECENT);
        let names: Vec<_> = recent
            .filter_map(|(_, shard, header, rewrite)| {
                Some((shard, Name::from_key(wire::Header::decode(header).ok()?.name).ok()?, rewrite))
            })
            .collect();
        if !names.is_empty() && !self.peer.tasks().is_cancelled() {
            self.peer.spawn(|peer| peer.adopt(names));
        }
    }
}

impl Peer {
    async fn adopt(self: Arc<Self>, names: Vec<(Shard, Name, bool)>) {
        // The last write of each name is enough.
        let mut seen = HashSet::new();
        for (shard, name, rewrite) in
            names.into_iter().rev().filter(|(shard, name, _)| seen.insert((shard.space, name.clone())))
        {
            if self.serves(shard)
                && let Ok(Some(entry)) = self.on_shelf(move |shelf| shelf.get(shard.space, &name)).await
            {
                match shard.space {
                    Space::Names => self.repairs.queue(Chore::spread(entry.record, !rewrite)),
                    _ if self.vet(&entry.record, shard, self.id()).await.is_ok() => {}
                    _ => self.pursue(entry.record),
                }
            }
        }
    }
}
