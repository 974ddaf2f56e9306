//! With whom to sync, and what follows: a shard is caught up, or a stray one can be dropped.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::overlay_key;
use amphora_proto::{BUCKETS, Ledger, Name, NodeId, Result, Shard, Space, Zone};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until};

use super::sync::Aim;
use crate::holder::PAGE;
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
#[derive(Default)]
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
    busy: HashSet<NodeId>,
    /// For each node, when it was last synced with in full, and when it may next be tried and after what pause.
    last_turn: HashMap<NodeId, Instant>,
    backoff: HashMap<NodeId, (Instant, Duration)>,
}

type Plan = BTreeMap<NodeId, Vec<(Shard, Aim)>>;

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
        let free = |node: &NodeId| {
            !rounds.busy.contains(node) && rounds.backoff.get(node).is_none_or(|(until, _)| *until <= Instant::now())
        };
        for (node, aims) in plan
            .into_iter()
            .filter(|(node, _)| free(node))
            .take(AT_ONCE.saturating_sub(syncing.len()))
            .collect::<Vec<_>>()
        {
            rounds.busy.insert(node);
            let (peer, era) = (peer.clone(), rounds.era);
            let before: Vec<_> = aims.iter().map(|(shard, _)| peer.shelf.summary(*shard)).collect();
            let (done, result) = tokio::sync::oneshot::channel();
            // A task of its own, so that it runs on while this loop plans.
            peer.duties.spawn({
                let (peer, aims) = (peer.clone(), aims.clone());
                async move { _ = done.send(peer.sync(node, &aims).await) }
            });
            syncing.push(async move { (node, aims, before, era, result.await) });
        }
        let wake = if behind || strays { next_turn.min(Instant::now() + RETRY) } else { next_turn };
        tokio::select! {
            Some((node, aims, before, era, Ok(result))) = syncing.next() => rounds.record(node, &aims, &before, era, result),
            _ = neighbours.changed() => sleep(SETTLE).await,
            _ = ledgers.changed() => {}
            _ = worlds.changed() => {}
            () = peer.repairs.stirred.notified() => {}
            () = sleep_until(wake) => {}
        }
    }
}

impl Rounds {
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
        self.progress.retain(|(shard, stray), _| duties.contains(shard) != *stray);
        let fellows: HashSet<_> = self.duties.iter().flat_map(|(_, holders)| holders).collect();
        self.last_turn.retain(|node, _| fellows.contains(node));
        self.backoff.retain(|_, (until, _)| until.elapsed() < LONGEST_RETRY);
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
                if in_group && ready == 0 {
                    peer.repairs.restore.notify_one();
                }
                continue;
            }
            if missing.is_empty() {
                // Nobody could vouch for the shard. Asked again, one may.
                progress.synced.clear();
            }
            behind = true;
            missing.into_iter().for_each(|(node, aim)| plan.entry(node).or_default().push((*shard, aim)));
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
        let shards = zones.chain(buckets(&self.peer).filter(|shard| !own(shard)));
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
            missing.into_iter().for_each(|node| plan.entry(*node).or_default().push((shard, Aim::HandOver)));
        }
        left
    }

    /// Plans a full comparison with the fellow holder that has waited longest for one.
    fn plan_turn(&mut self, plan: &mut Plan) {
        let fellows = self
            .duties
            .iter()
            .flat_map(|(_, holders)| holders)
            .filter(|node| **node != self.peer.id() && !self.busy.contains(node));
        let Some(node) = fellows.min_by_key(|node| self.last_turn.get(*node)).copied() else { return };
        self.last_turn.insert(node, Instant::now());
        let aims = plan.entry(node).or_default();
        let shared = self
            .duties
            .iter()
            .filter(|(shard, holders)| holders.contains(&node) && self.peer.readiness.lock().covers(*shard));
        aims.extend(shared.map(|(shard, _)| (*shard, Aim::Both)));
    }

    fn record(&mut self, node: NodeId, aims: &[(Shard, Aim)], before: &[Summary], era: u64, result: Result<Vec<bool>>) {
        self.busy.remove(&node);
        let mut again = result.is_err();
        if let Err(error) = &result {
            tracing::debug!("cannot sync with {node}: {error}");
            aims.iter().filter_map(|(shard, _)| shard.space.group()).for_each(|group| self.peer.refetch_ledger(group));
        }
        for (((shard, aim), before), ready) in
            aims.iter().zip(before).zip(result.unwrap_or_default()).filter(|_| era == self.era)
        {
            let stray = *aim == Aim::HandOver;
            if let Some(progress) =
                self.progress.get_mut(&(*shard, stray)).filter(|progress| !stray || progress.held == *before)
            {
                progress.synced.insert(node, ready);
                again |= !ready && *aim != Aim::Fetch;
            }
        }
        let pause = self.backoff.remove(&node).map_or(RETRY, |(_, pause)| LONGEST_RETRY.min(pause * 3 / 2));
        if again {
            self.backoff.insert(node, (Instant::now() + pause, pause));
        }
    }
}

/// Every bucket of every group of which the node has entries.
fn buckets(peer: &Peer) -> impl Iterator<Item = Shard> + use<> {
    peer.shelf.groups().into_iter().flat_map(|space| (0..BUCKETS as u16).map(move |bucket| Shard::slot(space, bucket)))
}

impl Peer {
    /// Removes a shard's entries, as long as nothing has been added to the `held` that was handed over.
    async fn drop_shard(self: &Arc<Self>, shard: Shard, mut held: Summary) -> Result<()> {
        while held.count > 0 {
            let drop_page = move |shelf: &crate::shelf::Shelf| {
                shelf.change(false, |batch| {
                    let stubs = if shelf.summary(shard) == held {
                        shelf.stubs(shard, &[], if shard.space == Space::Segments { 16 } else { PAGE })?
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

    /// Sends the holders that follow this node whatever they lack. Its own copies stay, for its return.
    pub(crate) async fn hand_over(self: &Arc<Self>) {
        let zones = self.overlay().zones();
        let overlay = zones.iter().flat_map(|(zone, _)| Space::OVERLAY.map(|space| Shard { space, zone: *zone }));
        let mut plan = Plan::new();
        for shard in overlay.chain(buckets(self)).filter(|shard| self.shelf.summary(*shard).count > 0) {
            let holders = self.seats(shard).into_iter().flat_map(|seats| seats.nodes);
            holders
                .filter(|node| *node != self.id())
                .for_each(|node| plan.entry(node).or_default().push((shard, Aim::Leave)));
        }
        join_all(plan.iter().map(|(node, aims)| self.sync(*node, aims))).await;
    }
}
