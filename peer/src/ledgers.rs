//! The ledgers of other groups, fetched when a write needs one and again when a holder says that
//! it has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, within};
use amphora_proto::wire::super_peer_client::SuperPeerClient;
use amphora_proto::{Error, Group, GroupId, Ledger, Result, wire};
use tokio::time::Instant;

use crate::Peer;

const PATIENCE: Duration = Duration::from_millis(1500);
/// The least time between two fetches of one ledger.
const PACE: Duration = Duration::from_millis(150);

#[derive(Default)]
pub(crate) struct Ledgers(HashMap<GroupId, Known>);

#[derive(Default)]
struct Known {
    ledger: Option<Arc<Ledger>>,
    /// The epoch whose super-peer was last asked. Its successor is asked at once.
    asked: u64,
    next_fetch: Option<Instant>,
}

impl Peer {
    /// The ledger of this node's own group.
    pub fn ledger(&self) -> Option<Arc<Ledger>> {
        self.ledger.borrow().clone()
    }

    pub(crate) fn ledger_of(self: &Arc<Self>, group: GroupId) -> Option<Arc<Ledger>> {
        let ledger = self
            .ledger()
            .filter(|own| own.group == group)
            .or_else(|| self.ledgers.lock().0.get(&group)?.ledger.clone());
        if ledger.is_none() {
            self.refetch_ledger(group);
        }
        ledger
    }

    /// Starts to fetch another group's ledger, unless that has just been done.
    pub(crate) fn refetch_ledger(self: &Arc<Self>, id: GroupId) {
        let (world, now) = (self.session.world(), Instant::now());
        let Some(group) = world.map.group(id).filter(|_| self.ledger().is_none_or(|own| own.group != id)).cloned()
        else {
            return;
        };
        {
            let known = &mut self.ledgers.lock().0;
            if known.len() > world.map.groups.len() {
                known.retain(|id, _| world.map.group(*id).is_some());
            }
            let known = known.entry(id).or_default();
            if Some(now) < known.next_fetch && group.epoch <= known.asked {
                return;
            }
            (known.asked, known.next_fetch) = (group.epoch, Some(now + self.lag().stretch(PATIENCE)));
        }
        self.spawn(|peer| async move {
            let fetched = peer
                .describe(&group, false)
                .await
                .and_then(|description| Ledger::try_from(description.ledger.unwrap_or_default()));
            peer.note_ledger(
                id,
                fetched.ok().filter(|ledger| ledger.group == id && ledger.epoch >= group.epoch).map(Arc::new),
            );
        });
    }

    /// Remembers another group's ledger, if it is the latest.
    pub(crate) fn note_ledger(&self, group: GroupId, ledger: Option<Arc<Ledger>>) {
        ledger.iter().flat_map(|ledger| &ledger.members).for_each(|member| self.session.endpoint.learn(member));
        let mut ledgers = self.ledgers.lock();
        let known = ledgers.0.entry(group).or_default();
        let old = known.ledger.take();
        known.ledger = ledger.filter(|new| old.as_ref().is_none_or(|old| new.supersedes(old))).or(old);
        known.next_fetch = Some(Instant::now() + PACE + self.lag().forbearance() / 4);
    }

    /// Asks a group's super-peer for its ledger and, if wanted, its players.
    pub async fn describe(&self, group: &Group, players: bool) -> Result<wire::Description> {
        let patience = self.lag().stretch(PATIENCE);
        let ask = async {
            let channel = self.session.endpoint.channel(group.super_peer.id, Lane::Play).await?;
            within(patience, SuperPeerClient::new(channel).describe(wire::GroupRequest { group: group.id, players }))
                .await
        };
        tokio::time::timeout(patience, ask).await.unwrap_or_else(|_| {
            Err(Error::Unavailable(format!("the super-peer of group {} does not answer", group.id)))
        })
    }
}
