//! Players who stand together and write their markers, and what that costs their connections.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora::testing::Cluster;
use amphora::{Area, Change, Node, Position, WriteMode};
use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, interval_at, sleep};

use crate::recorder::Recorder;

pub(super) const SPOT: Position = Position::new(500.0, 500.0);
pub(super) const WRITE: &str = "write a marker";
const MARKER: usize = 64;
const PING_EVERY: Duration = Duration::from_millis(50);
const WARM_UP: Duration = Duration::from_secs(3);

/// How the players play.
#[derive(Clone, Copy)]
pub(super) struct Habit {
    pub(super) every: Duration,
    pub(super) mode: WriteMode,
    pub(super) watching: bool,
}

/// They play until this is dropped.
pub(super) struct Friends {
    cluster: Arc<Cluster>,
    recorder: Arc<Recorder>,
    players: Vec<Node>,
    changes: Arc<AtomicU64>,
    _playing: JoinSet<()>,
}

/// What happened while they played.
pub(super) struct Cost {
    pub(super) took: Duration,
    pub(super) changes_seen: u64,
    /// By each player, with an estimate of the packets' headers.
    pub(super) sent: Vec<u64>,
    pub(super) sent_by_keeper: u64,
    /// Each machine's, in order.
    pings: Vec<Vec<Duration>>,
}

impl Cost {
    /// In milliseconds, at the home where it is worst.
    pub(super) fn ping(&self, percentile: usize) -> f64 {
        let at_homes = self.pings.iter().filter_map(|pings| pings.get(pings.len() * percentile / 100));
        at_homes.max().map_or(f64::NAN, |ping| ping.as_secs_f64() * 1000.0)
    }

    pub(super) fn most_sent(&self) -> f64 {
        self.sent.iter().max().map_or(f64::NAN, |most| *most as f64)
    }
}

fn sent(nodes: &[Node]) -> impl Iterator<Item = u64> {
    nodes.iter().map(|node| node.stats().traffic.values().map(|flow| flow.sent).sum())
}

impl Friends {
    pub(super) async fn play(cluster: &Arc<Cluster>, recorder: &Arc<Recorder>, habit: Habit) -> Result<Self> {
        let players: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).collect();
        let (changes, mut playing) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
        for node in players.iter().filter(|_| habit.watching) {
            let (mut watch, changes) = (node.watch_area(Area::around_me(50.0)).await?, changes.clone());
            playing.spawn(async move {
                while let Some(change) = watch.next().await {
                    changes.fetch_add(matches!(change, Change::Put { .. }).into(), Relaxed);
                }
            });
        }
        for (player, node) in players.iter().cloned().enumerate() {
            let first = Instant::now() + habit.every.mul_f64(player as f64 / players.len() as f64);
            let (mut turns, recorder) = (interval_at(first, habit.every), recorder.clone());
            turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
            playing.spawn(async move {
                loop {
                    turns.tick().await;
                    let (began, marker) = (Instant::now(), rand::random::<[u8; MARKER]>().to_vec());
                    let put = node.put(format!("/markers/{player}"), marker).at(SPOT.x + 1.0 + player as f64, SPOT.y);
                    let written = put.ttl(Duration::from_secs(30)).mode(habit.mode).await;
                    recorder.call(WRITE, began, written.map(drop).map_err(|error| error.to_string()));
                }
            });
        }
        sleep(WARM_UP).await;
        Ok(Self { cluster: cluster.clone(), recorder: recorder.clone(), players, changes, _playing: playing })
    }

    /// Counts calls, bytes and pings for as long as `action` takes.
    pub(super) async fn during<T>(&self, action: impl Future<Output = T>) -> (T, Cost) {
        let nodes = [self.players.clone(), self.cluster.keepers()].concat();
        let machines: Vec<_> = nodes.iter().map(|node| node.status().node).collect();
        let (before, changes, began) = (sent(&nodes).collect::<Vec<_>>(), self.changes.load(Relaxed), Instant::now());
        let (mut pings, mut turns) = (vec![Vec::new(); machines.len()], interval(PING_EVERY));
        self.recorder.forget_calls();
        let mut action = std::pin::pin!(action);
        let outcome = loop {
            tokio::select! {
                outcome = &mut action => break outcome,
                _ = turns.tick() => pings.iter_mut().zip(&machines).for_each(|(pings, id)| pings.push(self.cluster.net.ping(id))),
            }
        };
        pings.iter_mut().for_each(|pings| pings.sort_unstable());
        let mut sent: Vec<_> = sent(&nodes).zip(before).map(|(after, before)| after - before).collect();
        let sent_by_keeper = sent.split_off(self.players.len()).iter().sum();
        let changes_seen = self.changes.load(Relaxed) - changes;
        (outcome, Cost { took: began.elapsed(), changes_seen, sent, sent_by_keeper, pings })
    }
}
