//! Parting with copies: those of a shard that others hold now, and all of them at a leave.

use std::sync::Arc;

use amphora_proto::{Name, Result, Shard, Space, wire};
use futures::future::join_all;

use super::rounds::{Plan, add};
use super::sync::Aim;
use crate::Peer;
use crate::limits::STUBS;
use crate::shelf::{Batch, Shelf, Summary};

/// Entries that are dropped in one commit, which has them all in memory.
fn page_of(space: Space) -> usize {
    if space == Space::Segments { 16 } else { STUBS }
}

impl Peer {
    /// Every bucket of every group of which the node has entries.
    pub(super) fn buckets(&self) -> impl Iterator<Item = Shard> + use<> {
        self.shelf.groups().into_iter().flat_map(Shard::buckets)
    }

    /// Removes a shard's entries, as long as nothing has been added to the `held` that was handed over.
    pub(super) async fn drop_shard(self: &Arc<Self>, shard: Shard, mut held: Summary) -> Result<()> {
        if shard.space.group().is_none() {
            self.annals.lock().give_up(shard);
            self.save_annals(false).await?;
        }
        while held.count > 0 {
            let drop_page = move |shelf: &Shelf| {
                shelf.change(false, |batch| {
                    let stubs = if shelf.summary(shard) == held {
                        shelf.stubs(shard, &[], page_of(shard.space))?
                    } else {
                        Vec::new()
                    };
                    stubs
                        .iter()
                        .try_for_each(|stub| batch.set(shard.space, &Name::from_key(stub.name.clone())?, None))?;
                    Ok(if stubs.is_empty() { Summary::default() } else { batch.summary_after(shard, held) })
                })?
            };
            held = self.on_shelf(drop_page).await?;
        }
        Ok(())
    }

    /// Removes entries, except those that have changed since these stubs were taken.
    pub(super) async fn drop_entries(self: &Arc<Self>, space: Space, stubs: Vec<wire::Stub>) -> Result<()> {
        if !stubs.is_empty() {
            self.save_annals(false).await?;
        }
        for page in stubs.chunks(page_of(space)).map(<[_]>::to_vec) {
            let drop_page =
                move |batch: &mut Batch<'_>| page.iter().try_for_each(|stub| batch.drop_if_same(space, stub));
            self.on_shelf(move |shelf| shelf.change(false, drop_page)?).await?;
        }
        Ok(())
    }

    /// Sends the holders that follow this node whatever they lack. Its own copies stay, for its return.
    pub(crate) async fn hand_over(self: &Arc<Self>) {
        let zones = self.overlay().zones();
        let overlay = zones.iter().flat_map(|(zone, _)| Space::OVERLAY.map(|space| Shard { space, zone: *zone }));
        let mut plan = Plan::new();
        for shard in overlay.chain(self.buckets()).filter(|shard| self.shelf.summary(*shard).count > 0) {
            let holders = self.seats(shard).into_iter().flat_map(|seats| seats.nodes);
            let has_room =
                |node: &_| shard.space.group().is_some() || !self.overlay().stands_in(*node, shard.zone.value);
            holders
                .filter(|node| *node != self.id())
                .filter(has_room)
                .for_each(|node| add(&mut plan, node, shard, Aim::Leave));
        }
        join_all(plan.iter().map(|((node, _), aims)| self.sync(*node, aims))).await;
    }
}
