//! Checking every copy in a group or a tile against the overlay, slowly and all the time.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{BUCKETS, Name, Result, Shard, Space, Zone};
use bytes::Bytes;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use crate::Peer;
use crate::shelf::cursor;

/// One copy is audited this often. It is the last net, under every notice that might be lost.
const AUDIT: Duration = Duration::from_secs(4);

impl Peer {
    pub(super) async fn audit(self: Arc<Self>) {
        loop {
            // From anywhere, or each short life of a node would audit the same few copies.
            let mut spaces: Vec<_> = self.shelf.groups().into_iter().chain([Space::Tiles]).collect();
            spaces.shuffle(&mut rand::rng());
            for space in spaces {
                let slot = if space == Space::Tiles { rand::random() } else { rand::random_range(0..BUCKETS as u16) };
                for start in [Bytes::copy_from_slice(&u16::to_be_bytes(slot)), Bytes::new()] {
                    let mut after = Some(start);
                    while let Some(cursor) = after {
                        sleep(AUDIT).await;
                        after = self.audit_next(space, cursor).await.unwrap_or_default();
                    }
                }
            }
        }
    }

    async fn audit_next(self: &Arc<Self>, space: Space, after: Bytes) -> Result<Option<Bytes>> {
        let Some(stub) =
            self.on_shelf(move |shelf| shelf.stubs(Shard { space, zone: Zone::ALL }, &after, 1)).await?.pop()
        else {
            return Ok(None);
        };
        let name = Name::from_key(stub.name.clone())?;
        if let Ok(Some(entry)) = self.on_shelf(move |shelf| shelf.get(space, &name)).await {
            let _ = self.vet(&entry.record, Shard::slot(space, entry.slot), self.id()).await;
        }
        Ok(Some(cursor(&stub)))
    }
}
