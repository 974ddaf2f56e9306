//! The budget of a member's relay. Players take turns at it, so one who floods it gets only what the others leave, or an equal share.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::Mutex;

use super::{State, Uplink, on_the_wire};

/// What a relay that has been quiet may pass at once, as time at the full rate.
const BURST: Duration = Duration::from_millis(20);
/// One turn passes about this much. Each player who floods the relay delays the others by that.
const TURN: Duration = Duration::from_millis(5);
const LEAST_PORTION: usize = 1024;

/// One player's place in the queue. All its circuits, from all its nodes, wait for it in turn.
pub(crate) type Share = Arc<Mutex<()>>;

pub(super) struct RelayBudget {
    /// Bytes a second.
    pub(super) rate: Option<u64>,
    free_at: Instant,
    shares: HashMap<String, Weak<Mutex<()>>>,
}

impl RelayBudget {
    pub(super) fn new(now: Instant) -> Self {
        Self { rate: None, free_at: now, shares: HashMap::new() }
    }

    pub(super) fn share(&mut self, player: &str) -> Share {
        if self.shares.len() == self.shares.capacity() {
            self.shares.retain(|_, share| share.strong_count() > 0);
        }
        let known = self.shares.entry(player.into()).or_default();
        let share = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&share);
        share
    }

    /// Takes the next place for bytes on the wire, and returns when they may go.
    fn reserve(&mut self, bytes: usize, now: Instant) -> Instant {
        let Some(rate) = self.rate else { return now };
        let start = self.free_at.max(now.checked_sub(BURST).unwrap_or(now));
        self.free_at = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
        start
    }
}

impl Uplink {
    /// The bytes of one turn.
    fn portion(&self) -> usize {
        let State { relay, budget, .. } = &*self.0.state.lock();
        let rate = relay.rate.into_iter().chain(budget.as_ref().map(|budget| budget.allowed())).min();
        rate.map_or(usize::MAX, |rate| ((rate as f64 * TURN.as_secs_f64()) as usize).max(LEAST_PORTION))
    }

    /// Waits until the relay may pass these bytes on. Under an upload budget, it has only what the member's own calls leave.
    async fn relay(self, share: Share, bytes: usize) {
        let _turn = share.lock().await;
        let start = {
            let (State { relay, budget, .. }, now) = (&mut *self.0.state.lock(), Instant::now());
            let spare = budget.as_mut().map_or(now, |budget| budget.reserve_spare(on_the_wire(bytes), now));
            relay.reserve(on_the_wire(bytes), now).max(spare)
        };
        if start > Instant::now() {
            tokio::time::sleep_until(start.into()).await;
        }
    }
}

/// What the relay has read from a circuit, until its turn has come.
#[derive(Default)]
pub(crate) struct Held {
    bytes: Vec<u8>,
    turn: Option<BoxFuture<'static, ()>>,
}

impl Held {
    pub(crate) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut [u8],
        (uplink, share): (&Uplink, &Share),
        read: impl FnOnce(&mut Context<'_>, &mut [u8]) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if self.bytes.is_empty() {
            let portion = out.len().min(uplink.portion());
            let count = ready!(read(cx, &mut out[..portion]))?;
            self.bytes.extend_from_slice(&out[..count]);
            self.turn = (count > 0).then(|| uplink.clone().relay(share.clone(), count).boxed());
        }
        if let Some(turn) = &mut self.turn {
            ready!(turn.poll_unpin(cx));
            self.turn = None;
        }
        let count = out.len().min(self.bytes.len());
        out[..count].copy_from_slice(self.bytes.drain(..count).as_slice());
        Poll::Ready(Ok(count))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_player_with_many_circuits_gets_no_more_than_one_with_one() {
        let uplink = Uplink::default();
        uplink.set_relay_budget(Some(200_000)).unwrap();
        let (passed, began) = ([const { AtomicUsize::new(0) }; 2], Instant::now());
        let circuit = async |player: usize| {
            let share = uplink.relay_share(&player.to_string());
            loop {
                uplink.clone().relay(share.clone(), 1000).await;
                if passed[player].fetch_add(1, Relaxed) >= 60 {
                    return;
                }
            }
        };
        tokio::select! { _ = join_all([0; 50].map(&circuit)) => {}, () = circuit(1) => {} }
        let [many, one] = passed.map(AtomicUsize::into_inner);
        assert!(one > 60 && many < 2 * one, "{many} and {one}");
        assert!(((many + one - 1) * 1000) as f64 <= 200_000.0 * (began.elapsed() + BURST).as_secs_f64());
    }
}
