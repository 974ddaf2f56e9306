//! Following one holder's feed for a watch.

use std::collections::BTreeMap;
use std::sync::Arc;

use amphora_net::TakeLatest;
use amphora_proto::{Contact, Error, NodeId, Result, Space, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::listening::{Listener, amendments};
use crate::asking::{Discovery, Links};
use crate::feeds::{Heard, SharedView};
use crate::records::TAPPED;
use crate::seats::Ledgers;

/// A holder's entry in the watch's state vector.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    incarnation: u64,
    sequence: u64,
    /// Whether its feed is being heard, and when it last failed.
    pub(super) heard: bool,
    pub(super) failed: Option<Instant>,
}

/// Tells the rest of the node what holders' feeds show of the holders.
#[derive(new)]
pub(super) struct Follower {
    ledgers: Arc<Ledgers>,
    discovery: Arc<Discovery>,
    links: Arc<Links>,
    listener: Arc<Listener>,
}

/// One holder's feed.
#[derive(new)]
pub(super) struct Followed {
    follower: Arc<Follower>,
    shared: Arc<SharedView>,
    vector: Arc<Mutex<BTreeMap<NodeId, Place>>>,
    node: NodeId,
    shards: Vec<wire::Shard>,
    filter: wire::Filter,
}

impl Followed {
    pub(super) async fn run(self) {
        let Err(error) = self.follow().await;
        tracing::debug!("the feed of {} ended: {error}", self.node);
        let mut vector = self.vector.lock();
        let place = vector.entry(self.node).or_default();
        (place.heard, place.failed) = (false, Some(Instant::now()));
        drop(vector);
        self.follower.links.suspect(&[self.node]);
        self.refetch_ledgers();
    }

    fn refetch_ledgers(&self) {
        let mut groups: Vec<_> =
            self.shards.iter().filter_map(|shard| Space::from_number(shard.space)?.group()).collect();
        groups.dedup();
        groups.into_iter().for_each(|group| self.follower.ledgers.refetch(group));
    }

    async fn follow(&self) -> Result<std::convert::Infallible> {
        let place = self.vector.lock().get(&self.node).copied().unwrap_or_default();
        let (mut tapped, mut incarnation) = (self.shared.tapped.subscribe(), place.incarnation);
        let request = wire::FollowRequest {
            shards: self.shards.clone(),
            filter: Some(self.filter.clone()),
            incarnation,
            after: place.sequence,
            tapped: tapped.take_latest(),
            ..Default::default()
        };
        let later = amendments(tapped, |tapped| wire::FollowRequest { tapped: tapped.clone(), ..Default::default() });
        let mut feed = self.follower.listener.listen(&self.shared, self.node, request, later).await?;
        while let Some((_, changes)) = feed.next().await? {
            self.follower.discovery.meet(&changes.closer);
            if changes.other_ledger {
                self.refetch_ledgers();
            }
            let rewriters = changes.rewriters.iter().take(TAPPED).filter_map(|writer| Contact::try_from(writer).ok());
            rewriters.for_each(|writer| self.shared.tell(Heard::Rewriter(writer)));
            incarnation = Some(changes.incarnation).filter(|told| *told != 0).unwrap_or(incarnation);
            let place = Place { incarnation, sequence: changes.sequence, heard: true, failed: None };
            self.vector.lock().insert(self.node, place);
        }
        Err(Error::Unavailable("the holder closed the stream".into()))
    }
}
