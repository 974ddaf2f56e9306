use std::sync::Arc;

use amphora_net::{Latest, Session, TakeLatest};
use amphora_proto::wire::super_peer_server::SuperPeerServer;
use amphora_proto::{Group, Ledger, Result, World, wire};
use tokio::sync::{mpsc, watch};
use tonic::service::Routes;

use crate::office::Office;
use crate::service::Service;

/// Enough for a beat that names a few thousand sheets.
const REQUEST_BYTES: usize = 16 << 10;

/// A peer's standby super-peer. It leads a group exactly while the directory's map says so.
pub struct SuperPeer {
    pub(crate) session: Arc<Session>,
    pub(crate) office: watch::Sender<Option<Arc<Office>>>,
}

impl SuperPeer {
    /// Stands by. `standby` is the ledger that the node has as a member. Guarded records that the
    /// directory wants spread go to `unspread`.
    pub fn start(
        session: Arc<Session>,
        standby: watch::Receiver<Option<Arc<Ledger>>>,
        unspread: mpsc::Sender<Vec<wire::Record>>,
    ) -> Arc<Self> {
        let this = Arc::new(Self { session, office: watch::Sender::default() });
        this.session.endpoint.tasks().spawn(this.clone().run(standby, unspread));
        this
    }

    /// Adds the super-peer's service.
    pub fn routes(self: &Arc<Self>, routes: Routes) -> Routes {
        routes.add_service(SuperPeerServer::new(Service(self.clone())).max_decoding_message_size(REQUEST_BYTES))
    }

    /// Hands over the group that this node leads, if it leads one.
    pub async fn resign(&self) -> Result<()> {
        let office = self.office.latest();
        match office {
            Some(office) => office.resign().await,
            None => Ok(()),
        }
    }

    fn appointment(&self, world: &World) -> Option<Group> {
        world.map.led_by(self.session.id()).cloned()
    }

    async fn run(
        self: Arc<Self>,
        standby: watch::Receiver<Option<Arc<Ledger>>>,
        unspread: mpsc::Sender<Vec<wire::Record>>,
    ) {
        let mut worlds = self.session.watch_world();
        loop {
            let appointed = self.appointment(&worlds.take_latest());
            let term = appointed.as_ref().map(|group| (group.id, group.epoch));
            let office =
                appointed.map(|group| Arc::new(Office::new(self.session.clone(), group, standby.latest().as_deref())));
            self.office.send_replace(office.clone());
            let lead = async {
                match office {
                    Some(office) => {
                        tracing::info!("leading group {} in epoch {}", office.group.id, office.group.epoch);
                        office.run(&unspread).await
                    }
                    None => std::future::pending().await,
                }
            };
            let ended = async {
                worlds
                    .wait_for(|world| self.appointment(world).map(|group| (group.id, group.epoch)) != term)
                    .await
                    .is_ok()
            };
            tokio::select! { () = lead => {}, _ = ended => {} }
        }
    }
}
