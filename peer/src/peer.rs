//! A peer: the place where its parts are put together, started and stopped.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::wire::holder_server::HolderServer;
use amphora_proto::{Keypair, Result, Shard, Space, Zone};
use amphora_store::Store;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};
use tonic::service::Routes;

use crate::asking::Asking;
use crate::calls::Calls;
use crate::holder::{Chores, Serving};
use crate::inspection::{Inspector, Stats};
use crate::large::{ContentStore, Large};
use crate::presence::{Presence, STEP};
use crate::records::REQUEST_BYTES;
use crate::repair::Repair;
use crate::seats::{Part, Placement};
use crate::service::{Service, service};
use crate::shelf::{Room, Storage};
use crate::watch::{Watcher, watcher};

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
    pub cache_file: Option<PathBuf>,
    /// The size of the content store.
    pub cache_bytes: u64,
}

/// One node's share of both tiers, and its way to everyone else's. Each layer is built from those before it.
pub struct Peer {
    /// The node's standing in its world.
    pub session: Arc<Session>,
    /// What it holds.
    pub storage: Storage,
    /// Who holds what.
    pub placement: Placement,
    /// Asking holders.
    pub asking: Asking,
    /// Serving as a holder.
    pub serving: Serving,
    /// The game's calls.
    pub calls: Calls,
    /// Its large values.
    pub large: Large,
    /// Its watches.
    pub watcher: Arc<Watcher>,
    /// Whether it has entered the world.
    pub joined: watch::Sender<bool>,
    repair: Repair,
    service: Service,
    presence: Presence,
}

impl Peer {
    /// Opens the shelf. The peer takes no part in the world until [`Peer::join`].
    pub async fn open(session: Arc<Session>, config: PeerConfig) -> Result<Arc<Self>> {
        let limited = (config.part != Part::Keeper).then(|| session.endpoint.uplink().clone());
        let storage = Storage::open(&session, config.store, Room::new(config.space, limited)).await?;
        let placement = Placement::new(&session, config.part)?;
        let asking = Asking::start(&session, &placement);
        let (chores, backlog) = Chores::new();
        let serving = Serving::new(&session, &storage, &placement, &asking, chores);
        let calls = Calls::start(&session, config.key, &storage, &placement, &asking, &serving);
        let cache = ContentStore::new(config.cache_file, config.cache_bytes, session.tasks().clone());
        let large = Large::new(&session, cache, &storage, &placement, &asking, &serving, &calls);
        let watcher = watcher(&session, &storage, &placement, &asking, &serving, &calls);
        let repair = Repair::start(&session, &storage, &placement, &asking, &serving, &calls, &large, backlog);
        let service = service(
            &session,
            &storage,
            &placement,
            &asking.detector,
            &serving,
            &calls.rewriter,
            &large,
            &repair.vetting,
        );
        let presence = Presence::new(&session, &storage, &placement, &asking, &calls);
        Ok(Arc::new(Self {
            session,
            storage,
            placement,
            asking,
            serving,
            calls,
            large,
            watcher,
            joined: watch::Sender::default(),
            repair,
            service,
            presence,
        }))
    }

    /// Adds the holder's service.
    pub fn routes(&self, routes: Routes) -> Routes {
        routes.add_service(HolderServer::new(self.service.clone()).max_decoding_message_size(REQUEST_BYTES))
    }

    /// Enters the overlay and, as a player, a group.
    pub async fn join(&self, deadline: Instant) -> Result<()> {
        let Placement { part, seating, standing, .. } = &self.placement;
        if let Part::Player(_) = part {
            self.repair.keep_within_bounds();
        }
        self.presence.enter(deadline).await?;
        self.joined.send_replace(true);
        if *part != Part::Observer {
            self.repair.take_up_duties();
            // Not needed, but a node that has caught up serves its first calls sooner. A keeper serves them meanwhile.
            let is_backed = *part != Part::Keeper && seating.overlay().keeper_seats() > 0;
            let patience = if is_backed { GLANCE } else { STEP };
            let _ = timeout_at(deadline.min(Instant::now() + patience), standing.until_caught_up()).await;
        }
        Ok(())
    }

    /// Leaves gracefully: finishes its writes, gives up its seats, and hands over what others lack.
    /// `resign` is run once the node no longer beats.
    pub async fn leave(&self, resign: impl Future) {
        let _ = timeout(STEP, self.calls.writer.finish()).await;
        self.presence.stop();
        self.repair.stop();
        let _ = self.storage.chronicler.save(true).await;
        if self.asking.lookout.is_cut_off() {
            return;
        }
        let _ = timeout(STEP, resign).await;
        self.presence.withdraw().await;
        let _ = timeout(HAND_OVER, self.repair.hand_over()).await;
    }

    /// Fails the calls that wait on holders, and lets go of the store's files.
    pub fn close(&self) {
        self.asking.links.close(|_| true, "this node has stopped");
        self.storage.shelf.close();
        self.large.store.close();
    }

    /// The counts as they stand.
    pub fn stats(&self) -> Stats {
        let (Storage { checker, shelf, room, .. }, endpoint) = (&self.storage, &self.session.endpoint);
        let count = |space| shelf.summary(Shard { space, zone: Zone::ALL }).count;
        let traffic = endpoint.traffic();
        Stats {
            overlay_copies: count(Space::Names),
            group_copies: shelf.groups().into_iter().map(count).sum(),
            segments: count(Space::Segments),
            stored_bytes: shelf.bytes(),
            calls: self.calls.meter.calls(),
            migrations: self.migrations(),
            repaired: self.serving.holder.repaired(),
            downloaded_for_others: room.downloaded(),
            cache_hits: self.large.store.hits(),
            forged: checker.forged(),
            neighbours: self.placement.seating.overlay().len(),
            connections: endpoint.connected().len(),
            relayed: endpoint.relayed(),
            bytes_sent: traffic.sent,
            bytes_received: traffic.received,
            traffic: endpoint.uplink().flows(),
        }
    }

    /// Times that the node changed group.
    pub fn migrations(&self) -> u64 {
        self.presence.migrations()
    }

    /// A way to look into it.
    pub fn inspector(&self) -> Inspector {
        let Storage { shelf, room, chronicler, .. } = &self.storage;
        let (session, seating) = (&self.session, &self.placement.seating);
        Inspector::new(session.clone(), shelf.clone(), room.clone(), chronicler.clone(), seating.clone())
    }
}
