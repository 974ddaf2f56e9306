//! Sending in the background without filling anyone's queue, after LEDBAT (RFC 6817).
//!
//! QUIC sends until a router drops packets, by which time the game's own wait a quarter of a second. So
//! frames are handed to it no faster than keeps the one-way delay near its least. The node's own uplink
//! delays every path, so one window for the whole node follows the least queue of any. A window for
//! each path follows that path's own, which may be at a relay or at the receiver.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::budget::Budget;
use super::gauge::Gauge;
use super::path::{self, Path};
use super::smoother::Smoother;
use super::window::Window;
use super::{PACKET, on_the_wire};

/// The least queue that the node keeps. Frames ride on top of it, so the game sees about 25 ms at worst.
const TARGET: Duration = Duration::from_millis(12);
/// Bytes a second, until more is known. It is below the slowest uplink that the game is expected to play on.
const FIRST_RATE: f64 = 100_000.0;
/// The rate stays within this of what the link is known to carry, which leaves room to find that it carries more.
const HEADROOM: f64 = 1.15;
/// A burst of play goes at this much of the link's rate, so that it does not ride on the background's queue for long.
const BURST_SHARE: f64 = 0.9;
/// A frame is what the link carries in this time, in whole packets.
const FRAME: Duration = Duration::from_millis(4);
const MOST_PACKETS: usize = 48;
/// Senders that keep a queue all stop for a moment at the same world time. The queue then empties, or each would take
/// what the others keep in it for part of the path, and add its own.
const DRAIN_EVERY: Duration = Duration::from_secs(10);
const DRAIN: Duration = Duration::from_millis(70);
/// After a pause, the queue takes this long to form again.
const REFILL: Duration = Duration::from_millis(200);
/// How soon a stream that found no room looks again.
const RECHECK: Duration = Duration::from_millis(2);
/// Past this many, the paths that have long been idle are forgotten.
const PATHS: usize = 1024;
const IDLE: Duration = Duration::from_secs(60);

/// The bytes of a frame, at this rate.
fn frame(rate: f64) -> usize {
    let packets = (rate * FRAME.as_secs_f64() / PACKET as f64).round() as usize;
    packets.max(1) * PACKET
}

/// What a stream has to send.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// None if it crosses no link, so that only a budget can hold it back.
    pub(crate) path: Option<u64>,
    pub(crate) bytes: usize,
    /// What the same stream has in flight.
    pub(crate) in_flight: usize,
    pub(crate) world_time: Duration,
}

/// A stream's place in the queue of those that wait to send.
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    at: Instant,
    bytes: usize,
}

/// Word that frames have arrived. The times are of the last of them.
#[derive(Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) bytes: usize,
    /// The receiver's clock at the arrival less the sender's at the departure, in microseconds.
    pub(crate) one_way: u32,
    pub(crate) round_trip: Duration,
}

pub(super) struct Pacer {
    window: Window,
    gauge: Gauge,
    smoother: Smoother,
    paths: HashMap<u64, Path>,
    /// The paths that have bytes in flight, or had in this round.
    busy: HashSet<u64>,
    /// When the node last kept a queue of its own.
    queued: Option<Instant>,
    /// The end of the last pause for the queues to empty.
    drained: Instant,
}

impl Pacer {
    pub(super) fn new(now: Instant) -> Self {
        let window = Window::new(FIRST_RATE, TARGET, now);
        Self {
            window,
            gauge: Gauge::default(),
            smoother: Smoother::new(now),
            paths: HashMap::new(),
            busy: HashSet::new(),
            queued: None,
            drained: now,
        }
    }

    /// What a path is known to carry, in bytes a second.
    pub(super) fn rate(&self, path: u64) -> f64 {
        self.window.rate().min(self.paths.get(&path).map_or(path::FIRST_RATE, |path| path.window.rate()))
    }

    /// How many of a play stream's bytes go next, and from when. What fits one packet never waits.
    pub(super) fn smooth(&mut self, bytes: usize, now: Instant) -> Option<(usize, Instant)> {
        // A slower rate says that others are using the link, and not how fast it is.
        let rate = self.gauge.rate(now).filter(|rate| *rate >= FIRST_RATE)? * BURST_SHARE;
        if bytes <= PACKET {
            self.smoother.squeeze_in(on_the_wire(bytes), rate, now);
            return None;
        }
        let bytes = bytes.min(frame(rate));
        Some((bytes, self.smoother.slot(on_the_wire(bytes), rate, now)))
    }

    /// How many bytes may go now, or when to ask again. `turn` is the stream's, to be kept between calls.
    pub(super) fn admit(
        &mut self,
        demand: Demand,
        turn: &mut Option<Turn>,
        mut budget: Option<&mut Budget>,
        now: Instant,
    ) -> Result<usize, Instant> {
        let own = match *turn {
            Some(own) => own,
            None => *turn.insert(self.take_turn(demand, budget.as_deref_mut(), now)?),
        };
        let due = budget.map_or(own.at, |budget| own.at.max(budget.free_at()));
        if due > now {
            return Err(due);
        }
        let bytes = own.bytes.min(demand.bytes);
        if let Some(id) = demand.path {
            let held = self.draining(demand.world_time, now).max(self.smoother.bursting(now));
            if held.is_some() || !self.window.admits(self.load(now)) {
                // To the back of the queue, so that streams have their turns however fast they ask.
                let at = self.window.slot(bytes, held.unwrap_or(now)).max(now + RECHECK);
                *turn = Some(Turn { at, ..own });
                return Err(at);
            }
            let path = self.paths.entry(id).or_insert_with(|| Path::new(now));
            if path.in_flight == 0 {
                path.heard = now;
            }
            path.in_flight += bytes;
            self.busy.insert(id);
        }
        *turn = None;
        Ok(bytes)
    }

    fn take_turn(&mut self, demand: Demand, budget: Option<&mut Budget>, now: Instant) -> Result<Turn, Instant> {
        let mut turn = Turn { at: now, bytes: demand.bytes.min(MOST_PACKETS * PACKET) };
        turn.bytes = budget.as_ref().map_or(turn.bytes, |budget| turn.bytes.min(budget.portion()));
        if let Some(id) = demand.path {
            turn.bytes = turn.bytes.min(frame(self.rate(id)));
            turn.at = self.slot_on(id, turn.bytes, demand, now)?;
        }
        Ok(Turn {
            at: budget.map_or(now, |budget| budget.reserve_spare(on_the_wire(turn.bytes), now)).max(turn.at),
            ..turn
        })
    }

    fn slot_on(&mut self, id: u64, bytes: usize, demand: Demand, now: Instant) -> Result<Instant, Instant> {
        if self.paths.len() >= PATHS && !self.paths.contains_key(&id) {
            self.paths.retain(|_, path| path.in_flight > 0 || now < path.heard + IDLE);
        }
        let path = self.paths.entry(id).or_insert_with(|| Path::new(now));
        let load = |bytes| path.window.load(bytes, path.round_trip());
        let (shared, own) = (load(path.in_flight), load(demand.in_flight));
        // A stream that has little in flight is not kept waiting by one that has filled the path.
        if !path.window.admits(shared) && own * 4.0 >= path.window.rate() {
            return Err(now + RECHECK.max(now.saturating_duration_since(path.heard) / 2));
        }
        // A first frame measures the path, so it must not meet the queue that the others keep.
        if path.in_flight == 0
            && !path.is_measured(now)
            && self.queued.is_some_and(|at| now < at + REFILL + path.round_trip())
        {
            self.window.rest(DRAIN / 2, now);
            self.window.hold_until(now + DRAIN + REFILL + path.round_trip());
            self.queued = None;
        }
        let (own, node) = (path.window.slot(bytes, now), self.window.slot(bytes, now));
        // Turns go round by frames, and a frame's size follows its path's rate, so a late comer's must be able to grow.
        if node > own.max(now) && path.window.rate() < self.window.rate() {
            path.window.encourage();
        }
        Ok(own.max(node))
    }

    /// Until when nothing may be sent, so that the queues empty.
    fn draining(&mut self, world_time: Duration, now: Instant) -> Option<Instant> {
        let phase = Duration::from_micros((world_time.as_micros() % DRAIN_EVERY.as_micros()) as u64);
        let (left, lately) = (DRAIN.checked_sub(phase)?, now.checked_sub(4 * DRAIN)?);
        if self.drained <= now
            && self.busy_paths().any(|path| path.queue(lately).is_some_and(|queue| queue > TARGET / 4))
        {
            self.drained = now + left;
            for path in self.paths.values_mut().filter(|path| path.heard > lately) {
                let refilled = self.drained + REFILL + path.round_trip();
                path.window.hold_until(refilled);
                self.window.hold_until(refilled);
            }
        }
        Some(self.drained).filter(|drained| *drained > now)
    }

    fn busy_paths(&self) -> impl Iterator<Item = &Path> {
        self.busy.iter().filter_map(|id| self.paths.get(id))
    }

    fn load(&self, now: Instant) -> f64 {
        let moving = self.busy_paths().filter(|path| !path.is_stalled(now));
        moving.map(|path| self.window.load(path.in_flight, path.round_trip())).sum()
    }

    pub(super) fn acknowledge(&mut self, id: u64, receipt: Receipt, now: Instant) {
        let Some(path) = self.paths.get_mut(&id) else { return };
        path.acknowledge(receipt, now);
        self.gauge.note_arrival(receipt.bytes);
        // A round must outlast every path's, or a short one would judge a rate that a long one has yet to feel.
        let longest = self.busy_paths().map(Path::round_trip).max().unwrap_or_default();
        let Some(began) = self.window.finished_round(receipt.round_trip.max(longest), now) else { return };
        let Some(queue) = self.busy_paths().filter_map(|path| path.queue(began)).min() else { return };
        self.measure(began, queue, longest, now);
        self.window.judge(queue, longest, now);
        self.gauge.rate(now).into_iter().for_each(|link| self.window.cap(link * HEADROOM));
        self.queued = (queue > TARGET / 4).then_some(now).or(self.queued);
        self.busy.retain(|id| self.paths.get(id).is_some_and(|path| path.in_flight > 0));
    }

    /// Tells the gauge of a round that has ended.
    fn measure(&mut self, began: Instant, queue: Duration, round_trip: Duration, now: Instant) {
        let is_queued = queue > TARGET / 4;
        // A queue on one path alone may be its receiver's.
        if is_queued && self.busy_paths().filter_map(|path| path.queue(began)).count() > 1 {
            self.gauge.note_full(now);
        }
        let was_busy = (is_queued || self.window.is_limited()) && now < began + 3 * (round_trip + TARGET);
        self.gauge.end_round(was_busy.then(|| now - began), now);
    }

    pub(super) fn abandon(&mut self, id: u64, bytes: usize) {
        self.paths.entry(id).and_modify(|path| path.in_flight = path.in_flight.saturating_sub(bytes));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const STEP: Duration = Duration::from_micros(500);

    /// A link with a queue that has no end.
    struct Link {
        rate: f64,
        free_at: Instant,
    }

    impl Link {
        fn pass(&mut self, bytes: usize, at: Instant) -> Instant {
            self.free_at = self.free_at.max(at) + Duration::from_secs_f64(bytes as f64 / self.rate);
            self.free_at
        }
    }

    /// A stream that always has more to send, from second `from`. It passes its sender's link and then its receiver's.
    struct Stream {
        sender: usize,
        links: [usize; 2],
        round_trip: Duration,
        from: u64,
        turn: Option<Turn>,
        due: Option<Instant>,
        /// When each frame was sent, when it arrives, and its bytes.
        flights: VecDeque<(Instant, Instant, usize)>,
        in_flight: usize,
    }

    fn stream(sender: usize, links: [usize; 2], millis: u64, from: u64) -> Stream {
        let round_trip = Duration::from_millis(millis);
        Stream { sender, links, round_trip, from, turn: None, due: None, flights: VecDeque::new(), in_flight: 0 }
    }

    /// Runs links of these Mbit/s. From the 10th second on, returns each stream's Mbit/s, and the 95th percentile of the first link's queue in ms.
    fn simulate(megabits: &[f64], mut streams: Vec<Stream>, seconds: u64) -> (Vec<f64>, u128) {
        let start = Instant::now();
        let mut links: Vec<_> = megabits.iter().map(|rate| Link { rate: rate * 125_000.0, free_at: start }).collect();
        let mut pacers: Vec<_> = streams.iter().map(|_| Pacer::new(start)).collect();
        let (mut arrived, mut queues) = (vec![0; streams.len()], Vec::new());
        for now in (0..seconds as u32 * 2000).map(|step| start + STEP * step) {
            let world_time = now - start;
            for (id, stream) in streams.iter_mut().enumerate().filter(|(_, stream)| world_time.as_secs() >= stream.from)
            {
                let (pacer, back) = (&mut pacers[stream.sender], stream.round_trip / 2);
                while let Some((sent, landed, bytes)) =
                    stream.flights.pop_front_if(|(_, landed, _)| *landed + back <= now)
                {
                    // The receiver's clock is far off, and wraps.
                    let one_way = ((landed - sent).as_micros() as u32).wrapping_sub(20_000 * (id as u32 + 1));
                    pacer.acknowledge(id as u64, Receipt { bytes, one_way, round_trip: now - sent }, now);
                    (stream.in_flight, stream.due) = (stream.in_flight - bytes, None);
                    arrived[id] += if world_time.as_secs() >= 10 { bytes } else { 0 };
                }
                while stream.due.is_none_or(|due| due <= now) {
                    let demand =
                        Demand { path: Some(id as u64), bytes: 1 << 20, in_flight: stream.in_flight, world_time };
                    match pacer.admit(demand, &mut stream.turn, None, now) {
                        Ok(bytes) => {
                            let left = stream.links.iter().fold(now, |at, link| links[*link].pass(bytes, at));
                            stream.flights.push_back((now, left + back, bytes));
                            stream.in_flight += bytes;
                        }
                        Err(due) => stream.due = Some(due),
                    }
                }
            }
            let queue = links[0].free_at.saturating_duration_since(now);
            queues.extend((world_time.as_secs() >= 10).then_some(queue.as_millis()));
        }
        queues.sort_unstable();
        let rates = arrived.into_iter().map(|bytes| bytes as f64 / 125_000.0 / (seconds - 10) as f64).collect();
        (rates, queues[queues.len() * 95 / 100])
    }

    /// The queue in ms. On a slow link, the packets that ride on it count.
    fn allowed(megabits: f64) -> u128 {
        32 + (2.0 * PACKET as f64 / (megabits * 125.0)) as u128
    }

    #[test]
    fn it_finds_the_rate_of_any_home_s_uplink_and_keeps_its_queue_short_however_many_it_sends_to() {
        for (megabits, millis, receivers) in [1.0, 5.0, 20.0, 100.0]
            .into_iter()
            .flat_map(|megabits| [20, 60, 150].map(|millis| (megabits, millis)))
            .flat_map(|(megabits, millis)| [1, 8].map(|receivers| (megabits, millis, receivers)))
        {
            let streams = (0..receivers).map(|to| stream(0, [0, 1 + to], millis + 5 * to as u64, to as u64)).collect();
            let (rates, queue) = simulate(&[vec![megabits], vec![1000.0; receivers]].concat(), streams, 25);
            let (used, least) = (rates.iter().sum::<f64>() / megabits, rates.iter().copied().fold(f64::MAX, f64::min));
            let case =
                format!("{megabits} Mbit/s, {millis} ms, {receivers} receivers: {rates:.2?}, {queue} ms of queue");
            assert!(
                used > 0.85 && queue <= allowed(megabits) && least > (megabits / receivers as f64 / 5.0).min(0.5),
                "{case}"
            );
        }
    }

    #[test]
    fn many_senders_keep_one_receiver_s_queue_short_for_minutes() {
        let streams = (0..8).map(|from| stream(from, [1 + from, 0], 40, from as u64 / 4)).collect();
        let (rates, queue) = simulate(&[vec![10.0], vec![100.0; 8]].concat(), streams, 120);
        assert!(rates.iter().sum::<f64>() > 8.5 && queue <= allowed(10.0), "{rates:.2?}, {queue} ms of queue");
    }

    #[test]
    fn a_slow_receiver_does_not_slow_a_server_s_others() {
        let streams = vec![stream(0, [1, 0], 40, 0), stream(0, [1, 2], 40, 2)];
        let (rates, queue) = simulate(&[2.0, 1000.0, 200.0], streams, 15);
        assert!(rates[0] > 1.7 && rates[1] > 170.0 && queue <= allowed(2.0), "{rates:.2?}, {queue} ms of queue");
    }
}
