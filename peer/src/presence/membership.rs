//! Staying in a group: beats, migration, and succession when the super-peer goes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use amphora_net::{Flow, Lane, Session, within};
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::wire::super_peer_client::SuperPeerClient;
use amphora_proto::{BUCKETS, Error, Group, GroupId, Ledger, Result, Shard, Space, World, wire};
use derive_new::new;
use tokio::time::{Instant, sleep, timeout};

use super::announcer::Announcer;
use crate::asking::{Detector, Links};
use crate::calls::Meter;
use crate::records::Checker;
use crate::seats::{Ledgers, Standing, Whereabouts};
use crate::shelf::Room;

/// The super-peer holds a reply back for about a second; this leaves it as long again.
const BEAT: Duration = Duration::from_millis(2300);
/// A migration that takes longer waits for the next beat, so the old group is not left without one.
const KNOCK: Duration = Duration::from_millis(1500);
/// The pause between claims, and after a refusal.
const PACE: Duration = Duration::from_millis(200);
/// A member whose super-peer stays out of its reach for this long looks for another group.
const ORPHANED: Duration = Duration::from_secs(6);
/// How often a member whose super-peer cannot reach the directory tries it itself.
const SECOND_OPINION: Duration = Duration::from_secs(3);
/// Refusals and redirections that a newcomer takes at one group before it tries the next.
const KNOCKS: usize = 6;

enum Beat {
    /// With the group to migrate to, if any.
    Admitted(Option<GroupId>),
    /// With the group to try instead, if any.
    Refused(Option<GroupId>),
    /// The group has another super-peer now, or this node has been appointed to one.
    Outdated,
}

/// Beats to a super-peer, and follows where its answers lead.
#[derive(new)]
pub(super) struct Membership {
    session: Arc<Session>,
    checker: Arc<Checker>,
    room: Arc<Room>,
    whereabouts: Arc<Whereabouts>,
    ledgers: Arc<Ledgers>,
    standing: Arc<Standing>,
    detector: Arc<Detector>,
    links: Arc<Links>,
    meter: Arc<Meter>,
    announcer: Arc<Announcer>,
    #[new(default)]
    last_group: AtomicU64,
    /// The last super-peer's receipt for this node's candidacy.
    #[new(default)]
    receipt: AtomicU32,
    /// Times that the node changed group.
    #[new(default)]
    pub(super) migrations: AtomicU64,
}

impl Membership {
    pub(super) async fn belong(self: Arc<Self>) {
        let (mut orphaned, mut asked_directory) = (None::<(Group, Instant)>, Instant::now());
        loop {
            let world = self.session.world();
            let Some(group) = world.map.led_by(self.session.id()).cloned().or_else(|| self.ledgers.group()) else {
                self.set_ledger(None);
                self.seek(None).await;
                continue;
            };
            if group.super_peer.id == self.session.id()
                && group.super_peer != self.session.endpoint.contact(self.session.id())
            {
                // It has restarted at another address.
                self.claim(&group).await;
            }
            // Only the term whose super-peer fell silent is claimed.
            let since = orphaned
                .take()
                .filter(|(silent, _)| (silent.id, silent.epoch) == (group.id, group.epoch))
                .map(|(_, since)| since);
            let beat = tokio::select! {
                beat = self.beat(&group) => beat,
                () = async { loop { self.claim(&group).await } }, if since.is_some() => continue,
            };
            match beat {
                Ok(Beat::Admitted(go)) => _ = timeout(KNOCK, self.migrate(&group, go)).await,
                Ok(Beat::Outdated) => {}
                Ok(Beat::Refused(go)) => {
                    if !self.knock(go.unwrap_or(group.id)).await {
                        self.set_ledger(None);
                    }
                }
                Err(error) => {
                    tracing::debug!("no beat from the super-peer of group {}: {error}", group.id);
                    orphaned = Some((group.clone(), since.unwrap_or_else(Instant::now)));
                    if since.is_some_and(|since| since.elapsed() > self.session.lag().stretch(ORPHANED)) {
                        orphaned = (!self.seek(Some(group.id)).await).then(|| (group.clone(), Instant::now()));
                    } else {
                        // Also paces a loop of beats that fail at once.
                        let _ = timeout(BEAT, self.claim(&group)).await;
                    }
                }
            }
            if !self.session.directory_is_up() && asked_directory.elapsed() > self.session.lag().stretch(SECOND_OPINION)
            {
                asked_directory = Instant::now();
                let session = self.session.clone();
                self.session.tasks().spawn(async move { _ = session.refresh().await });
            }
        }
    }

    /// Goes where the super-peer has sent this node or, past the edge of that one's map, where the directory's shows that it belongs.
    async fn migrate(self: &Arc<Self>, own: &Group, go: Option<GroupId>) {
        let (position, is_whole) =
            (self.whereabouts.reported().unwrap_or_default(), self.session.world().map.is_whole());
        let is_shown = !is_whole && self.session.survey(position.into(), Instant::now() + KNOCK / 2).await;
        let map = self.session.world().map.clone();
        let nearest = map.nearest(position).filter(|nearest| is_shown && map.clearly_nearer(position, nearest, own));
        if let Some(go) = nearest.map(|nearest| nearest.id).or(go) {
            self.knock(go).await;
        }
    }

    /// Asks to succeed a group's super-peer. Whoever does, the directory's answer brings the news.
    async fn claim(&self, group: &Group) {
        let ledger = self.ledgers.own().filter(|ledger| ledger.group == group.id);
        let rank = ledger.and_then(|ledger| {
            ledger
                .members
                .iter()
                .filter(|member| member.id != group.super_peer.id)
                .position(|member| member.id == self.session.id())
        });
        let change = Some(Change::Claim(rank.map_or(u32::MAX, |rank| rank as u32)));
        let _ = self
            .session
            .reshape(wire::ReshapeRequest { group: group.id, epoch: group.epoch, change, candidacy: None })
            .await;
        if self.session.world().map.group(group.id) == Some(group) {
            sleep(PACE).await;
        }
    }

    /// Joins the nearest group that will have this node, or founds the first. Returns whether to stop looking.
    async fn seek(self: &Arc<Self>, except: Option<GroupId>) -> bool {
        let position = self.whereabouts.position().unwrap_or_default();
        if except.is_none() {
            self.session.focus_on(position.into(), &[]);
        }
        self.session.survey(position.into(), Instant::now() + KNOCK).await;
        let world = self.session.world();
        let has_changed = || self.session.world().map.groups != world.map.groups;
        if world.map.groups.is_empty() {
            let _ = self
                .session
                .reshape(wire::ReshapeRequest { change: Some(Change::Found(position.into())), ..Default::default() })
                .await;
        }
        let nearest: Vec<_> =
            world.map.by_distance(position).filter(|group| Some(group.id) != except).take(3).collect();
        for group in nearest {
            if self.knock(group.id).await {
                return true;
            }
            let _ = timeout(KNOCK, self.claim(group)).await;
            if has_changed() {
                break;
            }
        }
        if !has_changed() {
            sleep(PACE).await;
        }
        false
    }

    /// Asks to join a group, and follows where that leads. Returns whether this node has a group for it.
    async fn knock(self: &Arc<Self>, mut id: GroupId) -> bool {
        for attempt in 0..KNOCKS {
            self.session.survey(wire::Home { group: id, site: None }, Instant::now() + KNOCK / 2).await;
            let world = self.session.world();
            let Some(group) = world.map.led_by(self.session.id()).or(world.map.group(id)) else { return false };
            match self.beat(group).await {
                Ok(Beat::Admitted(_)) => return true,
                Ok(Beat::Refused(go)) => id = go.unwrap_or(id),
                Ok(Beat::Outdated) => {}
                Err(_) => return false,
            }
            if attempt > 1 {
                sleep(PACE).await;
            }
        }
        false
    }

    async fn beat(self: &Arc<Self>, group: &Group) -> Result<Beat> {
        let patience = self.session.lag().stretch(BEAT);
        let (super_peer, own) = (group.super_peer.id, self.ledgers.own().filter(|ledger| ledger.group == group.id));
        let ready =
            |bucket: &usize| self.standing.readiness().covers(Shard::slot(Space::Group(group.id), *bucket as u16));
        let (rate, latency) = self.meter.recent();
        let flows = self.session.endpoint.uplink().flows();
        let total = |rate: fn(&Flow) -> u64| flows.values().map(rate).sum::<u64>().try_into().unwrap_or(u32::MAX);
        let request = wire::BeatRequest {
            candidacy: Some(self.session.endpoint.candidacy(group))
                .filter(|own| own.receipt() != self.receipt.load(Relaxed)),
            sent: total(|flow| flow.sent_per_second),
            received: total(|flow| flow.received_per_second),
            group: group.id,
            position: self.whereabouts.reported().map(Into::into),
            space: (self.room.capacity >> 10 >> self.session.endpoint.depth()).try_into().unwrap_or(u32::MAX),
            holding: (0..BUCKETS).filter(ready).fold(0, |bits, bucket| bits | 1 << bucket),
            ledger: own.as_ref().map_or(0, |ledger| ledger.revision),
            known: Some(self.session.known()),
            sheltered: self.session.endpoint.is_sheltered(),
            metered: self.announcer.sits_out(),
            accuses: self.checker.worst_forgers(),
            rate,
            latency,
        };
        let call = async {
            within(
                2 * patience,
                SuperPeerClient::new(self.session.endpoint.channel(super_peer, Lane::Play).await?).beat(request),
            )
            .await
        };
        let mut worlds = self.session.watch_world();
        let outdated = |world: &Arc<World>| {
            world.map.group(group.id).is_none_or(|now| now.epoch != group.epoch)
                || world.map.led_by(self.session.id()).is_some_and(|led| led.id != group.id)
        };
        let reply = tokio::select! {
            biased;
            reply = timeout(patience, call) => reply,
            _ = async { worlds.wait_for(outdated).await.is_ok() } => return Ok(Beat::Outdated),
        };
        let Ok(reply) = reply else {
            self.links.give_up_on(super_peer, "it does not answer as super-peer").await;
            return Err(Error::Unavailable("no answer".into()));
        };
        let reply = reply?;
        self.receipt.store(reply.candidacy, Relaxed);
        let mut news = reply.news.unwrap_or_default();
        if reply.admitted {
            self.session.focus_on(group.home(), &std::mem::take(&mut news.sheets));
        }
        if super_peer != self.session.id() {
            self.detector.hear(super_peer);
            self.session.hear_super_peer(&news, reply.directory);
        }
        let go = Some(reply.go).filter(|go| *go != 0 && *go != group.id);
        if !reply.admitted {
            return Ok(if go.is_none() && outdated(&self.session.world()) {
                Beat::Outdated
            } else {
                Beat::Refused(go)
            });
        }
        match (!reply.ledger.is_empty()).then(|| Ledger::decode(reply.ledger)).transpose()? {
            Some(ledger)
                if ledger.group == group.id
                    && ledger.epoch >= group.epoch
                    && ledger.member(self.session.id()).is_some() =>
            {
                self.set_ledger(Some(ledger))
            }
            None if own.is_some() => {}
            _ => return Err(Error::Unavailable("its ledger is of an older epoch, or leaves this node out".into())),
        }
        Ok(Beat::Admitted(go))
    }

    fn set_ledger(self: &Arc<Self>, ledger: Option<Ledger>) {
        let joined = ledger.as_ref().map(|ledger| ledger.group);
        ledger.iter().flat_map(|ledger| &ledger.members).for_each(|member| self.session.endpoint.learn(member));
        if joined.is_none() && self.ledgers.own().is_none() {
            return;
        }
        if let Some(left) = self.ledgers.replace_own(ledger.map(Arc::new)).filter(|old| Some(old.group) != joined) {
            let membership = self.clone();
            self.session.tasks().spawn(async move { membership.depart(left).await });
        }
        if let Some(joined) = joined
            && ![0, joined].contains(&self.last_group.swap(joined, Relaxed))
        {
            tracing::info!("moved to group {joined}");
            self.migrations.fetch_add(1, Relaxed);
        }
    }

    /// Tells a group that this node has left it, and learns who holds its buckets now.
    pub(super) async fn depart(&self, left: Arc<Ledger>) {
        let Some(group) = self.session.world().map.group(left.group).cloned() else { return };
        let farewell = async {
            let mut client =
                SuperPeerClient::new(self.session.endpoint.channel(group.super_peer.id, Lane::Play).await?);
            within(KNOCK, client.leave(wire::GroupRequest { group: group.id, players: false })).await?;
            Ledger::try_from(self.ledgers.describe(&group, false).await?.ledger.unwrap_or_default())
        };
        let fresh = timeout(KNOCK, farewell).await.ok().and_then(Result::ok).filter(|ledger| ledger.group == group.id);
        self.ledgers.note(group.id, Some(fresh.map_or(left, Arc::new)));
        self.standing.stir();
    }
}
