//! Dropping a group's copies to make room, the farthest from the player first. The overlay has them.

use std::sync::Arc;

use amphora_net::{Session, overlay_key};
use amphora_proto::wire::{self, Tiers};
use amphora_proto::{Position, Result, Shard, Space, Zone};
use bytes::Bytes;
use derive_new::new;

use crate::records::STUBS;
use crate::seats::{Seating, Whereabouts};
use crate::shelf::{Room, Shelf, cursor};

/// Drops a share of a page of a group's copies. Returns the cursor of the next.
fn thin(shelf: &Shelf, space: Space, after: &[u8], share: f64, player: Position) -> Result<Option<Bytes>> {
    let mut stubs = shelf.stubs(Shard { space, zone: Zone::ALL }, after, STUBS)?;
    let next = stubs.last().filter(|_| stubs.len() >= STUBS).map(cursor);
    stubs.retain(|stub| stub.tiers() == Tiers::Both);
    let distance = |stub: &wire::Stub| stub.position.map_or(0.0, |at| player.distance(at.into()));
    stubs.sort_by(|a, b| distance(b).total_cmp(&distance(a)));
    stubs.truncate((stubs.len() as f64 * share).ceil() as usize);
    shelf.change(false, |batch| stubs.iter().try_for_each(|stub| batch.drop_if_same(space, stub)))?.map(|()| next)
}

/// Thins out the copies of groups.
#[derive(new)]
pub(super) struct Shedder {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    whereabouts: Arc<Whereabouts>,
    seating: Arc<Seating>,
}

impl Shedder {
    pub(super) async fn shed(&self, depth: u8) -> Result<()> {
        let (shelf, player) = (&self.shelf, self.whereabouts.position().unwrap_or_default());
        let in_groups = shelf.bytes().saturating_sub(shelf.overlay_bytes(Zone::ALL));
        // Repair leaves what lies outside its depth to the keeper.
        let staying = Zone::around(
            overlay_key(self.session.id()),
            if self.seating.overlay().keeper_seats() > 0 { depth } else { 0 },
        );
        let in_overlay = staying.map_or(0, |zone| shelf.overlay_bytes(zone)) + self.room.reserved();
        let excess = (in_groups + in_overlay).saturating_sub(self.room.mark(6));
        let share = excess as f64 / in_groups.max(1) as f64;
        for space in shelf.groups().into_iter().filter(|_| excess > 0) {
            let mut after = Some(Bytes::new());
            while let Some(from) = after {
                after = self.shelf.run(move |shelf| thin(shelf, space, &from, share, player)).await?;
            }
        }
        Ok(())
    }
}
