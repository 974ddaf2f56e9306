//! Playing without the world: copies of the player's objects, and a queue of writes.

mod copies;
mod journal;
mod papers;
mod queue;
mod replay;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use amphora_net::Session;
use amphora_peer::Peer;
use amphora_proto::{
    Draft, Error, Keypair, Name, NameKey, Record, Result, Signer, Version, WorldTime, limits, status, wire,
};
use bytes::Bytes;
pub(crate) use copies::{Copies, VALUE_BYTES};
pub(crate) use journal::Journal;
pub(crate) use papers::{Registrar, saved_papers};
use queue::{Queue, stand_in};
use replay::{Callers, Replayer};
use tokio::sync::{oneshot, watch};

use crate::plan::{changes, name_of, value_of};
use crate::status::status_of;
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

/// What the folder has of a name.
pub(crate) struct Recalled {
    /// None if the name has no object.
    pub(crate) object: Option<(Record, Bytes)>,
    /// Whether that is a write which the world has yet to get.
    pub(crate) is_queued: bool,
}

pub(crate) struct Offline {
    pub(crate) copies: Copies,
    peer: Arc<Peer>,
    journal: Arc<Journal>,
    queue: Arc<Queue>,
    callers: Callers,
    /// Calls enter the queue in the order in which they came.
    turn: tokio::sync::Mutex<()>,
}

impl Offline {
    /// Starts to replay through `node`, a handle that has no `Offline` of its own. Returns with it what keeps the papers.
    pub(crate) async fn start(node: Node, journal: Arc<Journal>) -> Result<(Self, Registrar)> {
        let (peer, callers) = (node.peer().clone(), Callers::default());
        let (session, rows) = (peer.session.clone(), journal.clone());
        let open = move || Ok::<_, Error>((Copies::open(session, rows.clone())?, Arc::new(Queue::open(rows)?)));
        let (copies, queue) = peer.session.tasks().blocking(open).await??;
        let replayer = Replayer { node, queue: queue.clone(), copies: copies.clone(), callers: callers.clone() };
        let registrar = Registrar::new(peer.session.clone(), journal.clone(), queue.clone(), replayer);
        Ok((Self { copies, peer, journal, queue, callers, turn: Default::default() }, registrar))
    }

    pub(crate) fn close(&self) {
        self.journal.close();
    }

    /// The entries of the queue, and those of them that are stuck.
    pub(crate) fn counts(&self) -> watch::Receiver<(usize, usize)> {
        self.queue.counts.subscribe()
    }

    fn session(&self) -> &Session {
        &self.peer.session
    }

    async fn on_queue<T: Send + 'static>(&self, work: impl FnOnce(&Queue) -> Result<T> + Send + 'static) -> Result<T> {
        let queue = self.queue.clone();
        self.session().tasks().blocking(move || work(&queue)).await?
    }

    /// Syncs writes to the queue, and waits a moment for them to be made. Also returns whether a keeper or the directory has them.
    pub(crate) async fn submit(
        &self,
        writes: Vec<wire::Write>,
        tiers: wire::Tiers,
        id: Option<Bytes>,
        timeout: Duration,
    ) -> Result<(Committed, bool)> {
        if writes.iter().filter_map(value_of).any(|value| value.content.len() > VALUE_BYTES) {
            return Err(too_large());
        }
        let names = writes.iter().filter(|write| changes(write)).map(name_of).collect::<Result<Vec<_>>>()?;
        let (time, named, id) = (self.session().now().0, id.is_some(), id.unwrap_or_default());
        let entry = wire::QueuedWrites { time, writes, tiers: tiers.into(), id, named, ..Default::default() };
        let (callers, (caller, mut ended)) = (self.callers.clone(), oneshot::channel());
        let turn = self.turn.lock().await;
        let id = self.on_queue(move |queue| queue.push(&entry, |id| _ = callers.lock().insert(id, caller))).await?;
        drop(turn);
        let patience = if status_of(&self.peer, false).connected { timeout.min(PATIENCE) } else { Duration::ZERO };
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

    /// The last queued write of a name, or else its copy. None if the node has never seen it.
    pub(crate) async fn recall(&self, name: &Name) -> Result<Option<Recalled>> {
        let (key, player, turn) = (name.key(), &self.session().certificate().player, self.turn.lock().await);
        let queued = self.on_queue(move |queue| queue.last_write(&key)).await?;
        drop(turn);
        let copy = match &queued {
            Some((id, time, write)) => Some(copies::after(write, stand_in(*id), player, *time)),
            None => self.copies.get(name).await?,
        };
        let recall = |wire::KeptCopy { header, value }| {
            let header: wire::Header = header.unwrap_or_default();
            let is_live = !header.deleted && self.session().now() < WorldTime::end(header.expires);
            // Only to give it the shape of what a read finds. It never leaves the node.
            let draft = is_live.then(|| Draft { name: name.clone(), header, content: None });
            let record = Signer::world(Keypair::from_secret([0; 32])).sign(draft.into_iter().collect()).pop();
            Recalled { object: record.map(|record| (record, value)), is_queued: queued.is_some() }
        };
        Ok(copy.map(recall))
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
        offline.on_queue(list).await
    }

    /// Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.
    pub async fn retry(&self, id: u64) -> Result<()> {
        let world = self.peer().session.world();
        known(
            id,
            self.offline()?.on_queue(move |queue| queue.retry(id, |name| world.rules().policy(name).guarded)).await?,
        )
    }

    /// Takes a write out of the queue. One that is being made at this moment may still apply.
    pub async fn discard(&self, id: u64) -> Result<()> {
        known(id, self.offline()?.on_queue(move |queue| queue.remove(id, &Default::default())).await?)
    }
}
