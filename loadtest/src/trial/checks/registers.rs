//! Checking the calls of each name against one another.
//!
//! Versions are the order that the world claims for a name's writes. So its safe calls are linearizable if none gives a
//! lower version than one that finished before it began, and each "not found" has a deletion or an expiry to account for it.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use amphora::{ReadMode, Version};
use amphora_proto::VersionParts;

use super::promises::Circumstances;
use super::{Broken, Promise};
use crate::trial::calls::is_guarded;
use crate::trial::journal::{Call, Deed, Effect, Moment, Outcome, Trouble};
use crate::trial::plan::World;
use crate::trial::stage::Stage;

/// After a trouble, nodes may disagree for this long on who holds what.
const AFTERMATH: Duration = Duration::from_secs(15);

struct Register<'a> {
    world: &'a World,
    name: &'a str,
    /// This name's calls, and all of the journal's.
    calls: Vec<&'a Call>,
    journal: &'a [Call],
    troubles: &'a [Trouble],
    rested: Moment,
}

pub(in crate::trial) fn judge_registers(stage: &Stage<'_>) {
    let (journal, troubles, mut names) =
        (stage.journal.calls.lock(), stage.journal.troubles.lock(), BTreeMap::<_, Vec<_>>::new());
    journal.iter().for_each(|call| names.entry(&call.name).or_default().push(call));
    for (name, calls) in names {
        let (world, rested) = (&stage.plan.world, *stage.rested.lock());
        let register = Register { world, name, calls, journal: &journal, troubles: &troubles, rested };
        stage.broken.lock().extend(register.calls.iter().filter_map(|call| register.judge(call)));
    }
    let is_checked = |call: &&Call| is_safe_write(call) && call.version().is_some();
    stage.figures.lock().push(("safe writes and deletions checked", journal.iter().filter(is_checked).count() as f64));
}

fn is_safe_write(call: &Call) -> bool {
    matches!(call.deed, Deed::Put { is_safe: true, .. } | Deed::Delete { is_safe: true })
}

fn is_write(call: &Call) -> bool {
    matches!(call.deed, Deed::Put { .. } | Deed::Delete { .. })
}

fn is_safe_read(call: &Call) -> bool {
    call.deed == Deed::Read(ReadMode::Safe)
}

/// Whether the object is gone at the world time `now`, if this write is its last.
fn ends_it(write: &Call, now: SystemTime) -> bool {
    matches!(write.deed, Deed::Delete { .. }) || matches!(write.deed, Deed::Put { ends: Some(ends), .. } if ends <= now)
}

impl Register<'_> {
    fn judge(&self, call: &Call) -> Option<Broken> {
        let is_at_rest = call.began > self.rested;
        let by_writes = || self.against(call, |earlier| is_safe_write(earlier) || (is_at_rest && is_write(earlier)));
        let by_reads = || self.against(call, is_safe_read);
        self.forgery(call).or_else(|| match (call.deed, &call.outcome) {
            (Deed::Read(ReadMode::Safe), _) => self.undone(call).or_else(by_writes).or_else(by_reads),
            (Deed::List, _) | (Deed::Read(_), Outcome::Absent { .. }) => self.against(call, is_safe_write),
            _ if is_safe_write(call) => self.against(call, is_safe_write).or_else(by_reads),
            _ => None,
        })
    }

    fn breach(&self, promise: Promise, is_known: bool, (earlier, call): (&Call, &Call), what: String) -> Broken {
        Broken { promise, is_known, name: self.name.into(), what, shown: (earlier.began, call.ended) }
    }

    fn forgery(&self, read: &Call) -> Option<Broken> {
        let Outcome::Found { version, call: Some(write) } = read.outcome else { return None };
        let write = self.journal.get(write)?;
        let what = format!("{} at {version} has the value of a write that gave {:#}", self.name, write.outcome);
        // A safe write of a plain name that meets a higher version is stamped again, and its first stamp may be read.
        let may_be_restamped = is_safe_write(write) && !is_guarded(self.name);
        let is_first_stamp = |last: Version| may_be_restamped && version < last && version.writer() == last.writer();
        let is_wrong =
            write.was_refused() || write.version().is_some_and(|last| last != version && !is_first_stamp(last));
        is_wrong.then(|| self.breach(Promise::Genuine, false, (write, read), what))
    }

    fn restores(&self) -> impl Iterator<Item = &Trouble> {
        self.troubles.iter().filter(|trouble| trouble.effect.restores && is_guarded(self.name))
    }

    /// Whether a call was made before the directory's folders were copied.
    fn is_in_the_copy(&self, call: &Call) -> bool {
        self.troubles.first().is_none_or(|copying| call.ended < copying.began)
    }

    /// A guarded version that a restore has undone stays undone.
    fn undone(&self, read: &Call) -> Option<Broken> {
        let Outcome::Found { version, call: Some(write) } = read.outcome else { return None };
        let write = self.journal.get(write).filter(|write| write.version().is_some() && !self.is_in_the_copy(write))?;
        self.restores().find(|restore| write.ended < restore.began && restore.ended < read.began)?;
        let what = format!("{} is at {version}, which a restore has undone", self.name);
        Some(self.breach(Promise::Guarded, false, (write, read), what))
    }

    /// The breach, if `call` is behind the highest of the earlier calls that `bind` it.
    fn against(&self, call: &Call, bind: impl Fn(&Call) -> bool) -> Option<Broken> {
        let stands = |earlier: &Call| {
            self.is_in_the_copy(earlier) || !self.restores().any(|it| earlier.began < it.ended && it.began < call.ended)
        };
        let earlier =
            self.calls.iter().filter(|earlier| earlier.ended < call.began && bind(earlier) && stands(earlier));
        let (owed, earlier) =
            earlier.filter_map(|it| Some((it.version()?, *it))).max_by_key(|(version, _)| *version)?;
        let promise = match self.shortfall(call, earlier, owed)? {
            _ if is_guarded(self.name) => Promise::Guarded,
            _ if is_safe_read(earlier) => Promise::Forward,
            Promise::Fresh | Promise::Found if call.began > self.rested => Promise::Lasting,
            Promise::Deleted if call.began > self.rested => Promise::Buried,
            promise => promise,
        };
        let (row, circumstances) = (promise.row(), self.circumstances(earlier, call));
        let (deed, name, who) = (earlier.deed.as_str(), self.name, &call.who);
        let what = format!(
            "the {deed} of {name} at version {owed} is lost: {who}'s later {} gave {}",
            call.deed.as_str(),
            call.outcome
        );
        (!(row.excuse)(&circumstances))
            .then(|| self.breach(promise, (row.known)(&circumstances), (earlier, call), what))
    }

    /// In what way a call falls short of the version that it is `owed`, if it does.
    fn shortfall(&self, call: &Call, earlier: &Call, owed: Version) -> Option<Promise> {
        match call.outcome {
            Outcome::Written { version, .. } if version < owed => Some(Promise::Ordered),
            Outcome::Found { version, .. } if version < owed => {
                let is_gone = matches!(earlier.deed, Deed::Delete { .. } | Deed::Put { ends: Some(_), .. });
                Some(if is_gone { Promise::Deleted } else { Promise::Fresh })
            }
            Outcome::Absent { now } => {
                // A fast read may be stale, and so give any earlier deletion.
                let may_be_stale = !is_safe_read(call) && call.deed != Deed::List;
                let accounts = |write: &&Call| {
                    let is_newer = may_be_stale || write.version().is_none_or(|version| version >= owed);
                    write.began < call.ended && !write.was_refused() && is_newer && ends_it(write, now)
                };
                (!self.calls.iter().any(accounts)).then_some(Promise::Found)
            }
            _ => None,
        }
    }

    fn circumstances(&self, earlier: &Call, call: &Call) -> Circumstances<'_> {
        let since = earlier.began.time.saturating_sub(AFTERMATH);
        let meanwhile =
            self.troubles.iter().filter(|trouble| trouble.ended.time >= since && trouble.began < call.ended);
        let troubles = meanwhile.fold(Effect::default(), |all, trouble| all.and(&trouble.effect));
        let has_stopped = troubles.players_out.iter().any(|player| earlier.who == format!("p{player}"));
        Circumstances {
            world: self.world,
            is_orphan: is_write(earlier) && !is_safe_write(earlier) && has_stopped,
            troubles,
        }
    }
}
