//! The ledgers of groups: the node's own, which its beats bring, and others', which are fetched when a write needs
//! one and again when a holder says that it has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::{Lane, Latest, Session, within};
use amphora_proto::wire::super_peer_client::SuperPeerClient;
use amphora_proto::{Error, Group, GroupId, Ledger, Result, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

const PATIENCE: Duration = Duration::from_millis(1500);
/// The least time between two fetches of one ledger.
const PACE: Duration = Duration::from_millis(150);

/// The ledgers that a node knows.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Ledgers {
    session: Arc<Session>,
    #[new(default)]
    own: watch::Sender<Option<Arc<Ledger>>>,
    /// The members in its last ledger that may hold anything.
    #[new(default)]
    last_holders: AtomicUsize,
    #[new(default)]
    others: Mutex<HashMap<GroupId, Known>>,
}

#[derive(Default)]
struct Known {
    ledger: Option<Arc<Ledger>>,
    /// The epoch whose super-peer was last asked. Its successor is asked at once.
    asked: u64,
    next_fetch: Option<Instant>,
}

impl Ledgers {
    /// The ledger of this node's own group.
    pub fn own(&self) -> Option<Arc<Ledger>> {
        self.own.latest()
    }

    /// The same, as it changes.
    pub fn watch_own(&self) -> watch::Receiver<Option<Arc<Ledger>>> {
        self.own.subscribe()
    }

    /// This node's group.
    pub fn group(&self) -> Option<Group> {
        self.session.world().map.group(self.own()?.group).cloned()
    }

    /// Returns the one that it had.
    pub(crate) fn replace_own(&self, ledger: Option<Arc<Ledger>>) -> Option<Arc<Ledger>> {
        if let Some(ledger) = &ledger {
            self.last_holders.store(ledger.able(), Relaxed);
        }
        self.own.send_replace(ledger)
    }

    pub(super) fn last_holders(&self) -> usize {
        self.last_holders.load(Relaxed)
    }

    pub(crate) fn forget_others(&self) {
        self.others.lock().clear();
    }

    pub(crate) fn of(self: &Arc<Self>, group: GroupId) -> Option<Arc<Ledger>> {
        let ledger =
            self.own().filter(|own| own.group == group).or_else(|| self.others.lock().get(&group)?.ledger.clone());
        if ledger.is_none() {
            self.refetch(group);
        }
        ledger
    }

    /// Starts to fetch another group's ledger, unless that has just been done.
    pub(crate) fn refetch(self: &Arc<Self>, id: GroupId) {
        let (world, now) = (self.session.world(), Instant::now());
        let Some(group) = world.map.group(id).filter(|_| self.own().is_none_or(|own| own.group != id)).cloned() else {
            return;
        };
        {
            let known = &mut *self.others.lock();
            if known.len() > world.map.groups.len() {
                known.retain(|id, _| world.map.group(*id).is_some());
            }
            let known = known.entry(id).or_default();
            if Some(now) < known.next_fetch && group.epoch <= known.asked {
                return;
            }
            (known.asked, known.next_fetch) = (group.epoch, Some(now + self.session.lag().stretch(PATIENCE)));
        }
        let ledgers = self.clone();
        self.session.tasks().spawn(async move {
            let fetched = ledgers
                .describe(&group, false)
                .await
                .and_then(|description| Ledger::try_from(description.ledger.unwrap_or_default()));
            ledgers.note(
                id,
                fetched.ok().filter(|ledger| ledger.group == id && ledger.epoch >= group.epoch).map(Arc::new),
            );
        });
    }

    /// Remembers another group's ledger, if it is the latest.
    pub(crate) fn note(&self, group: GroupId, ledger: Option<Arc<Ledger>>) {
        ledger.iter().flat_map(|ledger| &ledger.members).for_each(|member| self.session.endpoint.learn(member));
        let mut others = self.others.lock();
        let known = others.entry(group).or_default();
        let old = known.ledger.take();
        known.ledger = ledger.filter(|new| old.as_ref().is_none_or(|old| new.supersedes(old))).or(old);
        known.next_fetch = Some(Instant::now() + PACE + self.session.lag().forbearance() / 4);
    }

    /// Asks a group's super-peer for its ledger and, if wanted, its players.
    pub async fn describe(&self, group: &Group, players: bool) -> Result<wire::Description> {
        let patience = self.session.lag().stretch(PATIENCE);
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
