//! One term as super-peer: a group and an epoch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amphora_net::{Lane, Latest, Session, TakeLatest, within};
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::wire::super_peer_client::SuperPeerClient;
use amphora_proto::{Contact, Group, Grouping, Ledger, NodeId, Position, Result, wire};
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};

use crate::roster::{Member, Roster};

/// For want of news, beats are answered this often. So members beat this often, and yet hear of a change at once.
const HOLD: Duration = Duration::from_secs(1);
/// The group is reported this long before each of those moments. If the directory has news, that answers the beats instead.
const LEAD: Duration = Duration::from_millis(200);
const ROUND: Duration = Duration::from_millis(250);
const PROBE: Duration = Duration::from_millis(1200);
/// A group that has just formed or changed hands fills up before its size is judged.
const SETTLING: Duration = Duration::from_secs(3);
/// A site moves no more often than this, since each move hands objects over.
const FOLLOWING: Duration = Duration::from_secs(15);

/// A change to the map, and the consent of whom it appoints.
type Request = (Change, Option<wire::Candidacy>);

/// A ledger, as members are told of it.
#[derive(Clone)]
pub(crate) struct Posted {
    pub(crate) revision: u64,
    pub(crate) members: usize,
    metered: usize,
    pub(crate) encoded: Bytes,
}

impl From<&Ledger> for Posted {
    fn from(ledger: &Ledger) -> Self {
        Self {
            revision: ledger.revision,
            members: ledger.members.len(),
            metered: ledger.metered.len(),
            encoded: ledger.encode(),
        }
    }
}

pub(crate) struct Office {
    session: Arc<Session>,
    pub(crate) group: Group,
    roster: Mutex<Roster>,
    pub(crate) ledger: watch::Sender<Posted>,
    /// Asks for a look at the group's shape now.
    pub(crate) stir: Notify,
    began: Instant,
}

impl Office {
    pub(crate) fn new(session: Arc<Session>, group: Group, standby: Option<&Ledger>) -> Self {
        let mut roster = Roster::new(&group, standby, Instant::now());
        roster.revise(session.world().settings.replicas, session.now());
        let ledger = watch::Sender::new(Posted::from(&roster.ledger));
        Self { session, group, roster: Mutex::new(roster), ledger, stir: Notify::new(), began: Instant::now() }
    }

    /// When the beats that wait now are answered. It is one moment for all, as waking costs more than answering.
    pub(crate) fn next_answer(&self) -> tokio::time::Instant {
        (self.began + answer_after(self.began.elapsed())).into()
    }

    /// Reads or changes the roster, then publishes the ledger if it has changed.
    pub(crate) fn roster<T>(&self, work: impl FnOnce(&mut Roster) -> T) -> T {
        let mut roster = self.roster.lock();
        let value = work(&mut roster);
        if roster.revise(self.session.world().settings.replicas, self.session.now()) {
            self.ledger.send_replace(Posted::from(&roster.ledger));
        }
        value
    }

    pub(crate) async fn run(&self, unspread: &mpsc::Sender<Vec<wire::Record>>) {
        tokio::join!(self.report(unspread), self.watch_members(), self.keep_shape());
    }

    async fn report(&self, unspread: &mpsc::Sender<Vec<wire::Record>>) {
        let mut ledgers = self.ledger.subscribe();
        loop {
            let ledger = ledgers.take_latest();
            let (next, middle) = (self.next_answer() - LEAD, self.roster.lock().middle());
            match self
                .session
                .report(wire::ReportRequest {
                    group: self.group.id,
                    epoch: self.group.epoch,
                    members: ledger.members as u32,
                    metered: ledger.metered as u32,
                    middle: middle.map(Into::into),
                    ..Default::default()
                })
                .await
            {
                Ok(reply) => {
                    self.roster(|roster| roster.sizes = reply.sizes);
                    if !reply.unspread.is_empty() {
                        // If the node is too busy, the directory hands them to another.
                        let _ = unspread.try_send(reply.unspread);
                    }
                }
                Err(error) => tracing::debug!("cannot report group {}: {error}", self.group.id),
            }
            let urgent = async { while ledgers.changed().await.is_ok() && !self.is_count_urgent() {} };
            let _ = tokio::time::timeout_at(next, urgent).await;
        }
    }

    /// Whether a new count is reported at once. In a small world it may change a majority, and the neighbours of a group
    /// that is filling up must not send it more players. Otherwise each migration would cost the directory two reports.
    fn is_count_urgent(&self) -> bool {
        let world = self.session.world();
        world.map.is_whole()
            || self.began.elapsed() < SETTLING
            || self.ledger.peek(|ledger| ledger.members) >= world.settings.group_size
    }

    async fn watch_members(&self) {
        loop {
            sleep(ROUND).await;
            let (suspects, members) = self.roster(|roster| (roster.suspects(Instant::now()), roster.members.len()));
            let answers = join_all(suspects.iter().map(|node| self.probe(*node))).await;
            // A super-peer that hears from nobody may be the one that is cut off, and must not
            // shrink the group to itself.
            if answers.iter().filter(|answered| !**answered).count() + 1 == members
                && members > 1
                && self.session.refresh().await.is_err()
            {
                continue;
            }
            let forbearance = self.session.endpoint.lag().forbearance();
            self.roster(|roster| {
                suspects
                    .into_iter()
                    .zip(answers)
                    .for_each(|(node, answered)| roster.probed(node, answered, Instant::now(), forbearance))
            });
        }
    }

    async fn probe(&self, node: NodeId) -> bool {
        let patience = self.session.endpoint.lag().stretch(PROBE);
        let probe = async {
            within(
                patience,
                SuperPeerClient::new(self.session.endpoint.channel(node, Lane::Play).await?).probe(wire::Empty {}),
            )
            .await
        };
        matches!(timeout(patience, probe).await, Ok(Ok(_)))
    }

    async fn keep_shape(&self) {
        let (mut formed, mut moved) = (Instant::now(), Instant::now());
        loop {
            let _ = timeout(ROUND, self.stir.notified()).await;
            if !self.session.directory_is_up() {
                continue;
            }
            let done = if let Some(newcomer) = self.roster(|roster| roster.waiting.take()) {
                (formed, moved) = (Instant::now(), Instant::now());
                self.split(newcomer).await
            } else if let Some((change, candidacy)) =
                self.next_change(formed.elapsed() > SETTLING, moved.elapsed() > FOLLOWING)
            {
                moved = Instant::now();
                self.reshape(change, candidacy).await
            } else {
                Ok(())
            };
            if let Err(error) = done {
                tracing::debug!("cannot change group {}: {error}", self.group.id);
            }
        }
    }

    fn next_change(&self, settled: bool, may_follow: bool) -> Option<Request> {
        let (world, roster) = (self.session.world(), self.roster.lock());
        let (around, positions) = (roster.surroundings(&world)?, roster.positions()?);
        let own = roster.members.iter().find(|member| member.contact.id == self.session.id())?;
        let heir = roster.fittest(roster.members.iter(), Instant::now());
        let better = heir.is_some_and(|heir| heir.handicap() < own.handicap());
        if better || around.migration(own.beat.as_ref()?.position).is_some() {
            Some(abdication(&roster))
        } else if settled && around.should_merge(&positions) {
            Some((Change::Dissolve(wire::Empty {}), None))
        } else {
            around.follow(&positions).filter(|_| may_follow).map(|site| (Change::MoveSite(site.into()), None))
        }
    }

    /// Makes room for a newcomer.
    async fn split(&self, newcomer: wire::Candidacy) -> Result<()> {
        let world = self.session.world();
        let plan = |roster: &mut Roster| {
            let around = roster.surroundings(&world).filter(|around| roster.members.len() >= around.limit)?;
            if world.map.grouping == Grouping::Sequential {
                let site = around.own.site;
                return around.overflow(site).is_none().then(|| (site, site, newcomer, Vec::new()));
            }
            let own = roster.members.iter().position(|member| member.contact.id == self.session.id())?;
            let halves = around.split(&roster.positions()?, own);
            let leaving = halves.leaving.iter().map(|member| &roster.members[*member]);
            let heir = roster.fittest(leaving.clone(), Instant::now())?.candidacy()?.clone();
            Some((halves.kept, halves.site, heir, leaving.map(|member| member.contact.id).collect()))
        };
        let Some((kept, site, heir, leaving)): Option<(Position, Position, wire::Candidacy, Vec<NodeId>)> =
            self.roster(plan)
        else {
            return Ok(());
        };
        let super_peer = Contact::try_from(&heir.contact.clone().unwrap_or_default())?;
        let split = wire::Split { kept: Some(kept.into()), site: Some(site.into()), super_peer: heir.contact.clone() };
        self.reshape(Change::Split(split), Some(heir)).await?;
        // In a crowd, the new site may be many cells away.
        self.session.survey(site.into(), tokio::time::Instant::now() + PROBE).await;
        if let Some(group) = self.session.world().map.led_by(super_peer.id) {
            tracing::info!("group {} split off group {}", self.group.id, group.id);
            self.roster(|roster| {
                roster.sizes.insert(group.id, leaving.len().max(1) as u32);
                leaving.into_iter().for_each(|node| roster.send_away(node, group.id, Instant::now()));
                roster.waiting = None;
            });
        }
        Ok(())
    }

    async fn reshape(&self, change: Change, candidacy: Option<wire::Candidacy>) -> Result<()> {
        self.session
            .reshape(wire::ReshapeRequest {
                group: self.group.id,
                epoch: self.group.epoch,
                change: Some(change),
                candidacy,
            })
            .await
    }

    /// Hands the group to its successor, or ends it if there is none.
    pub(crate) async fn resign(&self) -> Result<()> {
        let (change, candidacy) = self.roster(|roster| abdication(roster));
        self.reshape(change, candidacy).await
    }
}

/// When a beat is answered for want of news. Both times count from the start of the term.
fn answer_after(arrival: Duration) -> Duration {
    HOLD * ((arrival + LEAD).div_duration_f64(HOLD) as u32 + 1)
}

fn abdication(roster: &Roster) -> Request {
    let heir = roster.fittest(roster.members.iter(), Instant::now()).and_then(Member::candidacy);
    let hand_over = |heir: &wire::Candidacy| Change::HandOver(heir.contact.clone().unwrap_or_default());
    (heir.map_or(Change::Dissolve(wire::Empty {}), hand_over), heir.cloned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_a_report_has_brought_news_is_not_answered_again_a_moment_later() {
        let report = answer_after(Duration::ZERO) - LEAD;
        assert_eq!([answer_after(report - LEAD), answer_after(report + LEAD / 2)], [HOLD, 2 * HOLD]);
        assert_eq!(answer_after(report) - LEAD, report + HOLD, "the next report");
        assert_eq!(answer_after(HOLD + HOLD / 2), 2 * HOLD);
    }
}
