//! How far from its own key a player holds the overlay's slots: as far as they fit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Latest, Session, overlay_key};
use amphora_proto::wire::request::Op;
use amphora_proto::{Shard, Space, Zone, wire};
use derive_new::new;
use tokio::time::{Instant, sleep, timeout};

use super::shedding::Shedder;
use crate::asking::{Canvasser, Poll};
use crate::seats::{Seating, Standing};
use crate::shelf::{Room, Shelf, Stance};

const ROUND: Duration = Duration::from_secs(1);
/// The least time between two looks.
const PACE: Duration = Duration::from_millis(50);
/// A node that has yielded slots looks this often whether they would fit again.
const REVIEW: Duration = Duration::from_secs(30);
/// Space is kept for a declined copy for this long, which outlasts the pause between two tries to fetch it.
const RESERVATION: Duration = Duration::from_secs(15);
const PATIENCE: Duration = Duration::from_secs(3);
/// A slot shares from none to 16 leading bits with a key. At this depth a node has room for none.
const NOWHERE: u8 = 17;

/// The bytes that a node would hold in the slots that share exactly each number of leading bits with its key.
type Rings = [u64; NOWHERE as usize];

/// The depth to go to. Between `low` and `high` it stays as it is, so that it does not go to and fro.
fn choose(rings: &Rings, depth: u8, (low, high): (u64, u64)) -> u8 {
    let least = |most: u64| {
        (0..NOWHERE).find(|depth| rings[usize::from(*depth)..].iter().sum::<u64>() <= most).unwrap_or(NOWHERE)
    };
    depth.min(least(low)).max(least(high))
}

/// Sets the node's stance: its depth, and whether it rests.
#[derive(new)]
pub(super) struct Reach {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    room: Arc<Room>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    canvasser: Arc<Canvasser>,
    shedder: Shedder,
}

impl Reach {
    /// What the slots in which this node would have a seat come to, and whether a holder that has caught up spoke for each.
    async fn survey(&self) -> (Rings, bool) {
        let (overlay, own, key) = (self.seating.overlay(), self.session.id(), overlay_key(self.session.id()));
        let wanted = overlay.with_depth(own, 0).zones().into_iter().filter(|(_, holders)| holders.contains(&own));
        let rings = (0..16).flat_map(|depth| Zone::around(key ^ 0x8000 >> depth, depth + 1)).chain([Zone::slot(key)]);
        let mut shards = Vec::new();
        for zone in wanted.flat_map(|(zone, _)| rings.clone().filter_map(move |ring| ring.intersect(zone))) {
            overlay.each_zone(zone, |zone, _| shards.extend(Space::OVERLAY.map(|space| Shard { space, zone })));
        }
        let mut canvass =
            self.canvasser.start(Lane::Snapshot, shards.clone(), Op::Summarize(wire::Summarize::default()));
        let mut sizes = HashMap::<Shard, Vec<u64>>::new();
        while !canvass.polls.iter().all(Poll::is_settled)
            && !canvass.is_past(canvass.started + self.session.lag().stretch(PATIENCE))
        {
            let Some(answer) = canvass.next().await else { continue };
            canvass.count(&answer, true);
            for (shard, standing) in answer.standings.iter().filter(|(_, standing)| standing.ready) {
                sizes.entry(*shard).or_default().push(standing.bytes.min(1 << 48));
            }
        }
        let (mut bytes, known) = (Rings::default(), sizes.len() == shards.len());
        for shard in shards {
            // The median, so that no one liar drives it from its seats.
            let mut told = sizes.remove(&shard).unwrap_or_default();
            told.sort_unstable();
            let size =
                told.get(told.len().saturating_sub(1) / 2).copied().unwrap_or(0).max(self.shelf.summary(shard).bytes);
            bytes[(shard.zone.value ^ key).leading_zeros() as usize] += size;
        }
        (bytes, known)
    }

    pub(super) async fn run(self) {
        let (room, mut reviewed, mut weighed) = (&self.room, Instant::now(), 0);
        let mut reserved = Instant::now();
        loop {
            sleep(PACE).await;
            let _ = timeout(ROUND, room.stirred()).await;
            let Stance { mut depth, resting } = room.stance.latest();
            let covered =
                Zone::around(overlay_key(self.session.id()), depth).map_or(0, |zone| self.shelf.overlay_bytes(zone));
            let (former_depth, declined) = (depth, room.take_declined());
            // Copies on their way to other holders are among those, so they are weighed only as they grow.
            let is_strained =
                room.take_strain() || declined > 0 || covered > room.mark(5).max(weighed + room.mark(1) / 4);
            let may_widen = depth > 0 && reviewed.elapsed() > REVIEW && !resting;
            if room.take_overrun() {
                (depth, reviewed) = (NOWHERE.min(depth + 1), Instant::now());
            } else if is_strained || may_widen {
                let (rings, known) = self.survey().await;
                let fitting = choose(&rings, depth, (room.mark(4), room.mark(5)));
                depth = if known && may_widen { fitting } else { fitting.max(depth) };
                (reviewed, weighed) = (Instant::now(), covered);
            }
            weighed = weighed.min(covered);
            // If its slots fit, what keeps the copy out is something that others have too.
            if declined > 0 && depth <= former_depth {
                room.reserve(declined);
                reserved = Instant::now();
            } else if depth > former_depth || reserved.elapsed() > RESERVATION {
                room.reserve(0);
            }
            // Without a keeper there may be nobody to leave its seats to.
            let is_spent = if resting { !room.may_download() } else { room.is_spent() };
            let stance = Stance { depth, resting: is_spent && self.seating.overlay().keeper_seats() > 0 };
            room.stance.send_if_modified(|old| std::mem::replace(old, stance) != stance);
            if room.is_pressed(self.shelf.bytes()) {
                self.standing.stir();
                let _ = self.shedder.shed(depth).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_holds_as_far_as_fits_and_comes_back_only_for_a_clear_margin() {
        let even = |total: u64| -> Rings { std::array::from_fn(|ring| total >> (ring + 1).min(16)) };
        let depth = |total: u64, depth| choose(&even(total << 16), depth, (400 << 16, 500 << 16));
        assert_eq!([500, 501, 8000].map(|total| depth(total, 0)), [0, 1, 4]);
        assert_eq!([450, 400].map(|total| depth(total, 3)), [1, 0]);
        assert_eq!(choose(&[9; 17], 0, (4, 5)), NOWHERE);
    }
}
