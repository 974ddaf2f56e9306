//! The other node of one sync.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, NodeId, Result, Shard, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::asking::Links;
use crate::shelf::Annals;

/// Shards that are compared at once.
pub(super) const COMPARED: usize = 8;
/// Kibibytes of copies on their way at once. Other requests to the same node wait behind them.
pub(super) const IN_FLIGHT: u32 = 128;

/// The way to it, and what the sync has found out so far.
#[derive(new)]
pub(super) struct Fellow {
    pub(super) node: NodeId,
    links: Arc<Links>,
    #[new(default)]
    annals: tokio::sync::OnceCell<Annals>,
    #[new(value = "Semaphore::new(COMPARED)")]
    pub(super) comparing: Semaphore,
    #[new(value = "Semaphore::new(IN_FLIGHT as usize)")]
    pub(super) in_flight: Semaphore,
    #[new(default)]
    pub(super) forged: AtomicBool,
    /// Whether this node has run out of space, and the writers for whom the other has no more. Copies
    /// that would only be refused then stay where they are; those that replace one still go.
    #[new(default)]
    pub(super) full: AtomicBool,
    #[new(default)]
    pub(super) unwelcome: Mutex<HashSet<String>>,
    /// Why the first shard that could not be settled was not.
    #[new(default)]
    pub(super) trouble: Mutex<Option<Error>>,
}

impl Fellow {
    pub(super) async fn ask(&self, shard: Shard, op: Op) -> Result<wire::Reply> {
        self.links.ask(self.node, Lane::Repair, wire::Request { shards: vec![shard.to_wire(0)], op: Some(op) }).await
    }

    /// Its annals, which are fetched once.
    pub(super) async fn annals(&self) -> Result<&Annals> {
        let fetch = async || {
            let request = wire::Request { shards: Vec::new(), op: Some(Op::Annals(wire::Farewell {})) };
            let reply = self.links.ask(self.node, Lane::Repair, request).await?;
            Ok(Annals::from_wire(reply.annals.unwrap_or_default()))
        };
        self.annals.get_or_try_init(fetch).await
    }

    pub(super) fn fetched_annals(&self) -> Option<&Annals> {
        self.annals.get()
    }
}
