//! A peer's state, its start and its leave.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use amphora_net::{Lag, Session, Tasks};
use amphora_proto::wire::holder_server::HolderServer;
use amphora_proto::{Error, Keypair, Ledger, NodeId, Position, RateLimiter, Result, Verifier, wire};
use amphora_store::Store;
use futures::FutureExt;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tonic::service::Routes;

use crate::annals::Annals;
use crate::calls::{Calls, Rewriter};
use crate::detector::Detector;
use crate::discovery::Discovery;
use crate::holder::{Evictions, Feed, Service};
use crate::large::{Segments, Uploads};
use crate::ledgers::Ledgers;
use crate::limits::REQUEST_BYTES;
use crate::links::Links;
use crate::repair::{self, Readiness, Repairs};
use crate::room::{self, Room};
use crate::seats::OverlayCache;
use crate::shelf::Shelf;
use crate::vigil::Vigil;
use crate::watch::Watches;
use crate::{Lie, Part, Stats, seating};

/// The longest that each step of a join or a leave may hold up the next.
const STEP: Duration = Duration::from_millis(1500);
/// Enough to catch up on a small world over a fast link.
const GLANCE: Duration = Duration::from_millis(150);
const HAND_OVER: Duration = Duration::from_secs(4);

/// What a peer needs to start.
pub struct PeerConfig {
    /// The node's key.
    pub key: Keypair,
    /// The part that it plays.
    pub part: Part,
    /// Where it keeps what it holds.
    pub store: Arc<dyn Store>,
    /// The space that it offers, in bytes.
    pub space: u64,
    /// A file for the content store, which is otherwise in memory.
    pub cache_file: Option<std::path::PathBuf>,
    /// The size of the content store.
    pub cache_bytes: u64,
}

/// One node's share of both tiers, and its way to everyone else's.
pub struct Peer {
    /// The node's standing in its world.
    pub session: Arc<Session>,
    /// The part that it plays.
    pub part: Part,
    /// The ledger of its group.
    pub ledger: watch::Sender<Option<Arc<Ledger>>>,
    /// Whether it has lost all contact.
    pub cut_off: watch::Sender<bool>,
    /// Takes guarded records that the directory wants spread.
    pub unspread: mpsc::Sender<Vec<wire::Record>>,
    pub(crate) position: watch::Sender<Option<Position>>,
    /// Where the super-peer is told that the player is, while migration is switched off.
    pub(crate) pinned: Mutex<Option<Position>>,
    pub(crate) last_group: AtomicU64,
    /// The members in its last ledger that may hold anything.
    pub(crate) last_holders: AtomicUsize,
    /// The tasks that keep it in its group and its shelf in repair. A leave ends them first.
    pub(crate) duties: Tasks,

    pub(crate) overlay: Mutex<OverlayCache>,
    pub(crate) ledgers: Mutex<Ledgers>,
    pub(crate) links: Links,
    pub(crate) detector: Detector,
    pub(crate) vigil: Vigil,
    pub(crate) discovery: Mutex<Discovery>,
    pub(crate) calls: Calls,
    pub(crate) rewriter: Rewriter,
    pub(crate) segments: Segments,
    /// The large values that it is writing.
    pub uploads: Uploads,
    pub(crate) watches: Mutex<Watches>,

    pub(crate) verifier: Arc<Verifier>,
    pub(crate) shelf: Shelf,
    pub(crate) room: Room,
    pub(crate) annals: Mutex<Annals>,
    pub(crate) readiness: Mutex<Readiness>,
    pub(crate) repairs: Repairs,
    pub(crate) feed: Feed,
    pub(crate) evictions: Mutex<Evictions>,
    pub(crate) callers: Mutex<RateLimiter>,
    pub(crate) lie: Mutex<Option<Lie>>,
    pub(crate) stats: Mutex<Stats>,
    pub(crate) meter: Mutex<crate::meter::Meter>,
}

impl Peer {
    /// Opens the shelf. The peer takes no part in the world until [`Peer::join`].
    pub async fn open(session: Arc<Session>, config: PeerConfig) -> Result<Arc<Self>> {
        let (tasks, verifier) =
            (session.endpoint.tasks().clone(), Arc::new(Verifier::new(session.endpoint.world_key())));
        let position = match config.part {
            Part::Player(position) => Some(session.world().settings.bounds.check(position)?),
            Part::Keeper | Part::Observer => None,
        };
        let (checker, world) = (verifier.clone(), session.watch_world());
        let open = move || Shelf::open(config.store, checker, world).and_then(|shelf| Ok((shelf.annals()?, shelf)));
        let (annals, shelf) = tasks.blocking(open).await??;
        let (unspread, overdue) = mpsc::channel(4);
        let peer = Arc::new(Self {
            part: config.part,
            ledger: watch::Sender::default(),
            cut_off: watch::Sender::default(),
            position: watch::Sender::new(position),
            last_group: AtomicU64::new(0),
            last_holders: AtomicUsize::new(0),
            duties: tasks.child(),
            overlay: Mutex::new(OverlayCache::new(session.endpoint.neighbours())),
            ledgers: Mutex::default(),
            links: Links::default(),
            detector: Detector::new(),
            vigil: Vigil::new(session.endpoint.clock().steady(), session.endpoint.clock().wall()),
            discovery: Mutex::default(),
            calls: Calls::new(config.key),
            segments: Segments::new(config.cache_file, config.cache_bytes),
            rewriter: Rewriter::new(),
            uploads: Uploads::default(),
            watches: Mutex::default(),
            room: Room::new(config.space, (config.part != Part::Keeper).then(|| session.endpoint.uplink().clone())),
            annals: Mutex::new(Annals::reopened(annals, shelf.newest())),
            readiness: Mutex::default(),
            repairs: Repairs::new(),
            feed: Feed::new(),
            evictions: Mutex::default(),
            callers: Mutex::default(),
            lie: Mutex::default(),
            stats: Mutex::default(),
            meter: Mutex::default(),
            pinned: Mutex::default(),
            session,
            unspread,
            verifier,
            shelf,
        });
        peer.spawn(Self::detect);
        peer.start_chores();
        peer.spawn(repair::follow_restores);
        peer.start_calls(overdue);
        Ok(peer)
    }

    /// Adds the holder's service.
    pub fn routes(self: &Arc<Self>, routes: Routes) -> Routes {
        routes.add_service(HolderServer::new(Service(self.clone())).max_decoding_message_size(REQUEST_BYTES))
    }

    /// Enters the overlay and, as a player, a group.
    pub async fn join(self: &Arc<Self>, deadline: Instant) -> Result<()> {
        let endpoint = &self.session.endpoint;
        let late = |what: &str| Error::Unavailable(format!("the directory admitted this node, but {what} in time"));
        let enter = async {
            if let Part::Player(_) = self.part {
                self.duties.spawn(self.clone().belong());
                self.duties.spawn(seating::follow_the_stance(self.clone()));
                self.duties.spawn(room::keep_within_bounds(self.clone()));
                return timeout_at(deadline, self.ledger.subscribe().wait_for(Option::is_some).map(drop))
                    .await
                    .map_err(|_| late("no group took it in"));
            }
            self.duties.spawn(self.clone().report(self.part == Part::Keeper));
            let listed = |world: &Arc<amphora_proto::World>| {
                self.part == Part::Observer || world.keepers.iter().any(|keeper| keeper.id == self.id())
            };
            timeout_at(deadline, self.session.watch_world().wait_for(listed).map(drop))
                .await
                .map_err(|_| late("did not list it as a keeper"))
        };
        let explore = async {
            let _ =
                timeout(STEP, join_all(self.landmarks().iter().map(|landmark| endpoint.connect(landmark.id)))).await;
            // Kademlia goes on by itself to look for nodes at every distance, as it does whenever it knows few.
            let _ = timeout(STEP, endpoint.lookup(None)).await;
        };
        tokio::join!(enter, explore).0?;
        if self.part != Part::Observer {
            self.start_repair();
            // Not needed, but a node that has caught up serves its first calls sooner. A keeper serves them meanwhile.
            let is_backed = self.part != Part::Keeper && self.overlay().keeper_seats() > 0;
            let _ = timeout_at(
                deadline.min(Instant::now() + if is_backed { GLANCE } else { STEP }),
                self.repairs.caught_up.subscribe().wait_for(|caught_up| *caught_up).map(drop),
            )
            .await;
        }
        Ok(())
    }

    /// Leaves gracefully: finishes its writes, gives up its seats, and hands over what others lack.
    /// `resign` is run once the node no longer beats.
    pub async fn leave(self: &Arc<Self>, resign: impl Future) {
        let _ = timeout(STEP, self.finish_writes()).await;
        self.duties.cancel();
        let _ = self.save_annals(true).await;
        if self.is_cut_off() {
            return;
        }
        let _ = timeout(STEP, resign).await;
        self.session.endpoint.set_holder(false);
        let depart = async {
            match self.ledger.send_replace(None) {
                Some(ledger) => self.depart(ledger).await,
                None if self.part == Part::Keeper => {
                    _ = self.session.report(wire::ReportRequest { keeping: Some(false), ..Default::default() }).await
                }
                None => {}
            }
        };
        let _ = timeout(STEP, futures::future::join(seating::announce(self), depart)).await;
        let _ = timeout(HAND_OVER, self.hand_over()).await;
    }

    /// Fails the calls that wait on holders, and lets go of the store's files.
    pub fn close(&self) {
        self.links.close(|_| true, "this node has stopped");
        self.shelf.close();
        self.segments.close();
    }

    /// The most that it downloads in an hour for others' sake.
    pub fn download_limit(&self) -> Option<u64> {
        self.room.download_limit()
    }

    /// Why the store is failing, if it is.
    pub fn store_fault(&self) -> Option<String> {
        self.shelf.fault()
    }

    /// This node.
    pub fn id(&self) -> NodeId {
        self.session.id()
    }

    /// Where the player is.
    pub fn position(&self) -> Option<Position> {
        *self.position.borrow()
    }

    /// Moves the player. The super-peer hears of it with the next beat.
    pub fn move_to(&self, position: Position) -> Result<()> {
        self.position().ok_or_else(|| Error::BadRequest("this node is not a player, so it has no position".into()))?;
        self.position.send_replace(Some(self.session.world().settings.bounds.check(position)?));
        Ok(())
    }

    /// Lets the player change group as it moves, or keeps it where it is.
    pub fn set_migration(&self, enabled: bool) {
        let pinned = &mut *self.pinned.lock();
        *pinned = pinned.or(self.position()).filter(|_| !enabled);
    }

    pub(crate) fn lag(&self) -> &Lag {
        self.session.endpoint.lag()
    }

    pub(crate) fn tasks(&self) -> &Tasks {
        self.session.endpoint.tasks()
    }

    pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F) {
        self.tasks().spawn(task(self.clone()));
    }

    /// Works on the shelf, off the runtime's threads if it is on a disk.
    pub(crate) async fn on_shelf<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Shelf) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if !self.shelf.is_on_disk() {
            tokio::task::coop::consume_budget().await;
            return work(&self.shelf);
        }
        let peer = self.clone();
        self.tasks().blocking(move || work(&peer.shelf)).await?
    }
}
