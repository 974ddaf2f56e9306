//! What a node's folder knows of its player's objects: their copies, under the writes that wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use amphora_peer::Peer;
use amphora_proto::{Draft, Keypair, Name, NameKey, Record, Result, Signer, wire};
use bytes::Bytes;

use super::copies::{Copies, ends};
use super::queue::{Queue, stand_in};
use super::sighting::{after, version_of};
use super::ties::Known;

/// What the folder has of a name.
pub(crate) struct Recalled {
    /// None if the name has no object.
    pub(crate) record: Option<Record>,
    /// None if the node has only heard of that version.
    pub(crate) value: Option<Bytes>,
    /// Whether it is a write which the world has yet to get.
    pub(crate) is_queued: bool,
}

#[derive(Clone)]
pub(super) struct Knowledge {
    pub(super) peer: Arc<Peer>,
    pub(super) copies: Copies,
    pub(super) queue: Arc<Queue>,
}

impl Knowledge {
    pub(super) async fn on_queue<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Queue) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let queue = self.queue.clone();
        self.peer.session.tasks().blocking(move || work(&queue)).await?
    }

    /// The last write of a name that was queued before entry `id`, or else its copy; and whether it is the former.
    async fn newest(&self, id: u64, name: &Name) -> Result<Option<(wire::KeptCopy, bool)>> {
        let (key, player) = (name.key(), &self.peer.session.certificate().player);
        Ok(match self.on_queue(move |queue| queue.last_write(&key, id)).await? {
            Some((id, time, write)) => {
                let mut copy = after(&write, stand_in(id), player, time);
                let keeps_owner = crate::plan::value_of(&write).is_some_and(|value| value.owner.is_none());
                if let Some(header) = copy.header.as_mut().filter(|_| keeps_owner) {
                    header.owner = self.copies.get(name).await?.and_then(|old| old.header).unwrap_or_default().owner;
                }
                Some((copy, true))
            }
            None => self.copies.get(name).await?.map(|copy| (copy, false)),
        })
    }

    /// What entry `id` would build on. Of a shared name, the node knows only what it has seen since it started.
    pub(super) async fn before(&self, id: u64, name: &Name) -> Result<Option<Known>> {
        let kept = self.newest(id, name).await?.map(|(copy, is_queued)| Known {
            version: version_of(&copy),
            ends: ends(&copy.header.unwrap_or_default()),
            shown: copy.shown.map(Into::into),
            is_queued,
        });
        let seen = || self.peer.calls.reads.last_seen(name);
        Ok(kept.or_else(|| seen().map(|(version, ends)| Known { version, ends, shown: None, is_queued: false })))
    }

    /// None if the node has never seen the name.
    pub(super) async fn recall(&self, name: &Name) -> Result<Option<Recalled>> {
        let recall = |(copy, is_queued): (wire::KeptCopy, bool)| {
            let header = copy.header.filter(|header| self.peer.session.now() < ends(header));
            // Only to give it the shape of what a read finds. It never leaves the node.
            let draft = header.map(|header| Draft { name: name.clone(), header, content: None });
            let record = Signer::world(Keypair::from_secret([0; 32])).sign(draft.into_iter().collect()).pop();
            Recalled { record, value: (!copy.hollow).then_some(copy.value), is_queued }
        };
        Ok(self.newest(u64::MAX, name).await?.map(recall))
    }

    /// The names under a prefix that have a queued write or, unless `only_queued`, a copy. Each has its object, if that is live and the player's.
    pub(super) async fn own_objects(&self, prefix: &Name, only_queued: bool) -> Result<BTreeMap<Name, Option<Record>>> {
        let mut names: BTreeSet<_> = self.on_queue(|queue| Ok(queue.changed_names())).await?;
        names.retain(|name| name.starts_with(prefix));
        names.extend(if only_queued { Vec::new() } else { self.copies.names_under(prefix) });
        let mut objects = BTreeMap::new();
        for name in names {
            let record = self.recall(&name).await?.and_then(|recalled| recalled.record);
            let is_own = |record: &Record| only_queued || self.copies.is_own(&name, &record.header().owner);
            objects.insert(name.clone(), record.filter(is_own));
        }
        Ok(objects)
    }
}
