//! Making the queued writes, in order and once.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Error, Name, Refusals, Result, Verifier, Version, WorldTime, status, wire};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::copies::Copies;
use super::queue::Queue;
use crate::plan::{changes, name_of, value_of};
use crate::transaction::fresh_id;
use crate::{Node, Object};

const RETRY: Duration = Duration::from_millis(500);
/// The directory knows a repeat for an hour.
const REMEMBERED: Duration = Duration::from_secs(55 * 60);

/// The versions that an entry made, and whether a keeper or the directory has them.
pub(super) type Made = (BTreeMap<Name, Version>, bool);

/// The calls that still wait to hear of their entries.
pub(super) type Callers = Arc<Mutex<HashMap<u64, oneshot::Sender<Result<Made>>>>>;

pub(super) struct Replayer {
    /// A handle that does not keep the node running.
    pub(super) node: Node,
    pub(super) queue: Arc<Queue>,
    pub(super) copies: Copies,
    pub(super) callers: Callers,
}

fn may_pass(error: &Error) -> bool {
    use Error::*;
    matches!(error, Unavailable(_) | OutcomeUnknown(_) | RateLimited(_) | Unauthenticated(_) | Local(_))
}

fn is_made_of(object: &Object, value: &wire::Value) -> bool {
    let info = object.info();
    object.value() == value.content
        && info.metadata() == value.metadata
        && info.position() == value.position.map(Into::into)
        && info.expires().is_some() == (value.ttl != 0)
        && value.owner.as_ref().is_none_or(|owner| owner == info.owner().unwrap_or_default())
}

impl Replayer {
    pub(super) async fn run(self) {
        let mut changes = self.queue.counts.subscribe();
        loop {
            changes.mark_unchanged();
            match self.step().await {
                Ok(true) => {}
                Ok(false) => _ = changes.changed().await,
                Err(error) => {
                    tracing::debug!("the queued writes wait: {error}");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    async fn on_queue<T: Send + 'static>(&self, work: impl FnOnce(&Queue) -> Result<T> + Send + 'static) -> Result<T> {
        let queue = self.queue.clone();
        self.node.peer().session.tasks().blocking(move || work(&queue)).await?
    }

    /// Tries the next entry. Returns whether there was one.
    async fn step(&self) -> Result<bool> {
        let next =
            self.on_queue(|queue| queue.next().map_or(Ok(None), |id| Ok(queue.get(id)?.map(|entry| (id, entry)))));
        let Some((id, mut entry)) = next.await? else { return Ok(false) };
        let (status, session) = (self.node.status(), &self.node.peer().session);
        let is_guarded =
            entry.writes.iter().flat_map(name_of).any(|name| session.world().rules().policy(&name).guarded);
        if !status.connected || (is_guarded && !status.directory_up) {
            return Err(Error::Unavailable("the world is out of reach".into()));
        }
        let is_repeat = entry.tried != 0;
        if !is_repeat {
            (entry.tried, entry.id) = (session.now().0, if entry.named { entry.id } else { fresh_id() });
            let attempt = (entry.tried, entry.id.clone());
            if !self.on_queue(move |queue| queue.change(id, |entry| (entry.tried, entry.id) = attempt)).await? {
                return Ok(true);
            }
        }
        let must_look = is_repeat && (!is_guarded || session.now().since(WorldTime(entry.tried)) > REMEMBERED);
        match self.attempt(&entry, is_guarded, must_look).await {
            Err(error) if may_pass(&error) => {
                if !is_repeat && !error.may_have_changed() {
                    self.on_queue(move |queue| queue.change(id, |entry| entry.tried = 0)).await?;
                }
                Err(error)
            }
            ended => self.finish(id, entry, ended).await.map(|()| true),
        }
    }

    /// A refusal goes to the call that made the entry, if that still waits. Otherwise the entry stays, for the game to settle.
    async fn finish(&self, id: u64, entry: wire::QueuedWrites, ended: Result<Made>) -> Result<()> {
        let caller = self.callers.lock().remove(&id).filter(|caller| !caller.is_closed());
        let made = ended.as_ref().map(|(versions, _)| versions.clone()).unwrap_or_default();
        self.copies.note_writes(entry.writes, &made).await;
        match ended.as_ref().err().filter(|_| caller.is_none()).map(status::to_refusal) {
            Some(refusal) => {
                self.on_queue(move |queue| queue.change(id, |entry| entry.refusal = Some(refusal))).await?
            }
            None => self.on_queue(move |queue| queue.remove(id, &made)).await?,
        };
        caller.into_iter().for_each(|caller| _ = caller.send(ended.clone()));
        Ok(())
    }

    async fn attempt(&self, entry: &wire::QueuedWrites, is_guarded: bool, must_look: bool) -> Result<Made> {
        if must_look && let Some(versions) = self.look_for(entry, is_guarded).await? {
            return Ok((versions, is_guarded));
        }
        match &entry.writes[..] {
            [write] if !is_guarded => {
                let (name, written) = (name_of(write)?, self.node.write_of(write, entry.tiers()).safe().await?);
                Ok(([(name, written.version)].into(), written.kept))
            }
            writes => Ok((self.node.transaction_of(writes).id(entry.id.clone()).commit().await?.versions, true)),
        }
    }

    /// The versions of an attempt that nobody remembers, if it applied. If it cannot be told whether a later write has replaced
    /// one that has no condition, that is a conflict.
    async fn look_for(&self, entry: &wire::QueuedWrites, is_guarded: bool) -> Result<Option<BTreeMap<Name, Version>>> {
        let since = (WorldTime(entry.tried) - Verifier::FUTURE).to_system();
        let (player, mut versions, mut has_applied, mut conflict) =
            (self.node.status().player, BTreeMap::new(), true, None);
        for write in entry.writes.iter().filter(|write| changes(write)) {
            let name = name_of(write)?;
            let found = self.node.get(&name).safe().await?;
            let later = found.as_ref().filter(|found| Some(found.info().written()) >= since);
            let is_its_own = match value_of(write) {
                Some(value) => later.is_some_and(|later| is_made_of(later, value) && later.info().writer() == player),
                None => found.is_none(),
            };
            let is_overtaken = later.filter(|later| Some(later.info().written()) > WorldTime(entry.tried).to_system());
            if let Some(later) = is_overtaken.filter(|_| !is_its_own && write.condition.is_none()) {
                conflict = Some(Error::conflict(name.clone(), Some(later.version())));
            }
            // What it created may have been used up since.
            if is_guarded && found.is_none() && value_of(write).is_some() {
                let has_changed = self.node.history(&name).await?.first().is_some_and(|last| Some(last.time) >= since);
                let may_have_expired = value_of(write).is_some_and(|value| value.ttl != 0);
                conflict = (has_changed || may_have_expired).then(|| Error::conflict(name.clone(), None)).or(conflict);
            }
            has_applied &= is_its_own;
            versions.insert(name, found.map(|found| found.version()).unwrap_or_default());
        }
        conflict.map_or(Ok(has_applied.then_some(versions)), Err)
    }
}
