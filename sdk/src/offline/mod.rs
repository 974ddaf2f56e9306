//! Playing without the world: copies of the player's objects, and a queue of writes.

mod copies;
mod journal;
mod knowledge;
mod migration_v1;
mod papers;
mod queue;
mod refresh;
mod replay;
mod sighting;
mod ties;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use amphora_proto::{Error, Name, Record, Refusals, Result, Version, WorldTime, limits, status, wire};
use bytes::Bytes;
pub(crate) use copies::{Copies, VALUE_BYTES};
pub(crate) use journal::Journal;
use knowledge::{Knowledge, Recalled};
pub(crate) use papers::{Registrar, saved_papers};
use queue::{Queue, stand_in};
use replay::{Callers, Replayer};
pub(crate) use sighting::Sighting;
use tokio::sync::{oneshot, watch};

use crate::plan::{changes, name_of, value_of};
use crate::{Committed, Node, PlannedWrite};

/// How long a call that may go offline waits for a world that seems to be there.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);

/// A write, or a transaction, that waits in the node's folder.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Queued {
    /// For [`Node::retry`] and [`Node::discard`].
    pub id: u64,
    /// When the game made it, by the best time that the node had.
    pub time: SystemTime,
    /// The version that stands in for those which it is yet to make.
    pub version: Version,
    /// What it does, with the versions that it expects.
    pub writes: Vec<PlannedWrite>,
    /// Why it is stuck, and with it every later write of the same names. An [`Error::Conflict`] has the version that it met. None while it only waits.
    pub error: Option<Error>,
}

pub(crate) struct Offline {
    knowledge: Knowledge,
    journal: Arc<Journal>,
    callers: Callers,
    /// Calls enter the queue in the order in which they came.
    turn: tokio::sync::Mutex<()>,
}

impl Offline {
    /// Gives a node its journal, which may take `space`. `new_node` makes a handle that has none. Also returns what keeps the papers, and then starts the replay.
    pub(crate) async fn start(
        new_node: impl Fn() -> Node,
        journal: Arc<Journal>,
        space: u64,
    ) -> Result<(Node, Registrar)> {
        let (node, worker, callers) = (new_node(), new_node(), Callers::default());
        let (peer, rows, half) = (node.peer().clone(), journal.clone(), (space / 2).try_into().unwrap_or(usize::MAX));
        let open = move || {
            let copies = Copies::open(peer.clone(), rows.clone(), copies::BYTES.min(half))?;
            Ok::<_, Error>(Knowledge { peer, copies, queue: Arc::new(Queue::open(rows, queue::BYTES.min(half))?) })
        };
        let session = node.peer().session.clone();
        let knowledge = session.tasks().blocking(open).await??;
        migration_v1::upgrade(&knowledge).await?;
        let (node, worker) = (node.keeping(knowledge.copies.clone()), worker.keeping(knowledge.copies.clone()));
        session.tasks().spawn(refresh::run(worker.clone(), knowledge.copies.clone()));
        let replayer = Replayer { node: worker, knowledge: knowledge.clone(), callers: callers.clone() };
        let registrar = Registrar::new(session, journal.clone(), knowledge.queue.clone(), replayer);
        Ok((node.with(Self { knowledge, journal, callers, turn: Default::default() }), registrar))
    }

    pub(crate) fn close(&self) {
        self.journal.close();
    }

    /// The entries of the queue, and those of them that are stuck.
    pub(crate) fn counts(&self) -> watch::Receiver<(usize, usize)> {
        self.knowledge.queue.counts.subscribe()
    }

    /// Syncs writes to the queue, and waits a moment for them to be made. Also returns whether a keeper or the directory has them.
    pub(crate) async fn submit(
        &self,
        node: &Node,
        writes: Vec<wire::Write>,
        tiers: wire::Tiers,
        id: Option<Bytes>,
        timeout: Duration,
    ) -> Result<(Committed, bool)> {
        if writes.iter().filter_map(value_of).any(|value| value.content.len() > VALUE_BYTES) {
            return Err(too_large());
        }
        let names = writes.iter().filter(|write| changes(write)).map(name_of).collect::<Result<Vec<_>>>()?;
        let (clock, named, id) = (node.peer().session.endpoint.clock(), id.is_some(), id.unwrap_or_default());
        let (time, by_wall) = (clock.now().0, !clock.is_set());
        let entry = wire::QueuedWrites { time, by_wall, writes, tiers: tiers.into(), id, named, ..Default::default() };
        let (callers, (caller, mut ended)) = (self.callers.clone(), oneshot::channel());
        let turn = self.turn.lock().await;
        let entry = self.tie(node, entry, timeout.min(PATIENCE)).await?;
        let push = move |queue: &Queue| queue.push(&entry, |id| _ = callers.lock().insert(id, caller));
        let id = self.knowledge.on_queue(push).await?;
        drop(turn);
        let patience = if node.status().connected { timeout.min(PATIENCE) } else { Duration::ZERO };
        let ended = match tokio::time::timeout(patience, &mut ended).await {
            Ok(ended) => ended.ok(),
            Err(_) if self.callers.lock().remove(&id).is_some() => None,
            // It is being told just now.
            Err(_) => ended.await.ok(),
        };
        Ok(match ended.transpose()? {
            Some((versions, kept)) => (Committed { versions, queued: None }, kept),
            None => (
                Committed { versions: names.into_iter().map(|name| (name, stand_in(id))).collect(), queued: Some(id) },
                false,
            ),
        })
    }

    /// Ties each write to what the node knows. One that is at odds with that is refused, unless the world is there to judge it.
    async fn tie(&self, node: &Node, entry: wire::QueuedWrites, patience: Duration) -> Result<wire::QueuedWrites> {
        let (mut entry, is_repeat) =
            self.knowledge.on_queue(move |queue| Ok((queue.resolve(entry.clone())?, queue.has_id(&entry.id)))).await?;
        for index in 0..entry.writes.len() {
            let name = name_of(&entry.writes[index])?;
            let known = self.knowledge.before(u64::MAX, &name).await?;
            let met =
                known.filter(|_| !is_repeat).and_then(|it| it.contradicts(&entry.writes[index], WorldTime(entry.time)));
            if let Some(current) = met
                && !(node.status().connected && node.peek(&name).timeout(patience).open().await.is_ok())
            {
                return Err(Error::conflict(name, current));
            }
            ties::tie(&mut entry, index, known);
        }
        Ok(entry)
    }

    /// The last queued write of a name, or else its copy. None if the node has never seen it.
    pub(crate) async fn recall(&self, name: &Name) -> Result<Option<Recalled>> {
        let _turn = self.turn.lock().await;
        self.knowledge.recall(name).await
    }

    /// The same for the names under a prefix: all the player's own, or only those with a queued write.
    pub(crate) async fn recall_under(
        &self,
        prefix: &Name,
        only_queued: bool,
    ) -> Result<BTreeMap<Name, Option<Record>>> {
        drop(self.turn.lock().await);
        self.knowledge.own_objects(prefix, only_queued).await
    }
}

pub(crate) fn too_large() -> Error {
    Error::TooLarge(format!("the value is past the limit of {} MiB for an offline write", VALUE_BYTES >> 20))
}

fn describe(id: u64, entry: wire::QueuedWrites) -> Result<Queued> {
    let small = |_: &Name, value: &wire::Value| {
        Ok((value.content.len() <= limits::INLINE_BYTES).then(|| Bytes::copy_from_slice(&value.content)))
    };
    Ok(Queued {
        id,
        time: WorldTime(entry.time).to_system().unwrap_or(SystemTime::UNIX_EPOCH),
        version: stand_in(id),
        writes: entry.writes.iter().map(|write| PlannedWrite::of(write, small)).collect::<Result<_>>()?,
        error: entry.refusal.map(status::from_refusal),
    })
}

fn known(id: u64, is_there: bool) -> Result<()> {
    is_there
        .then_some(())
        .ok_or_else(|| Error::BadRequest(format!("the queue has no write {id}; it may have been made or discarded")))
}

impl Node {
    /// The [offline](crate::Put::offline) writes that have yet to be made, oldest first. A node that does not allow them has none.
    pub async fn queue(&self) -> Result<Vec<Queued>> {
        let Ok(offline) = self.offline() else { return Ok(Vec::new()) };
        let list = |queue: &Queue| {
            let entries = queue
                .ids()
                .into_iter()
                .filter_map(|id| Some(queue.get(id).transpose()?.and_then(|entry| describe(id, entry))));
            entries.collect()
        };
        offline.knowledge.on_queue(list).await
    }

    /// Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.
    pub async fn retry(&self, id: u64) -> Result<()> {
        known(id, self.offline()?.knowledge.on_queue(move |queue| queue.retry(id)).await?)
    }

    /// Takes a write out of the queue. One that is being made at this moment may still apply.
    pub async fn discard(&self, id: u64) -> Result<()> {
        known(id, self.offline()?.knowledge.on_queue(move |queue| queue.remove(id, &Default::default())).await?)
    }
}
