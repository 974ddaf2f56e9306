use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use crate::{Error, wire};

/// The directory's time, in microseconds since the Unix epoch. Arithmetic on it saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorldTime(pub u64);

impl WorldTime {
    /// Later than any other time.
    pub const NEVER: Self = Self(u64::MAX);

    /// Reads an end time from the wire, where 0 stands for never.
    pub fn end(micros: u64) -> Self {
        if micros == 0 { Self::NEVER } else { Self(micros) }
    }

    /// The inverse of [`WorldTime::end`].
    pub fn to_end(self) -> u64 {
        if self == Self::NEVER { 0 } else { self.0 }
    }

    /// How long after `earlier` this is, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// The same instant as the standard library counts it, unless that is out of its range.
    pub fn to_system(self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_micros(self.0)).filter(|_| self != Self::NEVER)
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for WorldTime {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for WorldTime {
    type Output = Self;
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

/// One version of an object. Of two versions of a name, the higher wins everywhere.
///
/// Its text form is opaque, and parses back to the same version.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    time: WorldTime,
    writer: u64,
}

/// The writer in the version of a guarded object's deletion.
const DELETION: u64 = u64::from_be_bytes(*b"\0deleted");

/// What a version is made of. To games it is opaque, so the SDK does not export this.
pub trait VersionParts: Copy {
    /// `writer` is the start of its key.
    fn new(time: WorldTime, writer: u64) -> Self;

    /// When it was made.
    fn time(self) -> WorldTime;

    /// The start of its writer's key.
    fn writer(self) -> u64;

    /// That of a guarded object's deletion. It says so itself, since the directory may forget the deletion.
    fn of_deletion(time: WorldTime) -> Self {
        Self::new(time, DELETION)
    }

    /// Whether it is one of those.
    fn is_deletion(&self) -> bool {
        self.writer() == DELETION
    }
}

impl VersionParts for Version {
    fn new(time: WorldTime, writer: u64) -> Self {
        Self { time, writer }
    }

    fn time(self) -> WorldTime {
        self.time
    }

    fn writer(self) -> u64 {
        self.writer
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:016x}", self.time.0, self.writer)
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Version {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let half = |half: &str| hex::decode(half).ok()?.try_into().ok().map(u64::from_be_bytes);
        text.split_once('-')
            .and_then(|(time, writer)| Some(Self::new(WorldTime(half(time)?), half(writer)?)))
            .ok_or_else(|| {
                Error::BadRequest(format!("{text:?} is not a version; use one that a read or a write returned"))
            })
    }
}

impl From<wire::Version> for Version {
    fn from(version: wire::Version) -> Self {
        Self::new(WorldTime(version.time), version.writer)
    }
}

impl From<Version> for wire::Version {
    fn from(version: Version) -> Self {
        Self { time: version.time.0, writer: version.writer }
    }
}
