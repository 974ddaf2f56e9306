use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use amphora_net::Latest;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};

use crate::offline::Offline;
use crate::status::status_of;
use crate::{Dismissal, Node, Role, Status};

/// A timer to the very moment would miss a sleep, so the node looks this often whether a ticket is due.
const TICKETS: Duration = Duration::from_millis(250);

/// Something that has happened to the node itself. Only [`Event::Dismissed`], [`Event::TicketNeeded`] and [`Event::QueueStuck`] need the game to act.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// It is now in this group.
    GroupChanged(u64),
    /// It has become its group's super-peer.
    Promoted,
    /// It is no longer a super-peer.
    Demoted,
    /// It has lost all contact with its world. Writes fail until that is regained.
    ContactLost,
    /// It has contact again.
    ContactRegained,
    /// Three quarters of the world's `reauthenticate_after` have passed. Get a fresh ticket, and give it to [`Node::reauthenticate`].
    /// Once all of it has, calls fail until then.
    TicketNeeded,
    /// A queued write has met a conflict or a refusal, in this run or an earlier one. [`Node::queue`] shows it.
    QueueStuck,
    /// The world has shut it out, and its calls fail. Tell the player why. If a ban is lifted, [`Event::ContactRegained`] follows.
    Dismissed(Dismissal),
}

/// A node's events, until it stops. A reader that lags gets the net change, so nothing queues up.
pub struct Events(BoxStream<'static, Event>);

/// Returns one difference, and notes it in `told`.
fn difference(told: &mut Status, now: &Status) -> Option<Event> {
    let known = std::mem::replace(&mut told.dismissed, now.dismissed);
    if let Some(dismissal) = now.dismissed {
        told.connected = false;
        return (known != now.dismissed).then_some(Event::Dismissed(dismissal));
    }
    if std::mem::replace(&mut told.connected, now.connected) != now.connected {
        return Some(if now.connected { Event::ContactRegained } else { Event::ContactLost });
    }
    if !std::mem::replace(&mut told.needs_ticket, now.needs_ticket) && now.needs_ticket {
        return Some(Event::TicketNeeded);
    }
    // Between two groups there is nothing to tell yet.
    let group = now.group?;
    if told.group.replace(group) != Some(group) {
        return Some(Event::GroupChanged(group));
    }
    (std::mem::replace(&mut told.role, now.role) != now.role).then_some(if now.role == Role::SuperPeer {
        Event::Promoted
    } else {
        Event::Demoted
    })
}

impl Node {
    /// What happens to this node from now on.
    pub fn events(&self) -> Events {
        let peer = self.peer().clone();
        let start = (
            Status { needs_ticket: false, dismissed: None, ..self.status() },
            peer.placement.ledgers.watch_own(),
            peer.session.watch_world(),
            peer.placement.standing.watch_cut_off(),
            peer,
        );
        let events = stream::unfold(start, |(mut told, mut ledgers, mut worlds, mut contact, peer)| async move {
            loop {
                let (mut joined, mut dismissals) = (peer.joined.subscribe(), peer.session.watch_dismissal());
                let has_joined = joined.latest();
                if let Some(event) = difference(&mut told, &status_of(&peer, false)) {
                    return Some((event, (told, ledgers, worlds, contact, peer)));
                }
                tokio::select! {
                    _ = ledgers.changed() => {}
                    _ = worlds.changed() => {}
                    _ = contact.changed() => {}
                    _ = dismissals.changed() => {}
                    _ = joined.wait_for(|joined| *joined).map(drop), if !has_joined => {}
                    () = tokio::time::sleep(TICKETS), if peer.session.world().settings.reauthenticate_after.is_some() => {}
                    () = peer.session.endpoint.tasks().cancelled() => return None,
                }
            }
        });
        let stuck = stream::unfold((self.offline().ok().map(Offline::counts), 0), |(counts, mut told)| async move {
            let mut counts = counts?;
            counts.wait_for(|(_, stuck)| std::mem::replace(&mut told, *stuck) < *stuck).await.ok()?;
            Some((Event::QueueStuck, (Some(counts), told)))
        });
        let tasks = self.peer().session.tasks().clone();
        Events(stream::select(events, stuck).take_until(async move { tasks.cancelled().await }).fuse().boxed())
    }
}

impl Events {
    /// The next event; none once the node has stopped.
    pub async fn next(&mut self) -> Option<Event> {
        self.0.next().await
    }
}

impl Stream for Events {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.0.poll_next_unpin(cx)
    }
}
