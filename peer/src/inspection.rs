//! Looking into a peer, for checkers.

use std::sync::Arc;

use amphora_proto::{Name, NodeId, Result, Shard, Space, Version, WorldTime, Zone, limits};

use crate::{Entry, Peer};

/// One entry on a node's shelf.
#[derive(Clone, Debug, PartialEq)]
pub struct Holding {
    /// Where it is filed.
    pub shard: Shard,
    /// Every shard in which this version belongs.
    pub places: Vec<Shard>,
    /// The object's position.
    pub position: Option<amphora_proto::Position>,
    /// The object.
    pub name: Name,
    /// The version held.
    pub version: Version,
    /// False for a marker.
    pub live: bool,
}

impl Peer {
    /// Everything that this node holds.
    pub async fn holdings(self: &Arc<Self>) -> Result<Vec<Holding>> {
        let (world, now) = (self.session.world(), self.session.now());
        self.on_shelf(move |shelf| {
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
    pub fn holders(self: &Arc<Self>, shard: Shard) -> Vec<NodeId> {
        self.seats(shard).map(|seats| seats.nodes).unwrap_or_default()
    }

    /// Whether this node, though a holder of a shard, lacks the room to have all of it.
    pub fn lacks_room_in(&self, shard: Shard) -> bool {
        match shard.space {
            Space::Group(_) => self.room.is_crowded(self.shelf.bytes() + 2 * limits::INLINE_BYTES as u64),
            _ => self.overlay().stands_in(self.id(), shard.zone.value),
        }
    }

    /// The last moment at which this node has noted that it was in its world.
    pub fn attended(&self) -> WorldTime {
        self.annals.lock().present()
    }

    /// Whether this node has caught up on everything that it holds.
    pub fn is_caught_up(&self) -> bool {
        *self.repairs.caught_up.borrow()
    }
}
