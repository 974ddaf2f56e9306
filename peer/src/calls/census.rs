//! Asking holders for all that they hold: a group's members one by one, or the whole overlay.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Filter, Name, NameKey, NodeId, Record, Result, Shard, Space, WorldTime, limits, wire};
use bytes::Bytes;
use derive_new::new;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::list::Lists;
use crate::asking::{Canvasser, Links};
use crate::records::Checker;
use crate::seats::Ledgers;
use crate::shelf::cursor;

const HOLDINGS: usize = 10_000;
const PATIENCE: Duration = Duration::from_secs(20);

/// Takes stock of other nodes, for backups and for Nomad's ledgers.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Census {
    checker: Arc<Checker>,
    ledgers: Arc<Ledgers>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    lists: Arc<Lists>,
}

impl Census {
    /// The headers of what each member of the group holds under a prefix. A member that does not answer is left out.
    pub async fn group_holdings(&self, prefix: Name) -> Result<BTreeMap<NodeId, Vec<Record>>> {
        let ledger = self.ledgers.own().ok_or_else(|| Error::Unavailable("this node is in no group".into()))?;
        let filter = Filter { prefix, ..Filter::default() };
        let asked =
            join_all(ledger.members.iter().map(|member| self.holdings_of(member.id, ledger.group, &filter))).await;
        Ok(ledger.members.iter().zip(asked).filter_map(|(member, held)| Some((member.id, held.ok()?))).collect())
    }

    async fn holdings_of(&self, member: NodeId, group: u64, filter: &Filter) -> Result<Vec<Record>> {
        let shards: Vec<_> = Shard::buckets(Space::Group(group)).map(|bucket| bucket.to_wire(0)).collect();
        let (mut names, mut after) = (Vec::new(), Some(Bytes::new()));
        while let Some(from) = after.filter(|_| names.len() < HOLDINGS) {
            let scan = Op::Scan(wire::Scan { filter: Some(filter.to_wire()), after: from, limit: limits::PAGE as u32 });
            let page =
                self.links.ask(member, Lane::Play, wire::Request { shards: shards.clone(), op: Some(scan) }).await?;
            after = page.stubs.last().filter(|_| page.more).map(|last| last.name.clone());
            names.extend(page.stubs.into_iter().filter_map(|stub| Name::from_key(stub.name).ok()));
        }
        let header = |name: Name| async move {
            let get = Op::Get(wire::Get { name: name.key(), header_only: true });
            let reply = self
                .links
                .ask(
                    member,
                    Lane::Play,
                    wire::Request { shards: vec![Shard::bucket(group, &name).to_wire(0)], op: Some(get) },
                )
                .await?;
            Ok(reply.record.and_then(|record| self.checker.verify(member, record).ok()))
        };
        stream::iter(names).map(header).buffered(256).try_filter_map(|record| async { Ok(record) }).try_collect().await
    }

    /// The overlay's objects, in parts that [`Self::names_in`] can walk.
    pub fn overlay_parts(&self) -> Vec<Shard> {
        self.lists.index_shards(&Filter::default())
    }

    /// A page of the names that a majority of a shard's holders have, markers included, each with the
    /// time until which it is kept. Returns the cursor of the next page too.
    pub async fn names_in(&self, shard: Shard, after: Bytes) -> Result<(BTreeMap<Name, WorldTime>, Option<Bytes>)> {
        let (mut canvass, deadline) =
            (self.canvasser.start(Lane::Repair, [shard], Op::List(wire::List { after })), Instant::now() + PATIENCE);
        let (mut stubs, mut ends) = (Vec::new(), BTreeSet::new());
        while !canvass.polls[0].is_met() {
            if canvass.is_past(deadline) {
                return Err(Error::Unavailable(format!("cannot walk the overlay: {}", canvass.explain())));
            }
            if let Some(answer) = canvass.next().await {
                canvass.count(&answer, true);
                ends.extend(answer.reply.stubs.last().filter(|_| answer.reply.more).map(cursor));
                stubs.extend(answer.reply.stubs);
            }
        }
        let (end, mut names) = (ends.pop_first(), BTreeMap::new());
        for stub in stubs.into_iter().filter(|stub| end.as_ref().is_none_or(|end| cursor(stub) <= *end)) {
            let kept: &mut WorldTime = names.entry(Name::from_key(stub.name)?).or_default();
            *kept = WorldTime::end(stub.keep_until).max(*kept);
        }
        Ok((names, end))
    }
}
