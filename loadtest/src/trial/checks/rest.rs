//! What must hold once the faults have ended: every copy is in its place, and every call succeeds.

use std::collections::BTreeSet;

use amphora::{Name, ReadMode, Version};
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::Promise;
use crate::trial::calls::Writing;
use crate::trial::journal::{Call, Deed};
use crate::trial::stage::{Actor, Stage};
use crate::trial::values::is_private;

pub(in crate::trial) const LAST_WORD: &str = "/last-word";
const MODES: [ReadMode; 3] = [ReadMode::Safe, ReadMode::Fast, ReadMode::Parallel];
/// Names that are read at once.
const READING: usize = 8;

pub(in crate::trial) async fn at_rest(stage: &Stage<'_>) {
    let healed = Instant::now();
    if let Err(amiss) = stage.settle().await {
        let amiss = amiss.to_string();
        let name = amiss.split(' ').find(|word| word.starts_with('/')).unwrap_or_default();
        stage.broke(Promise::InPlace, name, format!("the world did not come to rest: {amiss}"));
    }
    *stage.rested.lock() = stage.journal.now();
    stage.figures.lock().push(("seconds to come to rest", healed.elapsed().as_secs_f64()));
    read_everything(stage).await;
    have_the_last_word(stage).await;
}

impl Stage<'_> {
    /// Notes the failure of a call in a world that is at rest.
    pub(in crate::trial) fn expect<T>(&self, name: &str, result: amphora::Result<T>) -> Option<T> {
        result.map_err(|error| self.broke(Promise::Available, name, format!("a call of {name} failed: {error}"))).ok()
    }
}

/// Every mode gives what the holders have. The journal then shows whether that is all that they should.
async fn read_everything(stage: &Stage<'_>) {
    let written = |call: &Call| matches!(call.deed, Deed::Put { .. } | Deed::Delete { .. }).then(|| call.name.clone());
    let names: BTreeSet<_> =
        stage.journal.calls.lock().iter().filter_map(written).filter(|name| !is_private(name)).collect();
    let (players, before) = (&stage.everyone(), stage.cluster.overlay().await.unwrap_or_default());
    let read = async |(turn, (name, mode)): (usize, (&String, ReadMode))| {
        let lost = |error| {
            stage.broke(Promise::Available, name, format!("the last write of {name} is lost, or out of reach: {error}"))
        };
        let found = stage.read(players.get(turn.checked_rem(players.len())?)?, name, mode).await.map_err(lost).ok()?;
        Some((name.clone(), mode, found.map(|(version, _)| version)))
    };
    let reads = names.iter().flat_map(|name| MODES.map(|mode| (name, mode))).enumerate();
    let found: Vec<_> = stream::iter(reads).map(read).buffered(READING).collect().await;
    // An object may expire meanwhile.
    let overlays = [before, stage.cluster.overlay().await.unwrap_or_default()];
    for (name, mode, found) in found.into_iter().flatten() {
        let held: [Option<Version>; 2] = overlays
            .each_ref()
            .map(|overlay| Some(overlay.get(&name.parse::<Name>().ok()?).filter(|held| held.live)?.version));
        stage.require(held.contains(&found), Promise::InPlace, &name, || {
            format!("a {mode:?} read of {name} gave {found:?}, and its holders have {:?}", held[1])
        });
    }
}

/// Whatever has happened to a node or its time, its calls work, and its next safe write wins over all earlier ones.
async fn have_the_last_word(stage: &Stage<'_>) {
    for actor in stage.everyone().into_iter().chain(stage.cluster.keepers().into_iter().map(Actor::from)) {
        for name in [LAST_WORD, "/guarded/last-word"] {
            stage.expect(name, stage.put(&actor, name, Writing::SAFE).await);
            stage.expect(name, stage.read(&actor, name, ReadMode::Safe).await);
        }
        stage.expect(LAST_WORD, stage.list(&actor, LAST_WORD, &[LAST_WORD.into()]).await);
    }
}
