//! With whom to sync, and what follows: a shard is caught up, or a stray one can be dropped.

mod attendance;
mod planning;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use amphora_proto::{Ledger, NodeId, Result, Shard, Space, WorldTime, Zone};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until};

use super::sync::Aim;
use crate::overlay::Overlay;
use crate::shelf::Summary;
use crate::{Part, Peer};

/// One fellow holder is compared with this often, each in turn.
const TURN: Duration = Duration::from_millis(1000);
/// Writes in flight make holders differ all the time, so a turn that had much to compare puts off the next.
const TURN_PER_STUB: Duration = Duration::from_micros(500);
/// So does one that met rewrites on their way, as it is sure to again.
const TURN_AMONG_REWRITES: Duration = Duration::from_secs(4);
const LONGEST_TURN: Duration = Duration::from_secs(30);
/// Lets the changes of one join or leave arrive together.
const SETTLE: Duration = Duration::from_millis(20);
/// The first pause before a node that failed, or was not ready, is tried again. It grows by half.
const RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 16;

/// A shard that this node is catching up on or handing over.
#[derive(Clone, Default)]
struct Progress {
    /// The nodes that it has synced with, and whether each was ready.
    synced: HashMap<NodeId, bool>,
    /// For a stray shard, what it held when the hand-over began.
    held: Summary,
}

struct Rounds {
    peer: Arc<Peer>,
    overlay: Arc<Overlay>,
    ledger: Option<Arc<Ledger>>,
    /// The shards that this node holds, with their holders, and the rest of the overlay's zones.
    duties: Vec<(Shard, Vec<NodeId>)>,
    other_zones: Vec<Zone>,
    /// The zones in which it only stands in, and when it next leaves their copies to a keeper.
    stand_ins: Vec<Zone>,
    relieved: Instant,
    /// When the annals were last written, and the node's pauses by then.
    attended: Option<(Instant, u64)>,
    /// Whether its standing has changed since.
    has_news: bool,
    progress: HashMap<(Shard, bool), Progress>,
    era: u64,
    busy: HashSet<Track>,
    /// When each node last had its turn, and when the last one began that settled all their names.
    last_turn: HashMap<NodeId, Instant>,
    in_step: HashMap<NodeId, WorldTime>,
    /// When a track may next be tried, and after what pause.
    backoff: HashMap<Track, (Instant, Duration)>,
}

/// A node, and what is synced with it. A track has one sync at a time.
pub(super) type Track = (NodeId, Matter);
pub(super) type Plan = BTreeMap<Track, Vec<(Shard, Aim)>>;

/// What must not wait for another sync with the same node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Matter {
    /// Derived copies are checked against the overlay's names, so a sync of those must never wait for them.
    Names,
    Derived,
    /// Catching up on the tiles of a large world takes long.
    Tiles,
    /// So does catching up on its names, and room must be made meanwhile.
    Relief,
}

pub(super) fn add(plan: &mut Plan, node: NodeId, shard: Shard, aim: Aim) {
    let matter = match shard.space {
        _ if aim == Aim::Relieve => Matter::Relief,
        Space::Tiles if aim.is_catching_up() => Matter::Tiles,
        Space::Tiles | Space::Group(_) => Matter::Derived,
        Space::Names | Space::Segments => Matter::Names,
    };
    plan.entry((node, matter)).or_default().push((shard, aim));
}

pub(super) async fn run(peer: Arc<Peer>) {
    let (mut neighbours, mut ledgers, mut worlds) =
        (peer.session.endpoint.neighbours(), peer.ledger.subscribe(), peer.session.watch_world());
    let mut rounds = Rounds {
        peer: peer.clone(),
        overlay: Arc::default(),
        ledger: None,
        duties: Vec::new(),
        other_zones: Vec::new(),
        stand_ins: Vec::new(),
        relieved: Instant::now(),
        attended: None,
        has_news: false,
        in_step: HashMap::new(),
        progress: HashMap::new(),
        era: 0,
        busy: HashSet::new(),
        last_turn: HashMap::new(),
        backoff: HashMap::new(),
    };
    let (mut syncing, mut next_turn) = (FuturesUnordered::new(), Instant::now() + TURN);
    loop {
        rounds.survey();
        rounds.attend().await;
        let mut plan = Plan::new();
        rounds.plan_relief(&mut plan);
        let (behind, strays) = (rounds.plan_catching_up(&mut plan), rounds.plan_handing_over(&mut plan).await);
        if rounds.has_news {
            rounds.attend().await;
        }
        peer.repairs.caught_up.send_if_modified(|caught_up| std::mem::replace(caught_up, !behind) == behind);
        if Instant::now() >= next_turn {
            let earned = (TURN_PER_STUB * peer.repairs.compared.swap(0, Ordering::Relaxed)).min(LONGEST_TURN);
            let earned = earned.max(TURN_AMONG_REWRITES * peer.repairs.premature.swap(false, Ordering::Relaxed).into());
            next_turn = Instant::now() + earned.max(peer.lag().stretch(TURN));
            if earned < TURN {
                rounds.plan_turn(&mut plan);
            }
        }
        for (track @ (node, _), aims) in plan {
            if !rounds.take(track) {
                continue;
            }
            let (peer, began) = (peer.clone(), (rounds.era, peer.session.now()));
            let before: Vec<_> = aims.iter().map(|(shard, _)| peer.shelf.summary(*shard)).collect();
            let (done, result) = tokio::sync::oneshot::channel();
            // A task of its own, so that it runs on while this loop plans.
            peer.duties.spawn({
                let (peer, aims) = (peer.clone(), aims.clone());
                async move { _ = done.send(peer.sync(node, &aims).await) }
            });
            syncing.push(async move { (track, aims, before, began, result.await) });
        }
        let wake = next_turn.min(Instant::now() + if behind || strays { RETRY + peer.lag().get() } else { TURN });
        tokio::select! {
            Some((track, aims, before, began, Ok(result))) = syncing.next() => rounds.record(track, &aims, &before, began, result),
            _ = neighbours.changed() => sleep(SETTLE).await,
            _ = ledgers.changed() => {}
            _ = worlds.changed() => {}
            () = peer.repairs.stirred.notified() => {}
            () = sleep_until(wake) => {}
        }
    }
}

impl Rounds {
    /// Marks a track as busy, if a sync may start on it now.
    fn take(&mut self, track: Track) -> bool {
        self.busy.iter().filter(|(_, kind)| *kind == track.1).count() < self.peer.lag().share(AT_ONCE)
            && self.backoff.get(&track).is_none_or(|(until, _)| *until <= Instant::now())
            && self.busy.insert(track)
    }

    /// Works out this node's duties again if the overlay or its ledger has changed.
    fn survey(&mut self) {
        let (overlay, ledger, own) = (self.peer.overlay(), self.peer.ledger(), self.peer.id());
        let era = self.peer.readiness.lock().era;
        if std::mem::replace(&mut self.era, era) != era {
            self.progress.clear();
        }
        if Arc::ptr_eq(&overlay, &self.overlay) && ledger == self.ledger {
            return;
        }
        let (held, others): (Vec<_>, Vec<_>) =
            overlay.zones().into_iter().partition(|(_, holders)| holders.contains(&own));
        self.other_zones = others.into_iter().map(|(zone, _)| zone).collect();
        // A keeper shares slots with everyone, and the directory watches over it.
        let players = held.iter().flat_map(|(_, holders)| holders.iter().skip(overlay.keeper_seats())).copied();
        self.peer
            .detector
            .watch(players.filter(|_| self.peer.part != Part::Keeper).collect::<HashSet<_>>().into_iter().collect());
        let (stand_ins, held): (Vec<_>, Vec<_>) = held.iter().partition(|(zone, _)| overlay.stands_in(own, zone.value));
        self.stand_ins = stand_ins.into_iter().map(|(zone, _)| *zone).collect();
        self.stand_ins
            .iter()
            .for_each(|zone| self.peer.annals.lock().give_up(Shard { space: Space::Names, zone: *zone }));
        self.has_news = true;
        self.duties = held
            .iter()
            .flat_map(|(zone, holders)| Space::OVERLAY.map(|space| (Shard { space, zone: *zone }, holders.clone())))
            .collect();
        if let Some(ledger) = &ledger {
            let buckets = (0..).zip(&ledger.buckets).filter(|(_, holders)| holders.contains(&own));
            self.duties.extend(
                buckets.map(|(bucket, holders)| (Shard::slot(Space::Group(ledger.group), bucket), holders.clone())),
            );
        }
        self.peer.readiness.lock().retain(self.duties.iter().map(|(shard, _)| *shard));
        let duties: HashSet<_> = self.duties.iter().map(|(shard, _)| *shard).collect();
        // Each join nearby cuts a zone up. What was done for the whole holds for its parts.
        for duty in &duties {
            if let Some((_, done)) = self.progress.iter().find(|((whole, stray), _)| !stray && whole.contains(*duty)) {
                self.progress.insert((*duty, false), done.clone());
            }
        }
        self.progress.retain(|(shard, stray), _| duties.contains(shard) != *stray);
        let fellows: HashSet<_> = self.duties.iter().flat_map(|(_, holders)| holders).collect();
        self.last_turn.retain(|node, _| fellows.contains(node));
        self.in_step.retain(|node, _| fellows.contains(node));
        // The pauses were earned over other duties.
        self.backoff.clear();
        (self.overlay, self.ledger) = (overlay, ledger);
    }

    fn record(
        &mut self,
        track: Track,
        aims: &[(Shard, Aim)],
        before: &[Summary],
        (era, began): (u64, WorldTime),
        result: Result<Vec<Option<bool>>>,
    ) {
        self.busy.remove(&track);
        let (node, mut again) = (track.0, result.is_err());
        if let Err(error) = &result {
            tracing::debug!("cannot sync with {node}: {error}");
            aims.iter().filter_map(|(shard, _)| shard.space.group()).for_each(|group| self.peer.refetch_ledger(group));
        }
        let results = result.ok().filter(|_| era == self.era).unwrap_or_default();
        let mut turn = aims
            .iter()
            .zip(&results)
            .filter(|((shard, aim), _)| shard.space == Space::Names && *aim == Aim::Turn)
            .peekable();
        // A holder is sent nothing until it has caught up, and a keeper must not miss a deletion.
        if turn.peek().is_some()
            && turn.all(|(_, ready)| ready.is_some_and(|ready| ready || !self.overlay.is_keeper(node)))
        {
            self.in_step.insert(node, began);
        }
        for (((shard, aim), before), ready) in aims.iter().zip(before).zip(results) {
            let Some(ready) = ready else {
                again = true;
                continue;
            };
            let stray = *aim == Aim::Stray;
            let served = self.progress.iter_mut().filter(|(key, progress)| match stray {
                true => **key == (*shard, true) && progress.held == *before,
                false => aim.is_catching_up() && !key.1 && shard.contains(key.0),
            });
            for (_, progress) in served {
                progress.synced.insert(node, ready);
                again |= !ready && *aim != Aim::Fetch;
            }
        }
        let pause = self.backoff.remove(&track).map_or(RETRY, |(_, pause)| LONGEST_RETRY.min(pause * 3 / 2));
        if again {
            self.backoff.insert(track, (Instant::now() + pause, pause));
        }
    }
}
