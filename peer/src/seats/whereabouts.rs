//! Where the player is.

use std::sync::Arc;

use amphora_net::{Latest, Session};
use amphora_proto::{Error, Position, Result};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::part::Part;

/// The player's position. A node that is no player has none.
pub struct Whereabouts {
    session: Arc<Session>,
    position: watch::Sender<Option<Position>>,
    /// Where the super-peer is told that the player is, while migration is switched off.
    pinned: Mutex<Option<Position>>,
}

impl Whereabouts {
    pub(super) fn new(session: Arc<Session>, part: Part) -> Result<Self> {
        let position = match part {
            Part::Player(position) => Some(session.world().settings.bounds.check(position)?),
            Part::Keeper | Part::Observer => None,
        };
        Ok(Self { session, position: watch::Sender::new(position), pinned: Mutex::default() })
    }

    /// Where the player is.
    pub fn position(&self) -> Option<Position> {
        self.position.latest()
    }

    /// Moves the player. The super-peer hears of it with the next beat.
    pub fn move_to(&self, position: Position) -> Result<()> {
        self.position().ok_or_else(|| Error::BadRequest("this node is not a player, so it has no position".into()))?;
        self.position.send_replace(Some(self.session.world().settings.bounds.check(position)?));
        Ok(())
    }

    /// Lets the player change group as it moves, or keeps it where it is.
    pub fn set_migration(&self, enabled: bool) {
        let pinned = &mut *self.pinned.lock();
        *pinned = pinned.or(self.position()).filter(|_| !enabled);
    }

    pub(crate) fn moves(&self) -> watch::Receiver<Option<Position>> {
        self.position.subscribe()
    }

    /// What the super-peer is told.
    pub(crate) fn reported(&self) -> Option<Position> {
        self.pinned.lock().or(self.position())
    }
}
