//! Writes, reads and lists that go into the journal, where the checks of each name find them.

use std::time::{Duration, SystemTime};

use amphora::{Info, List, Position, Put, ReadMode, Version, WriteMode, Written};

use super::checks::Promise;
use super::journal::{Call, Deed, Outcome};
use super::stage::{Actor, Stage};
use super::values;

/// The deadline of a call while the faults last.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

pub(super) fn is_guarded(name: &str) -> bool {
    name.starts_with("/guarded/") || values::is_private(name)
}

/// How to write.
#[derive(Clone, Copy)]
pub(super) struct Writing {
    pub(super) mode: WriteMode,
    pub(super) at: Option<Position>,
    pub(super) ttl: Option<Duration>,
    pub(super) bytes: usize,
    pub(super) offline: bool,
}

impl Writing {
    pub(super) const SAFE: Self = Self { mode: WriteMode::Safe, at: None, ttl: None, bytes: 1024, offline: false };
}

fn outcome_of(written: Written) -> Outcome {
    match written.queued {
        Some(id) => Outcome::Done(format!("queued as {id}")),
        None => Outcome::Written { version: written.version, is_kept: written.kept },
    }
}

impl Stage<'_> {
    /// Returns the number of the call.
    pub(super) async fn put(&self, actor: &Actor, name: &str, how: Writing) -> amphora::Result<usize> {
        let (is_safe, ends) =
            (how.mode == WriteMode::Safe || is_guarded(name), how.ttl.map(|ttl| actor.node.now() + ttl));
        let call = self.journal.begin(&actor.name, name, Deed::Put { is_safe, ends });
        let put = actor.node.put(name, values::value(name, call, how.bytes)).mode(how.mode).offline(how.offline);
        let put = how.at.into_iter().fold(put.timeout(PATIENCE), |put, at| put.at(at.x, at.y));
        let written = how.ttl.into_iter().fold(put, Put::ttl).await;
        self.journal.end(call, written.clone().map(outcome_of));
        written.map(|_| call)
    }

    pub(super) async fn delete(&self, actor: &Actor, name: &str, mode: WriteMode) -> amphora::Result<()> {
        let is_safe = mode == WriteMode::Safe || is_guarded(name);
        let call = self.journal.begin(&actor.name, name, Deed::Delete { is_safe });
        let written = actor.node.delete(name).mode(mode).timeout(PATIENCE).await;
        self.journal.end(call, written.clone().map(outcome_of));
        written.map(drop)
    }

    /// Returns the version that it found, and the call that wrote that.
    pub(super) async fn read(
        &self,
        actor: &Actor,
        name: &str,
        mode: ReadMode,
    ) -> amphora::Result<Option<(Version, usize)>> {
        let (began, call) = (actor.node.now(), self.journal.begin(&actor.name, name, Deed::Read(mode)));
        let found = actor.node.get(name).mode(mode).timeout(PATIENCE).await;
        let identify =
            |found: amphora::Object| (found.version(), self.vet(actor, found.info(), Some(&found.value()), began));
        let found = found.map(|found| found.map(identify));
        let outcome = |found| match found {
            Some((version, call)) => Outcome::Found { version, call },
            None => self.absence(actor),
        };
        self.journal.end(call, found.clone().map(outcome));
        found.map(|found| found.map(|(version, call)| (version, call.unwrap_or_default())))
    }

    /// Lists a prefix, and notes what that has of each of `names`.
    pub(super) async fn list(&self, actor: &Actor, prefix: &str, names: &[String]) -> amphora::Result<()> {
        let (time, began) = (actor.node.now(), self.journal.now());
        let list = List::all(actor.node.list(prefix).timeout(PATIENCE));
        let listed =
            self.journal.other((&actor.name, prefix, "list"), list, |all| format!("{} objects", all.len())).await?;
        listed.iter().for_each(|info| _ = self.vet(actor, info, None, time));
        for name in names {
            let found = listed.iter().find(|info| info.name().to_string() == *name);
            let outcome = found
                .map_or_else(|| self.absence(actor), |info| Outcome::Found { version: info.version(), call: None });
            let (who, name, ended) = (actor.name.clone(), name.clone(), self.journal.now());
            self.journal.calls.lock().push(Call { who, name, deed: Deed::List, began, ended, outcome });
        }
        Ok(())
    }

    fn absence(&self, actor: &Actor) -> Outcome {
        Outcome::Absent { now: self.latest_time().max(actor.node.now()) }
    }

    /// Checks an object that a player has been shown, having asked at the world time `asked`. Returns the call that wrote its value.
    pub(super) fn vet(&self, actor: &Actor, info: &Info, value: Option<&[u8]>, asked: SystemTime) -> Option<usize> {
        let (name, who, version) = (&info.name().to_string(), &actor.name, info.version());
        let is_another_s = values::is_private(name) && !name.starts_with(&format!("/players/{who}/"));
        self.require(!is_another_s, Promise::Private, name, || format!("{who} was shown {name}"));
        let is_over = info.expires().is_some_and(|ends| ends < asked);
        self.require(!is_over, Promise::Expired, name, || {
            format!("{who} was shown {name} at {version} after its time")
        });
        let writer = values::writer_of(name, value?);
        self.require(writer.is_some(), Promise::Genuine, name, || {
            format!("{name} at {version} has a value that nobody wrote")
        });
        writer
    }
}
