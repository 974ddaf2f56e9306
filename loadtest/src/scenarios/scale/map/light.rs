//! A player with no store and no sockets, who beats by calling its super-peer's code. Its map is kept by the SDK's own `Charts`.
//! While it leads, it has a real session and runs a real super-peer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amphora::testing::SuperPeer;
use amphora::testing::net::{Session, Tasks};
use amphora::testing::proto::{
    Certificate, Charts, Contact, Group, GroupId, Keypair, Ledger, NodeId, Role, World, guest_name, wire,
};
use amphora::{Bytes, Position};
use anyhow::Result;
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::town::Town;
use super::walk::Walk;

const PACE: Duration = Duration::from_millis(200);
/// A super-peer that has handed over goes on answering for this long, so that its members hear of that.
const AFTERWARDS: Duration = Duration::from_secs(2);

/// A player claims a group whose super-peer has been missing for this long. The directory says whose turn it is.
const ORPHANED: Duration = Duration::from_millis(2200);

/// The first fields of a `Ledger`, which are all that a light player reads until it is to lead.
#[derive(Message)]
struct Heading {
    #[prost(uint64, tag = "1")]
    group: GroupId,
    #[prost(uint64, tag = "3")]
    revision: u64,
}

/// A light player's time as a super-peer.
struct Office {
    town: Arc<Town>,
    id: NodeId,
    session: Arc<Session>,
    super_peer: Arc<SuperPeer>,
    standby: watch::Sender<Option<Arc<Ledger>>>,
    tasks: Tasks,
    led: Instant,
}

impl Drop for Office {
    fn drop(&mut self) {
        self.town.super_peers.write().remove(&self.id);
        self.town.offices.lock().remove(&self.id);
        self.tasks.cancel();
    }
}

pub(super) struct Light {
    town: Arc<Town>,
    key: Keypair,
    certificate: Certificate,
    address: SocketAddr,
    contact: Contact,
    walk: Walk,
    charts: Charts,
    /// The world's revision, as it last heard.
    revision: u64,
    /// Its group's.
    ledger: Option<(Heading, Bytes)>,
    /// Its consent to be appointed, with the group and the epoch that it is for; and the super-peer's receipt.
    candidacy: Option<((GroupId, u64), wire::Candidacy)>,
    receipt: u32,
    /// Since it was last admitted.
    refusals: u32,
    /// When it first missed its super-peer.
    orphaned: Option<Instant>,
    office: Option<Office>,
}

impl Drop for Light {
    fn drop(&mut self) {
        self.town.players.lock().remove(&self.key.id());
    }
}

impl Light {
    pub(super) fn new(town: Arc<Town>, key: Keypair, mut walk: Walk) -> Result<Self> {
        let (id, world, address) = (key.id(), town.session.world(), town.fresh_address()?);
        Ok(Self {
            certificate: Certificate::issue(&town.token.key, id, &guest_name(id), Role::Player, town.session.now()),
            charts: Charts::new(id, &world.settings, Some(walk.position().into())),
            address,
            contact: Contact { id, addresses: vec![address.to_string()] },
            revision: 0,
            ledger: None,
            candidacy: None,
            receipt: 0,
            refusals: 0,
            orphaned: None,
            office: None,
            town,
            key,
            walk,
        })
    }

    fn group(&self) -> Option<GroupId> {
        self.ledger.as_ref().map(|(heading, _)| heading.group)
    }

    fn whole_ledger(&self) -> Result<Option<Ledger>> {
        Ok(self.ledger.as_ref().map(|(_, encoded)| Ledger::decode(encoded.clone())).transpose()?)
    }

    /// Stays in the right group until `until`, and then leaves gracefully.
    pub(super) async fn play(mut self, until: Instant) -> Result<()> {
        let mut go = None;
        while Instant::now() < until {
            let (map, position) = (self.charts.map().clone(), self.walk.position());
            let led = map.led_by(self.contact.id);
            self.keep_office(led.is_some(), position).await?;
            let named = |id: Option<GroupId>| id.and_then(|id| map.group(id));
            let own = named(self.group());
            let nearest = || map.nearest(position).filter(|_| map.shows(position.into()));
            match led.or(named(go.take())).or(own).or_else(nearest) {
                Some(group) => go = self.beat(group, position).await?,
                None => self.ask_the_directory(position).await?,
            }
        }
        if let Some(office) = &self.office {
            let _ = office.super_peer.resign().await;
            self.ask_the_directory(Position::default()).await?;
        }
        self.depart(self.group()).await;
        self.town.players.lock().remove(&self.key.id());
        sleep(AFTERWARDS * u32::from(self.office.is_some())).await;
        Ok(())
    }

    async fn keep_office(&mut self, leads: bool, position: Position) -> Result<()> {
        match &mut self.office {
            Some(office) if leads => {
                office.led = Instant::now();
                // It may have been appointed again since it handed over. A whole node's session hears of that in its beats.
                if office.session.world().map.led_by(office.id).is_none() {
                    let _ = office.session.refresh().await;
                }
            }
            Some(office) if office.led.elapsed() > AFTERWARDS => {
                // QUIC keeps the old one for a while.
                self.office = None;
                self.move_house()?;
            }
            None if leads => match self.take_office(position).await {
                Ok(office) => self.office = Some(office),
                // Another claims its group, as if it had crashed at this moment.
                Err(error) => {
                    tracing::warn!("a light player cannot take office: {error}");
                    self.move_house()?;
                }
            },
            _ => {}
        }
        Ok(())
    }

    fn move_house(&mut self) -> Result<()> {
        self.address = self.town.fresh_address()?;
        (self.contact.addresses, self.candidacy) = (vec![self.address.to_string()], None);
        Ok(())
    }

    async fn take_office(&self, position: Position) -> Result<Office> {
        let (id, tasks) = (self.key.id(), Tasks::new());
        let owner = tasks.guard();
        let session = self.town.enrol(&self.key, self.address, position, &tasks).await?;
        let standby = watch::Sender::new(self.whole_ledger()?.map(Arc::new));
        // It spreads no guarded records, which the directory then gives to another.
        let super_peer = SuperPeer::start(session.clone(), standby.subscribe(), mpsc::channel(1).0);
        session.endpoint.serve(super_peer.routes(Default::default()));
        self.town.super_peers.write().insert(id, super_peer.clone());
        self.town.offices.lock().insert(id, session.endpoint.clone());
        owner.disarm();
        Ok(Office { town: self.town.clone(), id, session, super_peer, standby, tasks, led: Instant::now() })
    }

    fn hear_world(&mut self, known: &wire::Known, news: &wire::News) -> Result<()> {
        self.town.count(known, news);
        if !news.world.is_empty() {
            self.revision = self.revision.max(World::verify(self.town.token.key.id(), &news.world)?.revision);
        }
        Ok(())
    }

    async fn ask_the_directory(&mut self, position: Position) -> Result<()> {
        if self.group().is_some_and(|own| self.charts.map().group(own).is_none()) {
            self.ledger = None;
        }
        if self.ledger.is_none() {
            self.charts.focus_on(position.into(), Vec::new(), Instant::now());
        }
        let known = self.charts.request(self.revision);
        let news = self.town.ask(&known).await.unwrap_or_default();
        self.hear_world(&known, &news)?;
        self.charts.hear(self.town.verified(&news)?);
        sleep(PACE * u32::from(news.sheets.is_empty())).await;
        Ok(())
    }

    fn super_peer_of(&self, group: &Group) -> Option<Arc<SuperPeer>> {
        self.town.super_peers.read().get(&group.super_peer.id).cloned()
    }

    /// Asks to succeed a super-peer that is missing. One may be appointed just as it leaves.
    async fn claim(&mut self, group: &Group, position: Position) -> Result<()> {
        let own = self.whole_ledger()?.filter(|ledger| ledger.group == group.id);
        let mut heirs = own.iter().flat_map(|own| &own.members).filter(|member| member.id != group.super_peer.id);
        let rank = heirs.position(|heir| heir.id == self.key.id()).map_or(u32::MAX, |rank| rank as u32);
        if self.orphaned.get_or_insert_with(Instant::now).elapsed() < ORPHANED {
            return Ok(());
        }
        self.keep_office(true, position).await?;
        if let Some(office) = &self.office {
            let change = Some(wire::reshape_request::Change::Claim(rank));
            let claim = wire::ReshapeRequest { group: group.id, epoch: group.epoch, change, candidacy: None };
            let _ = office.session.reshape(claim).await;
        }
        Ok(())
    }

    /// Returns the group that it is to try next, if any.
    async fn beat(&mut self, group: &Group, position: Position) -> Result<Option<GroupId>> {
        let Some(super_peer) = self.super_peer_of(group) else {
            self.claim(group, position).await?;
            return self.ask_the_directory(position).await.map(|()| Some(group.id));
        };
        self.orphaned = None;
        let (contact, term) = (&self.contact, (group.id, group.epoch));
        self.candidacy.take_if(|(signed_for, _)| *signed_for != term);
        let sign = || (term, wire::Candidacy::sign(&self.key, self.town.token.key.id(), group, &contact.addresses));
        let (_, candidacy) = self.candidacy.get_or_insert_with(sign);
        let (known, own) =
            (self.charts.known(self.revision), self.ledger.as_ref().map(|(own, _)| (own.group, own.revision)));
        let request = wire::BeatRequest {
            group: group.id,
            position: Some(position.into()),
            ledger: own.filter(|(own, _)| *own == group.id).map_or(0, |(_, revision)| revision),
            known: Some(known.clone()),
            metered: true,
            candidacy: (candidacy.receipt() != self.receipt).then(|| candidacy.clone()),
            ..Default::default()
        };
        let Ok(reply) = timeout(3 * AFTERWARDS, super_peer.beat(&self.certificate, contact, request)).await else {
            return Ok(None);
        };
        let wire::BeatReply { news, ledger, go, admitted, candidacy, .. } = reply?;
        let (news, own, go) = (news.unwrap_or_default(), own.map(|(own, _)| own), Some(go).filter(|go| *go != 0));
        self.receipt = candidacy;
        self.hear_world(&known, &news)?;
        self.refusals = if admitted { 0 } else { self.refusals + 1 };
        if !admitted {
            // As a whole node does, or two full groups would send it back and forth without a pause.
            sleep(PACE * u32::from(self.refusals > 2)).await;
            self.charts.hear(self.town.verified(&news)?);
            if own == Some(group.id) && go.is_some() {
                self.ledger = None;
            }
            // What it has heard may be all that this super-peer knows, and out of date.
            let unknown = go.filter(|go| self.charts.map().group(*go).is_none());
            unknown
                .into_iter()
                .for_each(|group| _ = self.charts.want(wire::Home { group, site: None }, Instant::now()));
            if unknown.is_some() || (news.sheets.is_empty() && go.is_none()) {
                self.ask_the_directory(position).await?;
            }
            return Ok(go);
        }
        self.charts.focus_on(group.home(), self.town.verified(&news)?, Instant::now());
        self.charts.expire(Instant::now());
        if !ledger.is_empty() {
            self.ledger = Some((Heading::decode(&ledger[..])?, ledger));
            if let Some(office) = &self.office {
                office.standby.send_replace(self.whole_ledger()?.map(Arc::new));
            }
        }
        self.town.players.lock().insert(self.contact.id, position);
        if own.is_some_and(|own| own != group.id) {
            self.town.migrations.fetch_add(1, Relaxed);
            self.depart(own).await;
        }
        Ok(go)
    }

    async fn depart(&self, left: Option<GroupId>) {
        let group = left.and_then(|left| self.charts.map().group(left));
        if let Some((group, super_peer)) = group.zip(group.and_then(|group| self.super_peer_of(group))) {
            super_peer.leave(self.key.id(), group.id).await;
        }
    }
}
