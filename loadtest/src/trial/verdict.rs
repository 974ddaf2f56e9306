//! How a trial went, in a form that is easy to read and to compare.

use std::collections::BTreeSet;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::checks::{Broken, Promise};
use super::journal::{Call, Journal, Moment};
use super::stage::Stage;

/// Of the calls that show a breach, so many are told at each end.
const TOLD: usize = 12;
/// And so many that came before those.
const PRELUDE: usize = 3;

/// The first breach of one promise under one name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Breach {
    /// The promise in a word.
    pub word: String,
    /// The promise in a sentence.
    pub promise: String,
    /// Whether it is one of the faults that the product is known to have.
    pub is_known: bool,
    /// What happened.
    pub what: String,
    /// The calls of that name and the faults, in order.
    pub story: String,
}

/// How a trial went.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    /// How long it took, by the runtime's clock.
    pub seconds: f64,
    /// A hash of every call, its time and its outcome, of every fault, and of each node's traffic.
    pub hash: String,
    /// The promises that were broken. Those that are not known to be come first.
    pub breaches: Vec<Breach>,
}

fn story(journal: &Journal, broken: &Broken) -> String {
    let (calls, (from, to)) = (journal.calls.lock(), broken.shown);
    let own: Vec<&Call> = calls.iter().filter(|call| call.name == broken.name && call.began <= to).collect();
    let own = &own[own.iter().position(|call| call.began >= from).unwrap_or(0).saturating_sub(PRELUDE)..];
    let line = |began: Moment, ended: Moment, text: String| (began, format!("{began:>11} to {ended:<11} {text}\n"));
    let mut lines = Vec::new();
    for (index, call) in own.iter().enumerate() {
        let mark = if call.began == from || call.ended == to { "   <--" } else { "" };
        let text = format!("{} {}: {}{mark}", call.who, call.deed.as_str(), call.outcome);
        match index {
            _ if index < TOLD || index + TOLD >= own.len() => lines.push(line(call.began, call.ended, text)),
            TOLD => lines.push((call.began, format!("{:26} and {} more calls\n", "", own.len() - 2 * TOLD))),
            _ => {}
        }
    }
    let troubles = journal.troubles.lock();
    lines.extend(troubles.iter().filter(|it| it.began <= to).map(|it| line(it.began, it.ended, it.what.clone())));
    lines.sort();
    lines.into_iter().map(|(_, line)| line).collect()
}

fn hash(stage: &Stage<'_>) -> String {
    let mut all = String::new();
    for Call { who, name, deed, began, ended, outcome } in stage.journal.calls.lock().iter() {
        let _ = writeln!(all, "{who} {name} {deed:?} {began:?} {ended:?} {outcome:#}");
    }
    let _ = writeln!(all, "{:?}", stage.journal.troubles.lock());
    for node in stage.cluster.live().into_iter().map(|(_, node)| node).chain(stage.cluster.keepers()) {
        let _ = writeln!(all, "{:?}", stage.cluster.net.traffic(&node.status().node));
    }
    blake3::hash(all.as_bytes()).to_hex()[..16].into()
}

impl Verdict {
    pub(super) fn of(stage: &Stage<'_>) -> Self {
        let (mut broken, mut told) = (std::mem::take(&mut *stage.broken.lock()), BTreeSet::new());
        // The node that deleted an object remembers that, so when the object has come back, its reads differ from the rest.
        let back: Vec<_> = broken.iter().filter(|it| it.promise == Promise::Buried).map(|it| it.name.clone()).collect();
        broken.retain(|it| it.promise != Promise::InPlace || !back.contains(&it.name));
        broken.sort_by_key(|it| (it.is_known, it.shown.1));
        broken.retain(|it| told.insert((it.promise, it.is_known, it.name.clone())));
        let breach = |broken: Broken| Breach {
            word: broken.promise.row().word.into(),
            promise: broken.promise.row().says.into(),
            is_known: broken.is_known,
            story: story(&stage.journal, &broken),
            what: broken.what,
        };
        let seconds = stage.journal.now().time.as_secs_f64();
        Self { seconds, hash: hash(stage), breaches: broken.into_iter().map(breach).collect() }
    }
}
