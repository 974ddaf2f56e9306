//! Whether a holder has room for a copy, and what it does if it has not.

use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::wire::{self, Tiers};
use amphora_proto::{Certificate, Error, Record, Settings, Shard};
use derive_new::new;

use crate::seats::{Part, Seating, Standing};
use crate::shelf::{Chronicler, Entry, Room};

/// A holder that takes over from several may be owed more of a player's copies than any one of them took.
const RELAYED: u64 = 16;

/// The bytes of one player's copies that a holder takes from other holders.
pub(crate) fn relayed_allowance(settings: &Settings) -> u64 {
    settings.stored_bytes.saturating_mul(RELAYED)
}

/// The bytes that a record's writer may have at this holder.
pub(super) fn allowance(
    record: &Record,
    put: &wire::Put,
    sender: &Certificate,
    is_own: bool,
    settings: &Settings,
) -> u64 {
    match record.signer() {
        // The directory has applied the writer's quota to a guarded version, and it is too late to refuse it.
        None => u64::MAX,
        Some(writer) if writer.player == sender.player && !(is_own && put.repair) => settings.stored_bytes,
        Some(_) => relayed_allowance(settings),
    }
}

/// A holder's answer to a copy.
pub(super) enum Admission {
    Taken,
    /// Others keep it, so the write may succeed without this holder.
    Declined,
    /// With whether another holder is about to take its seat.
    Refused(Error, bool),
}

/// Weighs each copy against the room that is left.
#[derive(new)]
pub(super) struct Gate {
    session: Arc<Session>,
    part: Part,
    room: Arc<Room>,
    chronicler: Arc<Chronicler>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
}

impl Gate {
    /// `bytes` is what the shelf holds without the change from `old` to `new`.
    pub(super) fn admit(&self, shard: Shard, old: Option<&Entry>, new: &Entry, repair: bool, bytes: u64) -> Admission {
        let after = (bytes + new.weight()).saturating_sub(old.map_or(0, Entry::weight));
        let (fits, is_spare) = (
            after <= self.room.capacity.max(bytes),
            shard.space.group().is_some() && new.record.tiers() == Tiers::Both,
        );
        if is_spare {
            let is_unwanted = repair && old.is_none() && (self.room.is_crowded(bytes) || self.room.is_pressed(after));
            return if fits && !is_unwanted { Admission::Taken } else { Admission::Declined };
        }
        if fits {
            return Admission::Taken;
        }
        let full =
            Error::StoreFull(format!("the holder has filled the {} bytes of space that it offers", self.room.capacity));
        if shard.space.group().is_some() {
            return Admission::Refused(full, false);
        }
        let (overlay, slot) = (self.seating.overlay(), shard.zone.value);
        if self.part == Part::Keeper {
            return Admission::Refused(full, false);
        }
        let is_backed = overlay.keeper_seats() > 0;
        let is_owed = is_backed && !overlay.stands_in(self.session.id(), slot);
        if is_owed {
            self.room.note_declined(new.weight());
        }
        if is_owed && !repair {
            // The write may finish without it, so it no longer speaks for the slot.
            let zone = overlay
                .zones()
                .into_iter()
                .map(|(zone, _)| zone)
                .find(|zone| zone.contains(slot))
                .unwrap_or(shard.zone);
            self.standing.readiness().retract(Shard { zone, ..shard });
            self.chronicler.annals().give_up(Shard { zone, ..shard });
            self.standing.stir();
        }
        if is_backed {
            return Admission::Declined;
        }
        let can_yield = !overlay.with_depth(self.session.id(), u8::MAX).holders(slot).contains(&self.session.id());
        if can_yield && overlay.holders(slot).contains(&self.session.id()) {
            self.room.note_overrun();
        }
        Admission::Refused(full, can_yield)
    }
}
