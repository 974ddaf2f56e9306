//! What the leader does unasked: keeps time, gives up on the silent, and collects.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_proto::wire::command::Action;
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Contact, Error, Result, wire};
use openraft::ServerState;

use crate::liveness::Liveness;
use crate::member::Member;
use crate::raft::Raft;
use crate::spreading::{self, Spreading};
use crate::timekeeping::Clocks;
use crate::transactions::COLLECTED_AT_ONCE;
use crate::twins::Twins;

const ROUND: Duration = Duration::from_millis(500);
/// How often world time enters the log.
const TICK: Duration = Duration::from_secs(2);
/// A leader that a majority has not heard for this long stops serving. openraft does not depose it.
const QUORUM_MILLIS: u64 = 1800;
/// After a pause this long, others' silence says nothing about them.
const PAUSE: Duration = Duration::from_secs(3);

/// The term in which this member leads with a majority behind it.
pub(crate) fn term_led(raft: &Raft) -> Option<u64> {
    let metrics = raft.metrics();
    let metrics = metrics.borrow();
    let backed = metrics.millis_since_quorum_ack.is_some_and(|millis| millis < QUORUM_MILLIS);
    (metrics.state == ServerState::Leader && backed && metrics.running_state.is_ok()).then_some(metrics.current_term)
}

pub(crate) async fn run(member: Arc<Member>, trust_clock: bool) {
    let clock = member.endpoint.clock();
    let (mut ticked, mut last_round, mut resuming) = (None, clock.steady(), false);
    let (mut changes, mut worlds) = (member.raft.server_metrics(), member.machine.world.subscribe());
    loop {
        if let Ok(world) = member.world() {
            member.endpoint.set_world(world);
        }
        let term = term_led(&member.raft);
        let paused = std::mem::replace(&mut last_round, clock.steady()) + PAUSE < last_round;
        if paused || term != *member.serving.borrow() {
            member.serving.send_replace(None);
        }
        let done = match term {
            Some(term) if !member.leads() => take_office(&member, term, trust_clock, &mut resuming).await,
            Some(_) => round(&member, &mut ticked).await,
            None => Ok(()),
        };
        if let Err(error) = done {
            tracing::debug!("upkeep: {error}");
        }
        let starting = !member.leads() && changes.borrow().state == ServerState::Leader;
        tokio::select! {
            () = tokio::time::sleep(if starting { ROUND / 25 } else { ROUND }) => {}
            () = member.stir.notified() => {}
            Ok(()) = changes.changed() => {}
            Ok(()) = worlds.changed() => {}
        }
    }
}

/// Notes how short of CPU this member is. A pause is not that.
pub(crate) async fn note_lag(member: Arc<Member>) {
    loop {
        let due = Instant::now() + ROUND;
        tokio::time::sleep_until(due.into()).await;
        if due.elapsed() < PAUSE {
            member.endpoint.lag().note(due.elapsed());
        }
    }
}

/// `resuming` stays set from the moment that no member is found to have run on, until a reign has begun.
async fn take_office(member: &Member, term: u64, trust_clock: bool, resuming: &mut bool) -> Result<()> {
    let caught_up = tokio::time::timeout(PAUSE, member.raft.ensure_linearizable()).await;
    caught_up.ok().and_then(Result::ok).ok_or_else(|| Error::Unavailable("a majority does not answer".into()))?;
    let logged = member.logged_time().await?;
    let clock = member.endpoint.clock();
    *resuming |= !clock.is_set();
    clock.advance(if clock.is_set() { logged } else { Clocks::resumed(logged, clock.wall(), trust_clock).world });
    if let Some(days) = member.clocks().gap() {
        tracing::warn!(
            "this machine's clock is {days} days ahead of world time, which is implausibly far, so world time goes on from where it was and nothing expires early. If the clock is wrong, put it right. If it is right, time catches up when a player with a like clock joins from another machine, or at a start with --trust-clock"
        );
    }
    if *resuming {
        member.resume(0).await?;
        member.witnesses.lock().call(logged + TICK, Duration::ZERO, Instant::now());
        *resuming = false;
    } else {
        tick(member, Vec::new()).await?;
    }
    *member.twins.lock() = Twins::default();
    *member.liveness.lock() = Liveness::new(Instant::now());
    *member.spreading.lock() = Spreading::default();
    member.serving.send_replace(Some(term));
    tracing::info!("this member leads the directory, in term {term}");
    Ok(())
}

async fn round(member: &Member, ticked: &mut Option<Instant>) -> Result<()> {
    let world = member.world()?;
    member.liveness.lock().forbearance = member.endpoint.lag().forbearance();
    let abandoned = member.liveness.lock().abandoned(&world, Instant::now());
    for (group, epoch) in abandoned {
        tracing::info!("group {group} has gone");
        let request = wire::ReshapeRequest { group, epoch, change: Some(Change::Dissolve(wire::Empty {})) };
        member.propose(Action::Reshape(wire::Reshaping { request: Some(request), caller: None })).await?;
    }
    publish_keepers(member).await?;
    let leap = member.witnesses.lock().review(member.clocks(), Instant::now());
    if let Some(leap) = leap {
        tracing::warn!(
            "the players' time is {leap:.1?} ahead of this member's, so it catches up; see that this machine's clock is right"
        );
        member.endpoint.clock().advance(member.now() + leap);
        *ticked = None;
    }
    spreading::find_overdue(&member.spreading, &member.machine.database, member.now()).await?;
    let is_backed_up = member.spreading.lock().confirmed().len() >= COLLECTED_AT_ONCE as usize;
    if is_backed_up || ticked.is_none_or(|ticked| ticked.elapsed() >= TICK) {
        let (began, mut more) = (Instant::now(), true);
        while more && began.elapsed() < ROUND {
            let spread = member.spreading.lock().confirmed();
            more = tick(member, spread.clone()).await? || spread.len() >= COLLECTED_AT_ONCE as usize;
            member.spreading.lock().forget(&spread);
        }
        *ticked = Some(Instant::now());
        member.settle_members().await?;
    }
    publish_members(member).await
}

/// Logs the time, and collects a little. Returns whether there may be more to collect.
async fn tick(member: &Member, spread: Vec<u64>) -> Result<bool> {
    let outcomes = member.propose(Action::Tick(wire::Tick { spread, most: COLLECTED_AT_ONCE })).await?;
    Ok(outcomes.iter().any(|outcome| outcome.repeat))
}

fn contacts(contacts: &[Contact]) -> wire::Contacts {
    wire::Contacts { contacts: contacts.iter().map(Into::into).collect() }
}

/// Makes the world list the keepers that report.
pub(crate) async fn publish_keepers(member: &Member) -> Result<()> {
    let world = member.world()?;
    let keepers = member.liveness.lock().keepers(&world, Instant::now());
    if keepers == world.keepers { Ok(()) } else { member.propose_one(Action::Keepers(contacts(&keepers))).await }
}

/// Makes the world list Raft's members, so that every node learns them.
pub(crate) async fn publish_members(member: &Member) -> Result<()> {
    let members = member.contacts().await?;
    if members == member.world()?.members {
        Ok(())
    } else {
        member.propose_one(Action::Members(contacts(&members))).await
    }
}
