//! The loop that plans syncs, starts them and takes in their results.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Session, Tasks};
use amphora_proto::{NodeId, Result, Shard, Space, WorldTime};
use derive_new::new;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};

use super::attendance::Attendance;
use super::catching_up::CatchingUp;
use super::duties::Duties;
use super::handing_over::HandingOver;
use super::plan::{Plan, RETRY, Track, Tracks};
use super::turns::{TURN, Turns};
use crate::asking::Detector;
use crate::repair::sync::{Aim, Syncer};
use crate::seats::{Ledgers, Part, Seating, Standing};
use crate::shelf::{Shelf, Summary};

/// Lets the changes of one join or leave arrive together.
const SETTLE: Duration = Duration::from_millis(20);
/// Syncs of one matter that are under way.
const AT_ONCE: usize = 16;

/// For each shard of a sync that was settled, whether the other node had caught up.
type Results = Result<Vec<Option<bool>>>;

/// A sync that has been started, and how things stood then.
struct Begun {
    track: Track,
    aims: Vec<(Shard, Aim)>,
    before: Vec<Summary>,
    era: u64,
    time: WorldTime,
}

/// Keeps this node's shards in step with their other holders.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub(crate) struct Rounds {
    session: Arc<Session>,
    part: Part,
    shelf: Arc<Shelf>,
    ledgers: Arc<Ledgers>,
    seating: Arc<Seating>,
    standing: Arc<Standing>,
    detector: Arc<Detector>,
    syncer: Arc<Syncer>,
    attendance: Attendance,
    catching_up: CatchingUp,
    handing_over: HandingOver,
    turns: Turns,
    #[new(default)]
    duties: Duties,
    #[new(default)]
    tracks: Tracks,
    /// The readiness's, as last seen.
    #[new(default)]
    era: u64,
}

impl Rounds {
    /// Plans and syncs for ever. Each sync is one of `tasks`, so that it runs on while this loop plans.
    pub(crate) async fn run(mut self, tasks: Tasks) {
        let (mut neighbours, mut ledgers, mut worlds) =
            (self.session.endpoint.neighbours(), self.ledgers.watch_own(), self.session.watch_world());
        let mut syncing = FuturesUnordered::new();
        loop {
            let (plan, is_pressing) = self.plan().await;
            for (track, aims) in plan {
                if self.tracks.take(track, self.session.lag().share(AT_ONCE), Instant::now()) {
                    syncing.push(self.begin(track, aims, &tasks));
                }
            }
            let pause = if is_pressing { RETRY + self.session.lag().get() } else { TURN };
            let wake = self.turns.next.min(Instant::now() + pause);
            tokio::select! {
                Some((begun, Ok(result))) = syncing.next() => self.record(begun, result),
                _ = neighbours.changed() => sleep(SETTLE).await,
                _ = ledgers.changed() => {}
                _ = worlds.changed() => {}
                () = self.standing.stirred() => {}
                () = sleep_until(wake) => {}
            }
        }
    }

    /// The syncs that are wanted now, and whether any shard is behind or astray.
    async fn plan(&mut self) -> (Plan, bool) {
        self.survey();
        self.attend().await;
        let mut plan = Plan::new();
        self.handing_over.plan_relief(&self.duties, &mut plan);
        let finding = self.catching_up.plan(&self.duties, &mut plan);
        let has_strays = self.handing_over.plan(&self.duties, &mut plan).await;
        if finding.has_gained {
            self.attendance.note_news();
            self.attend().await;
        }
        self.standing.set_caught_up(!finding.is_behind);
        self.turns.plan(&self.duties, &self.tracks, &mut plan);
        (plan, finding.is_behind || has_strays)
    }

    /// Writes the annals if that is due, and starts all over if the node has taken any of its readiness back.
    async fn attend(&mut self) {
        self.attendance.attend(&self.duties).await;
        let era = self.standing.readiness().era;
        if std::mem::replace(&mut self.era, era) != era {
            self.catching_up.start_again();
            self.handing_over.start_again();
        }
    }

    /// Works out this node's duties again if the overlay or its ledger has changed.
    fn survey(&mut self) {
        let (overlay, ledger) = (self.seating.overlay(), self.ledgers.own());
        if Arc::ptr_eq(&overlay, &self.duties.overlay) && ledger == self.duties.ledger {
            return;
        }
        self.duties = Duties::new(self.session.id(), overlay, ledger);
        // A keeper shares slots with everyone, and the directory watches over it.
        self.detector.watch(self.duties.neighbours.iter().copied().filter(|_| self.part != Part::Keeper).collect());
        self.standing.readiness().retain(self.duties.shards());
        let fellows = self.duties.fellows();
        self.attendance.follow(&self.duties, &fellows);
        self.catching_up.follow(&self.duties);
        self.handing_over.follow(&self.duties);
        self.turns.follow(&fellows);
        // They were earned over other duties.
        self.tracks.forget_pauses();
    }

    fn begin(
        &self,
        track: Track,
        aims: Vec<(Shard, Aim)>,
        tasks: &Tasks,
    ) -> impl Future<Output = (Begun, Result<Results, oneshot::error::RecvError>)> + use<> {
        let before = aims.iter().map(|(shard, _)| self.shelf.summary(*shard)).collect();
        let begun = Begun { track, aims: aims.clone(), before, era: self.era, time: self.session.now() };
        let (syncer, (done, result)) = (self.syncer.clone(), oneshot::channel());
        tasks.spawn(async move { _ = done.send(syncer.sync(track.0, &aims).await) });
        async move { (begun, result.await) }
    }

    fn record(&mut self, Begun { track, aims, before, era, time }: Begun, result: Results) {
        let (node, mut again) = (track.0, result.is_err());
        if let Err(error) = &result {
            tracing::debug!("cannot sync with {node}: {error}");
            aims.iter().filter_map(|(shard, _)| shard.space.group()).for_each(|group| self.ledgers.refetch(group));
        }
        let results = result.ok().filter(|_| era == self.era).unwrap_or_default();
        if self.has_settled_names(node, &aims, &results) {
            self.attendance.note_in_step(node, time);
        }
        for (((shard, aim), before), ready) in aims.into_iter().zip(before).zip(results) {
            let Some(ready) = ready else {
                again = true;
                continue;
            };
            let is_awaited = match aim {
                Aim::Stray => self.handing_over.note(shard, before, node, ready),
                Aim::Both | Aim::Fetch => self.catching_up.note(shard, node, ready),
                Aim::Turn | Aim::Relieve | Aim::Leave => false,
            };
            again |= is_awaited && !ready && aim != Aim::Fetch;
        }
        self.tracks.release(track, again, Instant::now());
    }

    /// Whether a sync was a turn that left the two with the same names.
    fn has_settled_names(&self, node: NodeId, aims: &[(Shard, Aim)], results: &[Option<bool>]) -> bool {
        let is_turn = |(shard, aim): &(Shard, Aim)| shard.space == Space::Names && *aim == Aim::Turn;
        let mut turn = aims.iter().zip(results).filter(|(aim, _)| is_turn(aim)).peekable();
        // A holder is sent nothing until it has caught up, and a keeper must not miss a deletion.
        let is_keeper = self.duties.overlay.is_keeper(node);
        turn.peek().is_some() && turn.all(|(_, ready)| ready.is_some_and(|ready| ready || !is_keeper))
    }
}
