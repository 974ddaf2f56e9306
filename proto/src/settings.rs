//! What a world is created with.

use std::time::Duration;

use serde::Deserialize;

use crate::{Bounds, Position, wire};

/// Stored worlds say 0 for this, so it never changes.
const FORGET_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);

const READ_RATE: u32 = 100_000;

/// How players are put in groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Grouping {
    /// By the nearest site on the map.
    Voronoi,
    /// Groups fill in order, wherever their players are.
    Sequential,
}

/// Who may join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Admission {
    /// Whoever has the invite. A player name belongs to the first key that took it.
    Invite,
    /// Whoever also has a ticket from the studio's login service.
    Ticket,
}

/// A world's settings, as its world file gave them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The world's name, for people.
    pub name: String,
    /// Where positions may lie.
    pub bounds: Bounds,
    /// How players are put in groups.
    pub grouping: Grouping,
    /// The most members in a group. Larger groups migrate less, and load their super-peer more.
    pub group_size: usize,
    /// Copies of an object in each tier. More survive more, and cost more to write.
    pub replicas: usize,
    /// Who may join.
    pub admission: Admission,
    /// The writes a second that a holder or the directory takes from one player.
    pub write_rate: u32,
    /// The bytes that a holder or the directory stores for one player.
    pub stored_bytes: u64,
    /// How long segments that nothing needs are kept. Longer lets a silent uploader, or a reader
    /// of a replaced value, carry on; shorter frees the space sooner.
    pub upload_timeout: Duration,
    /// How long a deletion is remembered. Longer takes more space; shorter leaves more to check when a holder returns.
    pub forget_after: Duration,
    /// The reads a second that a holder or the directory answers for one player.
    pub read_rate: u32,
    /// How long after showing a ticket a player must have shown another. None for never.
    pub reauthenticate_after: Option<Duration>,
    /// Whether every player talks only through the directory's members and the keepers.
    pub hide_addresses: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: "world".into(),
            bounds: Bounds { min: Position::new(0.0, 0.0), max: Position::new(1000.0, 1000.0) },
            grouping: Grouping::Voronoi,
            group_size: 25,
            replicas: 6,
            admission: Admission::Invite,
            write_rate: 50_000,
            stored_bytes: 16 << 30,
            upload_timeout: Duration::from_secs(120),
            forget_after: FORGET_AFTER,
            read_rate: READ_RATE,
            reauthenticate_after: None,
            hide_addresses: false,
        }
    }
}

impl From<wire::Settings> for Settings {
    fn from(settings: wire::Settings) -> Self {
        Self {
            name: settings.name,
            bounds: Bounds {
                min: settings.min.unwrap_or_default().into(),
                max: settings.max.unwrap_or_default().into(),
            },
            grouping: if settings.sequential { Grouping::Sequential } else { Grouping::Voronoi },
            group_size: settings.group_size as usize,
            replicas: settings.replicas as usize,
            admission: if settings.tickets { Admission::Ticket } else { Admission::Invite },
            write_rate: settings.write_rate,
            stored_bytes: settings.stored_bytes,
            upload_timeout: Duration::from_secs(settings.upload_timeout.into()),
            forget_after: match settings.forget_after {
                0 => FORGET_AFTER,
                seconds => Duration::from_secs(seconds.into()),
            },
            read_rate: if settings.read_rate == 0 { READ_RATE } else { settings.read_rate },
            reauthenticate_after: (settings.reauthenticate_after != 0)
                .then(|| Duration::from_secs(settings.reauthenticate_after.into())),
            hide_addresses: settings.hide_addresses,
        }
    }
}

impl From<&Settings> for wire::Settings {
    fn from(settings: &Settings) -> Self {
        Self {
            name: settings.name.clone(),
            min: Some(settings.bounds.min.into()),
            max: Some(settings.bounds.max.into()),
            sequential: settings.grouping == Grouping::Sequential,
            group_size: settings.group_size as u32,
            replicas: settings.replicas as u32,
            tickets: settings.admission == Admission::Ticket,
            write_rate: settings.write_rate,
            stored_bytes: settings.stored_bytes,
            upload_timeout: settings.upload_timeout.as_secs() as u32,
            forget_after: if settings.forget_after == FORGET_AFTER {
                0
            } else {
                settings.forget_after.as_secs() as u32
            },
            read_rate: if settings.read_rate == READ_RATE { 0 } else { settings.read_rate },
            reauthenticate_after: settings.reauthenticate_after.map_or(0, |after| after.as_secs() as u32),
            hide_addresses: settings.hide_addresses,
        }
    }
}

impl wire::Terms {
    /// Changes the settings that these name.
    pub fn apply(&self, settings: &mut wire::Settings) {
        settings.read_rate = self.read_rate.unwrap_or(settings.read_rate);
        settings.reauthenticate_after = self.reauthenticate_after.unwrap_or(settings.reauthenticate_after);
        settings.hide_addresses = self.hide_addresses.unwrap_or(settings.hide_addresses);
        settings.name = self.name.clone().unwrap_or_else(|| settings.name.clone());
        settings.tickets = self.tickets.unwrap_or(settings.tickets);
        settings.write_rate = self.write_rate.unwrap_or(settings.write_rate);
        settings.stored_bytes = self.stored_bytes.unwrap_or(settings.stored_bytes);
        settings.replicas = self.replicas.unwrap_or(settings.replicas);
    }
}
