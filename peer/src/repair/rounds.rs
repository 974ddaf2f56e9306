//! With whom to sync, and what follows: a shard is caught up, or a stray one can be dropped.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::overlay_key;
use amphora_proto::{Ledger, NodeId, Result, Shard, Space, Zone};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until};

use super::sync::Aim;
use crate::overlay::Overlay;
use crate::shelf::Summary;
use crate::{Part, Peer};

/// One fellow holder is compared with this often, each in turn.
const TURN: Duration = Duration::from_millis(1000);
/// Lets the changes of one join or leave arrive together.
const SETTLE: Duration = Duration::from_millis(20);
/// The first pause before a node that failed, or was not ready, is tried again. It doubles.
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
    progress: HashMap<(Shard, bool), Progress>,
    era: u64,
    busy: HashSet<Track>,
    /// When each node was last synced with in full.
    last_turn: HashMap<NodeId, Instant>,
    /// When a track may next be tried, and after what pause.
    backoff: HashMap<Track, (Instant, Duration)>,
}

/// A node, and whether the shards are derived ones. A track has one sync at a time.
///
/// Derived copies are checked against the overlay's names, so a sync of those must never wait for them.
type Track = (NodeId, bool);
type Plan = BTreeMap<Track, Vec<(Shard, Aim)>>;

fn add(plan: &mut Plan, node: NodeId, shard: Shard, aim: Aim) {
    plan.entry((node, shard.space.is_derived())).or_default().push((shard, aim));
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
        progress: HashMap::new(),
        era: 0,
        busy: HashSet::new(),
        last_turn: HashMap::new(),
        backoff: HashMap::new(),
    };
    let (mut syncing, mut next_turn) = (FuturesUnordered::new(), Instant::now() + TURN);
    loop {
        rounds.survey();
        let mut plan = Plan::new();
        let (behind, strays) = (rounds.plan_catching_up(&mut plan), rounds.plan_handing_over(&mut plan).await);
        peer.repairs.caught_up.send_if_modified(|caught_up| std::mem::replace(caught_up, !behind) == behind);
        if Instant::now() >= next_turn {
            next_turn = Instant::now() + TURN;
            rounds.plan_turn(&mut plan);
        }
        for (track @ (node, _), aims) in plan {
            if !rounds.take(track) {
                continue;
            }
            let (peer, era) = (peer.clone(), rounds.era);
            let before: Vec<_> = aims.iter().map(|(shard, _)| peer.shelf.summary(*shard)).collect();
            let (done, result) = tokio::sync::oneshot::channel();
            // A task of its own, so that it runs on while this loop plans.
            peer.duties.spawn({
                let (peer, aims) = (peer.clone(), aims.clone());
                async move { _ = done.send(peer.sync(node, &aims).await) }
            });
            syncing.push(async move { (track, aims, before, era, result.await) });
        }
        let wake = if behind || strays { next_turn.min(Instant::now() + RETRY) } else { next_turn };
        tokio::select! {
            Some((track, aims, before, era, Ok(result))) = syncing.next() => rounds.record(track, &aims, &before, era, result),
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
        self.busy.iter().filter(|(_, derived)| *derived == track.1).count() < AT_ONCE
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
        // The pauses were earned over other duties.
        self.backoff.clear();
        (self.overlay, self.ledger) = (overlay, ledger);
    }

    /// Marks the shards that have caught up, and plans for the rest. Returns whether any is left.
    fn plan_catching_up(&mut self, plan: &mut Plan) -> bool {
        let (peer, mut behind) = (&self.peer, false);
        let (own, session) = (peer.id(), &peer.session);
        // When many join at once, a slot's former holders are these rather than its present ones.
        let nearby = self.overlay.closest_players(overlay_key(own), 2 * session.world().settings.replicas);
        // With no ready holder to learn from, a slot is taken to be empty. A small island must not think so.
        let mainland = session.directory_is_up() || 2 * self.overlay.len() > session.population();
        for (shard, holders) in self.duties.iter().filter(|(shard, _)| !peer.readiness.lock().covers(*shard)) {
            let (progress, in_group) =
                (self.progress.entry((*shard, false)).or_default(), shard.space.group().is_some());
            let need = peer.seats(*shard).map_or(usize::MAX, |seats| seats.need);
            let ready = progress.synced.values().filter(|ready| **ready).count();
            let sources = holders.iter().map(|node| (*node, Aim::Both)).chain(
                nearby.iter().filter(|node| !in_group && !holders.contains(node)).map(|node| (*node, Aim::Fetch)),
            );
            let missing: Vec<_> =
                sources.filter(|(node, _)| *node != own && !progress.synced.contains_key(node)).collect();
            let complete = missing.is_empty() && holders.len() >= need && (ready > 0 || in_group || mainland);
            // A majority of ready holders has every finished safe write among them.
            if (ready >= need || complete) && !*peer.cut_off.borrow() {
                peer.readiness.lock().add(*shard);
                self.progress.remove(&(*shard, false));

                continue;
            }
            if missing.is_empty() {
                // Nobody could vouch for the shard. Asked again, one may.
                progress.synced.clear();
            }
            behind = true;
            missing.into_iter().for_each(|(node, aim)| add(plan, node, *shard, aim));
        }
        behind
    }

    /// The shards of which this node has entries but is no holder.
    fn strays(&self) -> Vec<(Shard, Summary)> {
        let own = |shard: &Shard| {
            self.ledger.as_ref().is_some_and(|ledger| {
                shard.space == Space::Group(ledger.group) && ledger.holders(shard.zone.value).contains(&self.peer.id())
            })
        };
        // Most of the time all that a space has lies in the zones that this node holds.
        let count = |shard: Shard| self.peer.shelf.summary(shard).count;
        let held = |space: Space| {
            self.duties.iter().filter(|(shard, _)| shard.space == space).map(|(shard, _)| count(*shard)).sum::<u64>()
        };
        let spaces =
            Space::OVERLAY.into_iter().filter(|space| count(Shard { space: *space, zone: Zone::ALL }) != held(*space));
        let zones = spaces.flat_map(|space| self.other_zones.iter().map(move |zone| Shard { space, zone: *zone }));
        let shards = zones.chain(self.peer.buckets().filter(|shard| !own(shard)));
        shards.map(|shard| (shard, self.peer.shelf.summary(shard))).filter(|(_, held)| held.count > 0).collect()
    }

    /// Drops the stray shards that all their holders have, and plans for the rest. Returns whether any is left.
    async fn plan_handing_over(&mut self, plan: &mut Plan) -> bool {
        let strays = self.strays();
        self.progress.retain(|(shard, stray), _| !stray || strays.iter().any(|(other, _)| other == shard));
        let (world, mut left) = (self.peer.session.world(), false);
        // What a group that has gone left behind is refiled first.
        for (shard, held) in strays
            .into_iter()
            .filter(|(shard, _)| shard.space.group().is_none_or(|group| world.map.group(group).is_some()))
        {
            let progress = self.progress.entry((shard, true)).or_default();
            if progress.held != held {
                *progress = Progress { held, ..Progress::default() };
            }
            let Some(seats) = self.peer.seats(shard).filter(|seats| !seats.nodes.contains(&self.peer.id())) else {
                shard.space.group().into_iter().for_each(|group| self.peer.refetch_ledger(group));
                left = true;
                continue;
            };
            let missing: Vec<_> = seats.nodes.iter().filter(|node| progress.synced.get(*node) != Some(&true)).collect();
            if missing.is_empty() && seats.nodes.len() >= seats.need && self.peer.drop_shard(shard, held).await.is_ok()
            {
                continue;
            }
            left = true;
            missing.into_iter().for_each(|node| add(plan, *node, shard, Aim::HandOver));
        }
        left
    }

    /// Plans a full comparison with the fellow holder that has waited longest for one.
    fn plan_turn(&mut self, plan: &mut Plan) {
        let fellows = self
            .duties
            .iter()
            .flat_map(|(_, holders)| holders)
            .filter(|node| **node != self.peer.id() && !self.busy.contains(&(**node, true)));
        let Some(node) = fellows.min_by_key(|node| self.last_turn.get(*node)).copied() else { return };
        self.last_turn.insert(node, Instant::now());
        let aims = plan.entry((node, true)).or_default();
        let shared = self
            .duties
            .iter()
            .filter(|(shard, holders)| holders.contains(&node) && self.peer.readiness.lock().covers(*shard));
        aims.extend(shared.map(|(shard, _)| (*shard, Aim::Both)));
    }

    fn record(&mut self, track: Track, aims: &[(Shard, Aim)], before: &[Summary], era: u64, result: Result<Vec<bool>>) {
        self.busy.remove(&track);
        let (node, mut again) = (track.0, result.is_err());
        if let Err(error) = &result {
            tracing::debug!("cannot sync with {node}: {error}");
            aims.iter().filter_map(|(shard, _)| shard.space.group()).for_each(|group| self.peer.refetch_ledger(group));
        }
        for (((shard, aim), before), ready) in
            aims.iter().zip(before).zip(result.unwrap_or_default()).filter(|_| era == self.era)
        {
            let stray = *aim == Aim::HandOver;
            let served = self.progress.iter_mut().filter(|(key, progress)| match stray {
                true => **key == (*shard, true) && progress.held == *before,
                false => !key.1 && shard.contains(key.0),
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
