//! A node's standing in its world: its certificate, and the latest news from the directory.

use std::sync::{Arc, Once};
use std::time::Duration;

use amphora_proto::wire::report_request::Proof;
use amphora_proto::{Certificate, Error, NodeId, Position, ReadKey, Record, Refusals, Result, World, WorldTime, wire};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::outlook::Outlook;
use crate::papers::{Credentials, Papers};
use crate::{Clock, DirectoryClient, Endpoint, Latest};

/// How often the clock is set when nothing suggests that it is off.
const CHECK_IN: Duration = Duration::from_secs(600);
/// And how often while the directory refuses the certificate or cannot be asked for a new one.
/// A banned node hears no news, so it asks this often whether its ban has been lifted.
const APPEAL: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);
/// News older than this does not show that the directory is up.
const FRESH: Duration = Duration::from_secs(4);
/// A super-peer's time that is further from this node's than this makes it ask the directory.
const DRIFT: Duration = Duration::from_secs(1);

/// An enrolled node's link to the directory. The peer and the standby super-peer share it.
pub struct Session {
    /// The node's endpoint.
    pub endpoint: Endpoint,
    /// The way to the directory.
    pub directory: DirectoryClient,
    papers: Mutex<Papers>,
    pub(crate) outlook: Outlook,
    /// Told when a far place is wanted.
    pub(crate) surveying: Notify,
    /// Told while a group keeps a write waiting.
    pub(crate) hurrying: Notify,
    /// Players and keepers, and how many of them are metered.
    census: Mutex<(u32, u32)>,
    /// When the directory was last known to be up, by the steady clock.
    heard: Mutex<Option<Duration>>,
    doubt: Notify,
    /// Why the directory refused the last report, if it did.
    dismissal: watch::Sender<Option<Error>>,
    twin_warning: Once,
    /// The guarded record of the highest reign that the world did not list when it was met.
    stray: Mutex<Option<Record>>,
}

impl Session {
    /// Gets a certificate, and keeps it and the clock current from then on.
    pub async fn enrol(
        endpoint: Endpoint,
        addresses: Vec<String>,
        credentials: Credentials,
        position: Option<Position>,
        patience: Duration,
    ) -> Result<Arc<Self>> {
        let (directory, request) = prepare(&endpoint, addresses, credentials, position);
        let (reply, asked) = enrol(&directory, endpoint.clock(), &request, patience).await?;
        let world = world_in(&endpoint, &reply)?;
        let session =
            Self::new(Papers::new(endpoint.world_key(), request, &reply)?, world, position, endpoint, directory);
        session.begin(&reply, asked).await;
        if session.endpoint.uses_relay() {
            // Without a reservation, a node behind NAT could reach no other that is.
            session.refresh().await?;
        }
        Ok(session)
    }

    /// A session that knows its player and the rules from [`Session::papers`] of an earlier one, and takes no part in the
    /// world until the future has enrolled it. That waits for the directory for ever, and fails if the directory refuses.
    pub fn dormant(
        endpoint: Endpoint,
        addresses: Vec<String>,
        credentials: Credentials,
        papers: &wire::EnrolReply,
    ) -> Result<(Arc<Self>, impl Future<Output = Result<()>> + use<>)> {
        let (directory, request) = prepare(&endpoint, addresses, credentials, None);
        let mut world = world_in(&endpoint, papers)?;
        (world.revision, world.keepers) = Default::default();
        let session =
            Self::new(Papers::new(endpoint.world_key(), request.clone(), papers)?, world, None, endpoint, directory);
        Ok((session.clone(), session.wake(request)))
    }

    async fn wake(self: Arc<Self>, mut request: wire::EnrolRequest) -> Result<()> {
        let renewal = || self.papers.lock().renewal();
        loop {
            request.wall = self.endpoint.clock().wall().0;
            match enrol(&self.directory, self.endpoint.clock(), &request, PATIENCE).await {
                Ok((reply, asked)) => {
                    *self.papers.lock() = Papers::new(self.endpoint.world_key(), request, &reply)?;
                    self.outlook.update(Some(world_in(&self.endpoint, &reply)?), |_, _| true, |_| ());
                    self.begin(&reply, asked).await;
                    self.check_in();
                    return Ok(());
                }
                // Its ticket may have run out while it waited. The game may yet show a fresh one, or may just have.
                Err(Error::Unauthenticated(_))
                    if self.needs_ticket() || request.certificate != renewal().certificate =>
                {
                    if request.certificate == renewal().certificate {
                        tokio::time::sleep(RETRY).await;
                    }
                    request = renewal();
                }
                Err(refusal @ (Error::Unauthenticated(_) | Error::Forbidden(_) | Error::BadRequest(_))) => {
                    self.dismissal.send_replace(Some(refusal.clone()));
                    return Err(refusal);
                }
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    }

    fn new(
        papers: Papers,
        world: World,
        start: Option<Position>,
        endpoint: Endpoint,
        directory: DirectoryClient,
    ) -> Arc<Self> {
        let focus = papers.certificate.role.plays().then(|| start.unwrap_or(world.settings.bounds.centre()).into());
        Arc::new(Self {
            papers: Mutex::new(papers),
            outlook: Outlook::new(endpoint.clone(), world, focus),
            surveying: Notify::new(),
            hurrying: Notify::new(),
            census: Mutex::default(),
            heard: Mutex::default(),
            doubt: Notify::new(),
            dismissal: watch::Sender::default(),
            twin_warning: Once::new(),
            stray: Mutex::default(),
            endpoint,
            directory,
        })
    }

    /// Shows others the certificate that the directory has just given, and keeps it current.
    async fn begin(self: &Arc<Self>, reply: &wire::EnrolReply, asked: Duration) {
        if self.world().settings.hide_addresses && self.certificate().role.plays() {
            self.endpoint.hide();
        }
        self.endpoint.set_certificate(self.certificate());
        self.apply(&self.world());
        self.hear_directory(&reply.news.clone().unwrap_or_default(), asked);
        // The members know this node as a stranger until it greets them again.
        self.endpoint.disconnect_all().await;
        self.tasks().spawn(self.clone().keep_current());
        self.tasks().spawn(self.clone().keep_surveying());
        if self.endpoint.uses_relay() {
            let relayed = self.clone();
            self.tasks()
                .spawn(async move { relayed.directory.stay_connected(|| relayed.world().members.clone()).await });
        }
    }

    /// The certificate, the read key and the world, as a later start without the directory needs them.
    pub fn papers(&self) -> wire::EnrolReply {
        let (certificate, read_key) = self.certificate_and_key();
        let news = Some(wire::News { world: self.world().encoded.clone(), ..Default::default() });
        wire::EnrolReply { certificate: certificate.encoded.clone(), news, read_key: read_key.0.to_vec().into() }
    }

    /// This node.
    pub fn id(&self) -> NodeId {
        self.endpoint.id()
    }

    /// The tasks that end with the node.
    pub fn tasks(&self) -> &crate::Tasks {
        self.endpoint.tasks()
    }

    /// How short of CPU the node is.
    pub fn lag(&self) -> &crate::Lag {
        self.endpoint.lag()
    }

    /// World time.
    pub fn now(&self) -> WorldTime {
        self.endpoint.clock().now()
    }

    /// This node's certificate.
    pub fn certificate(&self) -> Arc<Certificate> {
        self.papers.lock().certificate.clone()
    }

    /// The same, with the key to the player's private values; in a studio role, the studio's.
    pub fn certificate_and_key(&self) -> (Arc<Certificate>, ReadKey) {
        let papers = self.papers.lock();
        (papers.certificate.clone(), papers.read_key.clone())
    }

    /// Whether the world will soon want a fresh ticket, or does already.
    pub fn needs_ticket(&self) -> bool {
        let (world, now) = (self.world(), self.now());
        self.papers.lock().needs_ticket(&world, now)
    }

    /// The latest account of the world.
    pub fn world(&self) -> Arc<World> {
        self.outlook.get()
    }

    /// Each new account of the world.
    pub fn watch_world(&self) -> watch::Receiver<Arc<World>> {
        self.outlook.world.subscribe()
    }

    /// The directory's last count of the players and keepers.
    pub fn population(&self) -> usize {
        self.census.lock().0 as usize
    }

    /// Its last count of those of them that are in the overlay.
    pub fn holders(&self) -> usize {
        let (population, metered) = *self.census.lock();
        population.saturating_sub(metered) as usize
    }

    /// Whether this node, or its super-peer, has lately heard from the directory.
    pub fn directory_is_up(&self) -> bool {
        self.heard.lock().is_some_and(|heard| self.endpoint.clock().steady() < heard + FRESH)
    }

    /// Fails once this node is known to be banned, or its name released, and while it is late with a ticket.
    pub fn check_standing(&self) -> Result<()> {
        self.check_dismissal()?;
        let world = self.world();
        let is_late =
            world.settings.reauthenticate_after.is_some() && world.is_ticket_late(&self.certificate(), self.now());
        if is_late { Err(Error::ticket_due()) } else { Ok(()) }
    }

    /// The same, but a late ticket passes.
    pub fn check_dismissal(&self) -> Result<()> {
        self.dismissal.latest().map_or(Ok(()), Err)
    }

    /// Why the world has shut this node out, as that changes.
    pub fn watch_dismissal(&self) -> watch::Receiver<Option<Error>> {
        self.dismissal.subscribe()
    }

    /// Returns once this node is known to be banned or erased, or its name released.
    pub async fn dismissed(&self) -> Error {
        let mut dismissals = self.dismissal.subscribe();
        let dismissal = dismissals.wait_for(Option::is_some).await.ok().and_then(|dismissal| dismissal.clone());
        dismissal.unwrap_or_else(|| Error::Unavailable("this node has stopped".into()))
    }

    /// Notes why the directory or its map refuses this node's certificate.
    fn note_dismissal(&self, refusal: &Error) {
        if matches!(refusal, Error::Forbidden(_)) {
            self.dismissal.send_replace(Some(refusal.clone()));
        }
    }

    /// The same, from the directory. A node whose own player has been erased is told no more of the world than that, and must drop its copies too.
    fn hear_refusal(&self, refusal: &Error) {
        self.note_dismissal(refusal);
        let (certificate, known) = (self.certificate(), self.world());
        let is_news = || known.erasures.of_player(certificate.player.as_bytes()) <= Some(certificate.from);
        if *refusal == Error::erased(&certificate.player)
            && is_news()
            && let Ok(mut world) = World::verify(self.endpoint.world_key(), &known.encoded)
        {
            world.erasures.presume(&certificate.player, self.now());
            self.outlook.update(Some(world), |presumed, known| known.revision <= presumed.revision, |_| ());
        }
    }

    /// What this node tells its super-peer that it has.
    pub fn known(&self) -> wire::Known {
        self.outlook.known()
    }

    /// The revision of the latest sheet that this node would pass on as a super-peer.
    pub fn near_revision(&self) -> u64 {
        self.outlook.near().revision()
    }

    /// What to tell a member that knows so much.
    pub fn news(&self, known: &wire::Known) -> wire::News {
        let world = self.world();
        let world = if world.revision > known.world { world.encoded.clone() } else { Default::default() };
        let (population, metered) = *self.census.lock();
        wire::News { world, sheets: self.outlook.near().lacking(known), time: self.now().0, population, metered }
    }

    /// Takes in the directory's reply to a call that was sent at `asked`, by the steady clock.
    pub fn hear_directory(&self, news: &wire::News, asked: Duration) {
        let (clock, time) = (self.endpoint.clock(), WorldTime(news.time));
        clock.set_within(time, time + clock.steady().saturating_sub(asked));
        self.hear(news, true);
    }

    /// Takes in what a super-peer passed on. Its time never sets the clock; at most it makes this node ask the directory.
    pub fn hear_super_peer(&self, news: &wire::News, directory_is_up: bool) {
        let (clock, time) = (self.endpoint.clock(), WorldTime(news.time));
        let drifted = self.now().since(time) > self.endpoint.lag().stretch(DRIFT) || time.since(self.now()) > DRIFT;
        if drifted || clock.is_in_doubt() {
            self.check_in();
        }
        if !directory_is_up && !drifted && clock.is_in_doubt() {
            clock.dismiss_doubt();
        }
        self.hear(news, directory_is_up);
    }

    fn hear(&self, news: &wire::News, directory_is_up: bool) {
        if directory_is_up {
            *self.heard.lock() = Some(self.endpoint.clock().steady());
        }
        if news.population > 0 && (directory_is_up || self.population() == 0) {
            *self.census.lock() = (news.population, news.metered);
        }
        let account = (!news.world.is_empty()).then(|| World::verify(self.endpoint.world_key(), &news.world));
        let account =
            account.and_then(|account| account.inspect_err(|error| tracing::warn!("ignoring news: {error}")).ok());
        let adopt = |account: &Arc<World>, known: &World| {
            (account.revision > known.revision).then(|| self.apply(account)).is_some()
        };
        let sheets = self.outlook.verified(&news.sheets);
        self.outlook.update(account, adopt, |charts| charts.hear(sheets));
    }

    fn apply(&self, world: &Arc<World>) {
        self.directory.remember(&world.members);
        world.keepers.iter().for_each(|keeper| self.endpoint.learn(keeper));
        self.endpoint.set_world(world.clone());
        if let Err(refusal) = world.check_standing(&self.certificate(), WorldTime::NEVER) {
            self.note_dismissal(&refusal);
            self.check_in();
        }
    }

    /// Sends the directory a report, and takes in the news.
    pub async fn report(&self, request: wire::ReportRequest) -> Result<wire::ReportReply> {
        let ((known, account, sheet), stray) = (self.outlook.request(), self.stray.lock().clone());
        let reply = self.exchange(wire::ReportRequest { known: Some(known), ..request }).await?;
        // The directory has gone back to an older state, and needs its own signature to know it.
        let proof = match stray.filter(|stray| stray.header().reign > self.world().lineage.reign()) {
            _ if reply.disowned != 0 && reply.disowned == account.revision => {
                Some(Proof::LostWorld(account.encoded.clone()))
            }
            _ if reply.disowned != 0 => sheet.map(|sheet| Proof::LostSheet(sheet.encoded.clone())),
            stray => stray.map(|stray| Proof::LostRecord(stray.to_wire())),
        };
        if proof.is_some() {
            self.exchange(wire::ReportRequest { proof, known: Some(self.outlook.request().0), ..Default::default() })
                .await?;
        }
        if reply.twinned {
            self.twin_warning.call_once(|| {
                tracing::warn!("this node is running twice: another process has the same key, as from a copy of its data folder; stop one of them")
            });
        }
        Ok(reply)
    }

    async fn exchange(&self, request: wire::ReportRequest) -> Result<wire::ReportReply> {
        let (reply, asked) = self.send_report(request).await?;
        self.hear_directory(&reply.news.clone().unwrap_or_default(), asked);
        Ok(reply)
    }

    /// Returns when it was sent too, by the steady clock.
    pub(crate) async fn send_report(&self, request: wire::ReportRequest) -> Result<(wire::ReportReply, Duration)> {
        let call = |mut client: wire::directory_client::DirectoryClient<_>| {
            let request = wire::ReportRequest { time: self.now().0, ..request.clone() };
            async move { timed(self.endpoint.clock(), client.report(request)).await }
        };
        let reply = self.directory.ask(self.endpoint.lag().stretch(PATIENCE), call).await;
        match &reply {
            Ok(_) => _ = self.dismissal.send_if_modified(|dismissal| dismissal.take().is_some()),
            Err(Error::Unauthenticated(_)) => self.check_in(),
            Err(error) => self.hear_refusal(error),
        }
        reply
    }

    /// Notes a record. A reign that this node has not heard of is either new, or one that the directory has lost.
    pub fn note_reign(&self, record: &Record) {
        let reign = record.header().reign;
        if reign == 0 || record.signer().is_some() || reign <= self.world().lineage.reign() {
            return;
        }
        let mut stray = self.stray.lock();
        if stray.as_ref().is_none_or(|stray| stray.header().reign < reign) {
            *stray = Some(record.header_only());
            self.check_in();
        }
    }

    /// Has the time, the news and the certificate checked soon.
    pub fn check_in(&self) {
        self.doubt.notify_one();
    }

    /// Asks the directory for the time and the news.
    pub async fn refresh(&self) -> Result<()> {
        self.report(wire::ReportRequest::default()).await.map(drop)
    }

    /// Asks the directory to change the map. The news tells whether it did.
    pub async fn reshape(&self, request: wire::ReshapeRequest) -> Result<()> {
        let (known, ..) = self.outlook.request();
        let request = wire::ReshapeCall { request: Some(request), known: Some(known) };
        let call = |mut client: wire::directory_client::DirectoryClient<_>| {
            let request = request.clone();
            async move { timed(self.endpoint.clock(), client.reshape(request)).await }
        };
        let reply = self.directory.ask(self.endpoint.lag().stretch(PATIENCE), call).await;
        // A member whose super-peer has dropped it for a ban comes here first.
        if let Err(Error::Forbidden(_) | Error::Unauthenticated(_)) = &reply {
            self.check_in();
        }
        let (news, asked) = reply?;
        self.hear_directory(&news, asked);
        Ok(())
    }

    /// Gets a fresh certificate on the strength of the current one, even if that has ended.
    pub async fn renew(&self) -> Result<()> {
        let request = self.papers.lock().renewal();
        self.enrol_again(request, PATIENCE).await
    }

    /// Gets a fresh certificate for the same player, in the ticket's role.
    pub async fn show_ticket(&self, ticket: String, patience: Duration) -> Result<()> {
        if ticket.is_empty() {
            return Err(Error::Unauthenticated("bad ticket: it is empty".into()));
        }
        let request = wire::EnrolRequest { player: self.certificate().player.clone(), ticket, ..Default::default() };
        self.enrol_again(request, patience).await
    }

    async fn enrol_again(&self, request: wire::EnrolRequest, patience: Duration) -> Result<()> {
        let (before, (reply, asked)) =
            (self.certificate(), enrol(&self.directory, self.endpoint.clock(), &request, patience).await?);
        self.hear_directory(&reply.news.clone().unwrap_or_default(), asked);
        let (world, now) = (self.world(), self.now());
        let must_show = {
            let mut papers = self.papers.lock();
            // A renewal must not undo a ticket that was shown meanwhile.
            if request.ticket.is_empty() && papers.certificate.id != before.id {
                return Ok(());
            }
            let must_show = papers.replace(self.endpoint.world_key(), &reply, &world, now)?;
            self.endpoint.set_certificate(papers.certificate.clone());
            must_show
        };
        if must_show {
            self.endpoint.disconnect_all().await;
        }
        Ok(())
    }

    async fn keep_current(self: Arc<Self>) {
        loop {
            let is_banned = self.check_dismissal() == Err(Error::banned(&self.certificate().player));
            let _ = tokio::time::timeout(if is_banned { APPEAL } else { CHECK_IN }, self.doubt.notified()).await;
            let current = match self.refresh().await {
                Ok(()) if self.papers.lock().is_old(self.now()) => self.renew().await,
                Err(Error::Unauthenticated(_)) => self.renew().await,
                refreshed => refreshed,
            };
            if let Err(error) = current {
                tracing::debug!("cannot check in with the directory: {error}");
                self.hear_refusal(&error);
                if self.certificate().until < self.now() {
                    self.check_in();
                }
                tokio::time::sleep(RETRY).await;
            }
        }
    }
}

fn prepare(
    endpoint: &Endpoint,
    addresses: Vec<String>,
    credentials: Credentials,
    position: Option<Position>,
) -> (DirectoryClient, wire::EnrolRequest) {
    let directory = DirectoryClient::new(endpoint.clone(), addresses);
    if credentials.hides {
        endpoint.hide();
    }
    (directory, credentials.request(endpoint.id(), position, endpoint.clock().wall()))
}

fn world_in(endpoint: &Endpoint, reply: &wire::EnrolReply) -> Result<World> {
    World::verify(endpoint.world_key(), reply.news.as_ref().map_or(&[][..], |news| &news.world))
}

/// Adds to a reply the moment that its call was sent, which bounds the age of the time in it.
async fn timed<T>(
    clock: &Clock,
    call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
) -> Result<tonic::Response<(T, Duration)>, tonic::Status> {
    let asked = clock.steady();
    Ok(call.await?.map(|reply| (reply, asked)))
}

async fn enrol(
    directory: &DirectoryClient,
    clock: &Clock,
    request: &wire::EnrolRequest,
    patience: Duration,
) -> Result<(wire::EnrolReply, Duration), Error> {
    let deadline = tokio::time::Instant::now() + patience;
    loop {
        let left = deadline.duration_since(tokio::time::Instant::now());
        match directory.ask(left, |mut client| async move { timed(clock, client.enrol(request.clone())).await }).await {
            // Many may be joining from this address.
            Err(Error::RateLimited(_)) if left > 2 * RETRY => tokio::time::sleep(RETRY).await,
            reply => return reply,
        }
    }
}
