//! Writes whose writer may have gone before it reached the other tier. If it reached every holder in
//! one, repair sees no difference there, and would never pass them on.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::Session;
use amphora_proto::wire::request::Op;
use amphora_proto::{Name, NameKey, Shard, Space, wire};
use bytes::Bytes;
use derive_new::new;
use prost::Message;

use crate::holder::{Chore, Chores};
use crate::repair::Vetting;
use crate::seats::Standing;
use crate::shelf::Shelf;

const REMEMBERED: usize = 128;
/// A stream breaks up to half a minute after its writer's death. One that is closed for being idle has been so for longer.
const RECENT: Duration = Duration::from_secs(42);

/// The headers of the latest writes that one stream brought for one tier alone. They are spread when it ends.
pub(super) struct Orphans {
    adopter: Arc<Adopter>,
    /// Each with whether it was a rewrite, which this holder may be alone in having.
    headers: VecDeque<(Instant, Shard, Bytes, bool)>,
}

impl Orphans {
    pub(super) fn new(adopter: Arc<Adopter>) -> Self {
        Self { adopter, headers: VecDeque::new() }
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
        let tasks = self.adopter.session.tasks();
        if !names.is_empty() && !tasks.is_cancelled() {
            tasks.spawn(self.adopter.clone().adopt(names));
        }
    }
}

/// Passes on the writes that a stream has left.
#[derive(new)]
pub(super) struct Adopter {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    standing: Arc<Standing>,
    chores: Arc<Chores>,
    vetting: Arc<Vetting>,
}

impl Adopter {
    async fn adopt(self: Arc<Self>, names: Vec<(Shard, Name, bool)>) {
        // The last write of each name is enough.
        let mut seen = HashSet::new();
        for (shard, name, rewrite) in
            names.into_iter().rev().filter(|(shard, name, _)| seen.insert((shard.space, name.clone())))
        {
            if self.standing.serves(shard)
                && let Ok(Some(entry)) = self.shelf.run(move |shelf| shelf.get(shard.space, &name)).await
            {
                match shard.space {
                    Space::Names => self.chores.queue(Chore::spread(entry.record, !rewrite)),
                    _ if self.vetting.vet(&entry.record, shard, self.session.id()).await.is_ok() => {}
                    _ => self.chores.pursue(entry.record),
                }
            }
        }
    }
}
