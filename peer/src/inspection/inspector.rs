//! Looking into a peer, for checkers.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::{Name, NameKey, NodeId, Position, Result, Shard, Space, Version, WorldTime, Zone, limits};
use derive_new::new;

use crate::seats::Seating;
use crate::shelf::{Chronicler, Entry, Room, Shelf};

/// One entry on a node's shelf.
#[derive(Clone, Debug, PartialEq)]
pub struct Holding {
    /// Where it is filed.
    pub shard: Shard,
    /// Every shard in which this version belongs.
    pub places: Vec<Shard>,
    /// The object's position.
    pub position: Option<Position>,
    /// The object.
    pub name: Name,
    /// The version held.
    pub version: Version,
    /// False for a marker.
    pub live: bool,
}

/// Shows what is on a node's shelf, and where it belongs.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Inspector {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
}

impl Inspector {
    /// Everything that this node holds.
    pub async fn holdings(&self) -> Result<Vec<Holding>> {
        let (world, now) = (self.session.world(), self.session.now());
        self.shelf
            .run(move |shelf| {
                let mut holdings = Vec::new();
                for space in Space::OVERLAY.into_iter().chain(shelf.groups()) {
                    for stub in shelf.stubs(Shard { space, zone: Zone::ALL }, &[], usize::MAX)? {
                        let name = Name::from_key(stub.name)?;
                        let Some(Entry { record, slot, .. }) = shelf.get(space, &name)? else { continue };
                        let (shard, places) = (Shard::slot(space, slot), world.places(&record));
                        holdings.push(Holding {
                            shard,
                            places,
                            position: record.position(),
                            name,
                            version: record.version(),
                            live: record.is_live(now),
                        });
                    }
                }
                Ok(holdings)
            })
            .await
    }

    /// The holders of a shard, as this node knows them.
    pub fn holders(&self, shard: Shard) -> Vec<NodeId> {
        self.seating.seats(shard).map(|seats| seats.nodes).unwrap_or_default()
    }

    /// Whether this node, though a holder of a shard, lacks the room to have all of it. What a group once had no room for is filled in again only every few minutes.
    pub fn lacks_room_in(&self, shard: Shard) -> bool {
        match shard.space {
            Space::Group(_) => {
                self.room.is_crowded(self.shelf.bytes().max(self.room.peak()) + 2 * limits::INLINE_BYTES as u64)
            }
            _ => self.seating.overlay().stands_in(self.session.id(), shard.zone.value),
        }
    }

    /// The last moment at which this node has noted that it was in its world.
    pub fn attended(&self) -> WorldTime {
        self.chronicler.annals().present()
    }
}
