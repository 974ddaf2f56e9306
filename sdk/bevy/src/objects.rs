//! For each object, what the world has said and what the game has yet to write. It only decides.

use std::time::{Duration, Instant};

use amphora::{Bytes, Info, Version, WriteMode};
use bevy_ecs::entity::Entity;

/// A state of an object that is to be written.
#[derive(Clone)]
pub(crate) struct Draft {
    /// None deletes.
    pub(crate) value: Option<Bytes>,
    pub(crate) at: Option<(f64, f64)>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) mode: WriteMode,
}

/// The newest that the watch has told of an object.
#[derive(Clone)]
pub(crate) enum Sighting {
    Here(Info, Bytes),
    /// It was deleted or has left the view, at this version.
    Gone(Version),
}

impl Sighting {
    pub(crate) fn version(&self) -> Version {
        match self {
            Self::Here(info, _) => info.version(),
            Self::Gone(version) => *version,
        }
    }
}

#[derive(Default)]
pub(crate) struct Object {
    pub(crate) entity: Option<Entity>,
    /// Whether that entity is `Stored`, and no mirror.
    pub(crate) is_own: bool,
    pub(crate) seen: Option<Sighting>,
    /// The version that the entity stands for, by its own write or by another's.
    pub(crate) shown: Option<Version>,
    pub(crate) waiting: Option<Draft>,
    pub(crate) writing: Option<Draft>,
    pub(crate) sent: Option<Instant>,
}

impl Object {
    pub(crate) fn is_busy(&self) -> bool {
        self.waiting.is_some() || self.writing.is_some()
    }

    /// What the entity should now be brought in line with. The game's own writes come first, as they may outrank it.
    pub(crate) fn news(&self) -> Option<&Sighting> {
        let is_news = |seen: &&Sighting| match seen {
            Sighting::Gone(_) if !self.is_own => true,
            _ => Some(seen.version()) > self.shown || (self.entity.is_none() && Some(seen.version()) == self.shown),
        };
        self.seen.as_ref().filter(|_| !self.is_busy()).filter(is_news)
    }

    /// The draft to write now: one at a time, and no sooner than `period` after the last.
    pub(crate) fn due(&self, period: Duration, now: Instant) -> Option<&Draft> {
        self.waiting.as_ref().filter(|_| self.writing.is_none() && self.sent.is_none_or(|sent| now - sent >= period))
    }

    /// Whether an object with this lifetime must be written again to stay.
    pub(crate) fn is_fading(&self, ttl: Duration, now: Instant) -> bool {
        !self.is_busy() && self.sent.is_some_and(|sent| now - sent >= ttl / 3)
    }

    pub(crate) fn is_needed(&self) -> bool {
        self.entity.is_some() || self.is_busy() || matches!(self.seen, Some(Sighting::Here(..)))
    }
}
