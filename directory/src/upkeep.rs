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
use crate::spreading::Spreading;

const ROUND: Duration = Duration::from_millis(500);
/// How often world time enters the log.
const TICK: Duration = Duration::from_secs(2);
/// No leader has given out a time later than the log's plus this, so a restarted one starts there.
const LEASE: Duration = Duration::from_secs(4);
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

pub(crate) async fn run(member: Arc<Member>) {
    let (mut ticked, mut last_round) = (Instant::now(), Instant::now());
    let (mut changes, mut worlds) = (member.raft.server_metrics(), member.machine.world.subscribe());
    loop {
        if let Ok(world) = member.world() {
            member.endpoint.set_world(world);
        }
        let term = term_led(&member.raft);
        let paused = std::mem::replace(&mut last_round, Instant::now()).elapsed() > PAUSE;
        if paused || term != *member.serving.borrow() {
            member.serving.send_replace(None);
        }
        let done = match term {
            Some(term) if !member.leads() => take_office(&member, term).await,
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

async fn take_office(member: &Member, term: u64) -> Result<()> {
    let caught_up = tokio::time::timeout(PAUSE, member.raft.ensure_linearizable()).await;
    caught_up.ok().and_then(Result::ok).ok_or_else(|| Error::Unavailable("a majority does not answer".into()))?;
    let logged = member.logged_time().await?;
    let clock = member.endpoint.clock();
    clock.advance(if clock.is_set() { logged } else { clock.now().max(logged + LEASE) });
    member.propose(Action::Tick(0)).await?;
    *member.liveness.lock() = Liveness::new(Instant::now());
    *member.spreading.lock() = Spreading::default();
    member.serving.send_replace(Some(term));
    tracing::info!("this member leads the directory, in term {term}");
    Ok(())
}

async fn round(member: &Member, ticked: &mut Instant) -> Result<()> {
    let world = member.world()?;
    member.liveness.lock().forbearance = member.endpoint.lag().forbearance();
    let abandoned = member.liveness.lock().abandoned(&world, Instant::now());
    for (group, epoch) in abandoned {
        tracing::info!("group {group} has gone");
        let request = wire::ReshapeRequest { group, epoch, change: Some(Change::Dissolve(wire::Empty {})) };
        member.propose(Action::Reshape(wire::Reshaping { request: Some(request), caller: None })).await?;
    }
    publish_keepers(member).await?;
    let spread = member.find_unspread().await?;
    if ticked.elapsed() >= TICK {
        member.propose(Action::Tick(spread)).await?;
        member.spreading.lock().forget(spread);
        *ticked = Instant::now();
        member.settle_members().await?;
    }
    publish_members(member).await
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
