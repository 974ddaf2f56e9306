//! Everything that happens in a trial, in order: the calls with their outcomes, and the troubles that faults make.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use amphora::{Error, ReadMode, Version};
use parking_lot::Mutex;

use crate::recorder::Recorder;

/// A point in a trial. Two that share their time still have an order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment {
    pub(super) time: Duration,
    pub(super) order: u64,
}

impl Moment {
    pub(super) const NEVER: Self = Self { time: Duration::MAX, order: u64::MAX };
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NEVER { f.pad("never") } else { f.pad(&format!("{:.3}", self.time.as_secs_f64())) }
    }
}

/// What a call asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Deed {
    /// `ends` is the earliest world time at which its value can expire.
    Put {
        is_safe: bool,
        ends: Option<SystemTime>,
    },
    Delete {
        is_safe: bool,
    },
    Read(ReadMode),
    /// What a list has of one name.
    List,
    /// A call that its own activity checks.
    Other(&'static str),
}

impl Deed {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Put { is_safe: true, .. } => "safe write",
            Self::Put { is_safe: false, .. } => "fast write",
            Self::Delete { is_safe: true } => "safe deletion",
            Self::Delete { is_safe: false } => "fast deletion",
            Self::Read(ReadMode::Safe) => "safe read",
            Self::Read(ReadMode::Parallel) => "parallel read",
            Self::Read(_) => "fast read",
            Self::List => "list",
            Self::Other(what) => what,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Outcome {
    Pending,
    Written {
        version: Version,
        is_kept: bool,
    },
    /// `call` is the one that wrote the value, unless the answer has none.
    Found {
        version: Version,
        call: Option<usize>,
    },
    /// `now` is the latest world time that any node had by then.
    Absent {
        now: SystemTime,
    },
    /// It has succeeded, in the way that this says.
    Done(String),
    Failed(Error),
}

impl fmt::Display for Outcome {
    /// The alternate form leaves out an error's message, which may have a path in it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pending => write!(f, "no answer"),
            Self::Written { version, is_kept } => write!(f, "{version}{}", if *is_kept { "" } else { ", not kept" }),
            Self::Found { version, .. } => write!(f, "{version}"),
            Self::Absent { .. } => write!(f, "not found"),
            Self::Done(how) => write!(f, "{how}"),
            Self::Failed(error) if f.alternate() => write!(f, "{}", error.code()),
            Self::Failed(error) => write!(f, "{}: {error}", error.code()),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Call {
    pub(super) who: String,
    pub(super) name: String,
    pub(super) deed: Deed,
    pub(super) began: Moment,
    pub(super) ended: Moment,
    pub(super) outcome: Outcome,
}

impl Call {
    pub(super) fn version(&self) -> Option<Version> {
        if let Outcome::Written { version, .. } | Outcome::Found { version, .. } = self.outcome {
            Some(version)
        } else {
            None
        }
    }

    /// Whether its error says that nothing has changed.
    pub(super) fn was_refused(&self) -> bool {
        matches!(&self.outcome, Outcome::Failed(error) if !error.may_have_changed())
    }
}

/// What a trouble means for the promises.
#[derive(Clone, Debug, Default)]
pub(super) struct Effect {
    /// The players who take no part meanwhile.
    pub(super) players_out: Vec<usize>,
    pub(super) keeper_out: bool,
    /// Whether some nodes cannot reach others.
    pub(super) parts: bool,
    /// The disks that may have lost what was on them.
    pub(super) disks: usize,
    /// Whether a keeper has lost what it had synced.
    pub(super) keeper_lost: bool,
    /// Whether the directory goes back to the copy from before play began.
    pub(super) restores: bool,
}

impl Effect {
    pub(super) fn and(mut self, other: &Self) -> Self {
        self.players_out.extend(&other.players_out);
        self.players_out.sort_unstable();
        self.players_out.dedup();
        Self {
            keeper_out: self.keeper_out || other.keeper_out,
            parts: self.parts || other.parts,
            disks: self.disks + other.disks,
            keeper_lost: self.keeper_lost || other.keeper_lost,
            restores: self.restores || other.restores,
            ..self
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Trouble {
    pub(super) what: String,
    pub(super) effect: Effect,
    pub(super) began: Moment,
    pub(super) ended: Moment,
}

pub(super) struct Journal {
    /// The same, as figures for a report.
    pub(super) recorder: Recorder,
    order: AtomicU64,
    pub(super) calls: Mutex<Vec<Call>>,
    pub(super) troubles: Mutex<Vec<Trouble>>,
}

impl Journal {
    pub(super) fn new(title: String) -> Self {
        Self { recorder: Recorder::new(title), order: 1.into(), calls: Mutex::default(), troubles: Mutex::default() }
    }

    pub(super) fn now(&self) -> Moment {
        Moment { time: self.recorder.started.elapsed(), order: self.order.fetch_add(1, Ordering::Relaxed) }
    }

    /// Notes that a call begins, and returns its number.
    pub(super) fn begin(&self, who: &str, name: &str, deed: Deed) -> usize {
        let (who, name, mut calls) = (who.into(), name.into(), self.calls.lock());
        calls.push(Call { who, name, deed, began: self.now(), ended: Moment::NEVER, outcome: Outcome::Pending });
        calls.len() - 1
    }

    pub(super) fn end(&self, call: usize, outcome: amphora::Result<Outcome>) {
        let call = &mut self.calls.lock()[call];
        call.ended = self.now();
        let result = outcome.as_ref().map(drop).map_err(Error::to_string);
        self.recorder.timed(call.deed.as_str(), call.ended.time - call.began.time, result);
        call.outcome = outcome.unwrap_or_else(Outcome::Failed);
        tracing::info!("{}'s {} of {}: {}", call.who, call.deed.as_str(), call.name, call.outcome);
    }

    /// Makes a call that its own activity checks.
    pub(super) async fn other<T>(
        &self,
        (who, name, what): (&str, &str, &'static str),
        call: impl IntoFuture<Output = amphora::Result<T>>,
        describe: impl FnOnce(&T) -> String,
    ) -> amphora::Result<T> {
        let (number, result) = (self.begin(who, name, Deed::Other(what)), call.await);
        self.end(number, result.as_ref().map(|done| Outcome::Done(describe(done))).map_err(Error::clone));
        result
    }

    /// Notes a trouble that lasts while `meanwhile` runs.
    pub(super) async fn trouble<T>(&self, what: String, effect: Effect, meanwhile: impl Future<Output = T>) -> T {
        self.recorder.fault(&what);
        let number = {
            let mut troubles = self.troubles.lock();
            troubles.push(Trouble { what, effect, began: self.now(), ended: Moment::NEVER });
            troubles.len() - 1
        };
        let result = meanwhile.await;
        self.troubles.lock()[number].ended = self.now();
        result
    }
}
