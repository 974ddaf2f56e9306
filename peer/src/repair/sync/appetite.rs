//! What this node takes from another holder.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::{Error, NodeId, Result, Shard};
use derive_new::new;

use crate::seats::{Part, Seating};
use crate::shelf::{Chronicler, Room, Shelf};

/// Weighs what a sync offers against this node's seats, space and download limit.
#[derive(new)]
pub(super) struct Appetite {
    session: Arc<Session>,
    part: Part,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
}

impl Appetite {
    /// Whether another's word on what was deleted counts here. A keeper, which may have the only copy, takes no player's.
    pub(super) fn heeds(&self, node: NodeId) -> bool {
        self.part != Part::Keeper || self.seating.overlay().is_keeper(node)
    }

    /// Whether this node takes no more of a group's copies than replace one.
    pub(super) fn is_crowded(&self, shard: Shard) -> bool {
        shard.space.group().is_some() && self.room.is_crowded(self.shelf.bytes())
    }

    pub(super) fn is_pressed(&self) -> bool {
        self.room.is_pressed(self.shelf.bytes())
    }

    /// Refuses to fetch a part of the overlay that this node no longer holds, or has no room or no allowance for.
    /// `is_full` is whether it has just run out of space.
    pub(super) fn check_wanted(&self, shard: Shard, is_full: bool) -> Result<()> {
        let (own, overlay, mut is_held) = (self.session.id(), self.seating.overlay(), false);
        overlay.each_zone(shard.zone, |zone, holders| {
            is_held |= holders.contains(&own) && !overlay.stands_in(own, zone.value)
        });
        let is_backed = overlay.keeper_seats() > 0;
        // While its keeper is away, it keeps room for the writes that the keeper will need.
        let saves_room =
            || self.is_pressed() && !is_backed && self.chronicler.annals().expects_a_keeper(self.session.now());
        let why = match () {
            () if !is_held => "this node no longer holds the shard",
            // Without a keeper, the world lives on what its players fetch.
            () if !self.room.may_download() && is_backed => "this node is near its download limit",
            () if self.part != Part::Keeper && (is_full || saves_room()) => "this node is full",
            () => return Ok(()),
        };
        Err(Error::StoreFull(why.into()))
    }
}
