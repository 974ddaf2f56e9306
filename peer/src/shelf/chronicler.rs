//! Keeping the annals true to the shelf.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Name, NameKey, Result, Shard, Space, WorldTime, Zone, wire};
use derive_new::new;
use parking_lot::{Mutex, MutexGuard};

use super::annals::Annals;
use super::batch::Batch;
use super::entries::Shelf;
use super::entry::Entry;
use super::summaries::Summary;
use crate::records::STUBS;

/// A marker in a group or a tile stays this much longer than the world says, for the copies that are on their way.
const IN_FLIGHT: Duration = Duration::from_secs(10);

/// Entries that are dropped in one commit, which has them all in memory.
fn page_of(space: Space) -> usize {
    if space == Space::Segments { 16 } else { STUBS }
}

/// Has the annals, and saves them before any entry is dropped that they vouch for.
#[derive(new)]
pub(crate) struct Chronicler {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    annals: Mutex<Annals>,
}

impl Chronicler {
    pub(crate) fn annals(&self) -> MutexGuard<'_, Annals> {
        self.annals.lock()
    }

    /// The time up to which this node may drop the markers in a shard's first slot.
    pub(crate) fn horizon(&self, shard: Shard) -> WorldTime {
        let forget_after = self.session.world().settings.forget_after;
        match shard.space {
            Space::Names => self.annals().horizon(shard.zone.value, forget_after),
            _ => self.session.now() - forget_after - IN_FLIGHT,
        }
    }

    /// The time up to which it may lack them, because it or a holder from which it caught up has dropped them.
    pub(crate) fn forgotten_until(&self, shard: Shard) -> WorldTime {
        match shard.space {
            Space::Names => self.annals().forgotten_until(shard.zone.value, self.session.world().settings.forget_after),
            _ => self.horizon(shard),
        }
    }

    /// Whether this node's copy of a name may have been deleted, and that forgotten, while it was away.
    pub(crate) fn is_suspect(&self, slot: u16, time: WorldTime) -> bool {
        self.annals().is_suspect(slot, time, self.session.world().settings.forget_after, self.session.now())
    }

    /// Since when this node's fellows have had its copy of a name, if they have.
    pub(crate) fn shown_since(&self, entry: &Entry) -> Option<WorldTime> {
        self.annals().shown_since(entry.slot, &entry.stub())
    }

    /// Notes that a fellow has lacked this node's copy of a name until now, so the annals that are taken from it do not speak for that.
    pub(crate) async fn note_surfaced(&self, entry: &Entry) -> Result<()> {
        let (record, surfaced) = (entry.record.clone(), entry.clone().surfacing_at(self.session.now()).surfaced);
        if surfaced == entry.surfaced {
            return Ok(());
        }
        let note = move |batch: &mut Batch<'_>| match batch.get(Space::Names, record.name())? {
            Some(held) if held.record.rank() == record.rank() => {
                batch.set(Space::Names, record.name(), Some(Entry { surfaced, ..held }))
            }
            _ => Ok(()),
        };
        self.shelf.run(move |shelf| shelf.change(false, note)?).await
    }

    /// Takes on another's account of the names that this node is about to fetch. Writes may have come first, as they do to a
    /// holder that stands in beyond a partition, and only an entry that is older than that account stands in the way.
    pub(crate) async fn take_on(&self, other: &Annals, zone: Zone) -> Result<()> {
        let parts = self.annals().shown_by(other, zone);
        for (zone, shown) in parts {
            let shard = Shard { space: Space::Names, zone };
            if self.shelf.summary(shard).count == 0
                || !self.shelf.run(move |shelf| shelf.has_older(shard, shown)).await?
            {
                self.annals().take_on(other, zone, self.session.now());
            }
        }
        Ok(())
    }

    pub(crate) async fn save(self: &Arc<Self>, at_once: bool) -> Result<()> {
        let is_due = self.shelf.is_on_disk() && (at_once || self.annals().is_unsaved());
        let chronicler = self.clone();
        // Taken on the shelf's thread, so that an older account is never written over a newer one.
        let save = move |shelf: &Shelf| shelf.set_annals(|| chronicler.annals().take_for_saving());
        if is_due { self.shelf.run(save).await } else { Ok(()) }
    }

    /// Removes a shard's entries, as long as nothing has been added to the `held` that was handed over.
    pub(crate) async fn drop_shard(self: &Arc<Self>, shard: Shard, mut held: Summary) -> Result<()> {
        if shard.space.group().is_none() {
            self.annals().give_up(shard);
            self.save(false).await?;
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
            held = self.shelf.run(drop_page).await?;
        }
        Ok(())
    }

    /// Removes entries, except those that have changed since these stubs were taken.
    pub(crate) async fn drop_entries(self: &Arc<Self>, space: Space, stubs: Vec<wire::Stub>) -> Result<()> {
        if !stubs.is_empty() {
            self.save(false).await?;
        }
        for page in stubs.chunks(page_of(space)).map(<[_]>::to_vec) {
            let drop_page =
                move |batch: &mut Batch<'_>| page.iter().try_for_each(|stub| batch.drop_if_same(space, stub));
            self.shelf.run(move |shelf| shelf.change(false, drop_page)?).await?;
        }
        Ok(())
    }
}
