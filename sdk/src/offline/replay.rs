//! Making the queued writes, in order and once.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::write::Condition;
use amphora_proto::{Error, Name, Refusals, Result, Verifier, Version, VersionParts, WorldTime, status, wire};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::knowledge::Knowledge;
use super::ties;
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
    pub(super) knowledge: Knowledge,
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
        let mut changes = self.knowledge.queue.counts.subscribe();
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

    /// Tries the next entry. Returns whether there was one.
    async fn step(&self) -> Result<bool> {
        let next = self
            .knowledge
            .on_queue(|queue| queue.next().map_or(Ok(None), |id| Ok(queue.get(id)?.map(|entry| (id, entry)))));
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
            if !self
                .knowledge
                .on_queue(move |queue| queue.change(id, |entry| (entry.tried, entry.id) = attempt))
                .await?
            {
                return Ok(true);
            }
        }
        let must_look = is_repeat && (!is_guarded || session.now().since(WorldTime(entry.tried)) > REMEMBERED);
        // While its call waits, a write has not been queued, and is made as any other is.
        let (is_tied, clock) = (is_repeat || !self.callers.lock().contains_key(&id), session.endpoint.clock());
        let writes = ties::due(&entry, is_tied, if entry.by_wall { clock.wall() } else { clock.now() });
        match self.attempt(&entry, &writes, is_guarded, must_look).await {
            Err(error) if may_pass(&error) => {
                if !is_repeat && !error.may_have_changed() {
                    self.knowledge.on_queue(move |queue| queue.change(id, |entry| entry.tried = 0)).await?;
                }
                Err(error)
            }
            ended => self.finish(id, ended).await.map(|()| true),
        }
    }

    /// A refusal goes to the call that made the entry, if that still waits. Otherwise the entry stays, for the game to settle.
    async fn finish(&self, id: u64, ended: Result<Made>) -> Result<()> {
        let caller = self.callers.lock().remove(&id).filter(|caller| !caller.is_closed());
        let made = ended.as_ref().map(|(versions, _)| versions.clone()).unwrap_or_default();
        match ended.as_ref().err().filter(|_| caller.is_none()).map(status::to_refusal) {
            Some(refusal) => {
                self.knowledge.on_queue(move |queue| queue.change(id, |entry| entry.refusal = Some(refusal))).await?
            }
            None => self.knowledge.on_queue(move |queue| queue.remove(id, &made)).await?,
        };
        caller.into_iter().for_each(|caller| _ = caller.send(ended.clone()));
        Ok(())
    }

    /// Makes the `writes` that an entry has come to by now.
    async fn attempt(
        &self,
        entry: &wire::QueuedWrites,
        writes: &[wire::Write],
        is_guarded: bool,
        must_look: bool,
    ) -> Result<Made> {
        if must_look && let Some(versions) = self.look_for(writes, WorldTime(entry.tried), is_guarded).await? {
            return Ok((versions, is_guarded));
        }
        match writes {
            [write] if !is_guarded => {
                self.check_plain(write, entry.tiers()).await?;
                let (name, written) = (name_of(write)?, self.node.write_of(write, entry.tiers()).safe().await?);
                Ok(([(name, written.version)].into(), written.kept))
            }
            writes => {
                let transaction = self.node.transaction_of(writes).id(entry.id.clone());
                Ok((transaction.standing_for(&ties::untied(entry))?.commit().await?.versions, true))
            }
        }
    }

    /// Holders take no condition, so that of a plain write is checked by a read just before it.
    async fn check_plain(&self, write: &wire::Write, tiers: wire::Tiers) -> Result<()> {
        let Some(condition) = write.condition else { return Ok(()) };
        let (name, mut read) = (name_of(write)?, self.node.peek(name_of(write)?));
        read.tiers = tiers;
        match (condition, read.open().await?.map(|found| found.info().version())) {
            (Condition::IfVersion(expected), Some(current)) if current == expected.into() => Ok(()),
            (Condition::IfAbsent(_), None) => Ok(()),
            (_, None) if value_of(write).is_none() => Ok(()),
            (_, current) => Err(Error::conflict(name, current)),
        }
    }

    /// The versions of an attempt that nobody remembers, if it applied. If what it created may have been used up since, that is a conflict.
    async fn look_for(
        &self,
        writes: &[wire::Write],
        tried: WorldTime,
        is_guarded: bool,
    ) -> Result<Option<BTreeMap<Name, Version>>> {
        let (since, player) = (tried - Verifier::FUTURE, self.node.status().player);
        let (mut versions, mut has_applied) = (BTreeMap::new(), true);
        for write in writes.iter().filter(|write| changes(write)) {
            let name = name_of(write)?;
            let found = self.node.peek(&name).await?;
            has_applied &= match (value_of(write), &found) {
                (None, found) => found.is_none(),
                (Some(value), Some(found)) => {
                    found.version().time() >= since && is_made_of(found, value) && found.info().writer() == player
                }
                (Some(_), None) if self.last_change(&name, is_guarded).await? >= since => {
                    return Err(Error::conflict(name, None));
                }
                (Some(_), None) => false,
            };
            versions.insert(name, found.map(|found| found.version()).unwrap_or_default());
        }
        Ok(has_applied.then_some(versions))
    }

    /// The time of the deletion of a name that has no object, if that is remembered.
    async fn last_change(&self, name: &Name, is_guarded: bool) -> Result<WorldTime> {
        let deadline = tokio::time::Instant::now() + self.node.timeout();
        let marker = self.node.peer().calls.reader.newest_in_overlay(name.clone(), true, deadline).await?;
        let history = if is_guarded { self.node.history(name).await? } else { Vec::new() };
        let newest = history.first().map(|last| last.version).max(marker.map(|marker| marker.version()));
        Ok(newest.unwrap_or_default().time())
    }
}
