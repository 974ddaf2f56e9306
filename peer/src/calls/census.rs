//! Asking holders for all that they hold: a group's members one by one, or the whole overlay.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{
    Error, Filter, Name, NameKey, NodeId, Record, Result, Role, Shard, Space, Version, WorldTime, limits, wire,
};
use bytes::Bytes;
use derive_new::new;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::list::{Lists, speaks};
use super::modes::ReadMode;
use super::reader::Reader;
use crate::asking::{Canvasser, Links};
use crate::records::Checker;
use crate::seats::Ledgers;
use crate::shelf::cursor;

const HOLDINGS: usize = 10_000;
const PATIENCE: Duration = Duration::from_secs(20);

/// What the holders have of a name.
#[derive(Clone, Copy, Default)]
pub struct Stock {
    /// The newest version.
    pub version: Version,
    /// Until when it is kept.
    pub keep_until: WorldTime,
}

/// Takes stock of other nodes, for backups and for Nomad's ledgers.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Census {
    session: Arc<Session>,
    checker: Arc<Checker>,
    ledgers: Arc<Ledgers>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    reader: Arc<Reader>,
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

    /// A page of the names in a shard, markers included, and the cursor of the next. A keeper that has caught up on the
    /// shard reads its own shelf, which costs the players nothing. Any other node asks a majority of the holders.
    pub async fn names_in(&self, shard: Shard, after: Bytes) -> Result<(BTreeMap<Name, Stock>, Option<Bytes>)> {
        let list = Op::List(wire::List { after });
        let pages = match self.own_page(shard, &list).await {
            Some(own) => vec![own],
            None => self.pages_of_a_majority(shard, list).await?,
        };
        let end = pages.iter().filter(|page| page.more).filter_map(|page| page.stubs.last()).map(cursor).min();
        let (stubs, mut names) = (pages.into_iter().flat_map(|page| page.stubs), BTreeMap::new());
        for stub in stubs.filter(|stub| end.as_ref().is_none_or(|end| cursor(stub) <= *end)) {
            let stock: &mut Stock = names.entry(Name::from_key(stub.name)?).or_default();
            stock.version = stock.version.max(stub.version.unwrap_or_default().into());
            stock.keep_until = stock.keep_until.max(WorldTime::end(stub.keep_until));
        }
        Ok((names, end))
    }

    async fn own_page(&self, shard: Shard, list: &Op) -> Option<wire::Reply> {
        let own = Some(self.session.certificate()).filter(|own| own.role == Role::Keeper)?;
        let request = wire::Request { shards: vec![shard.to_wire(0)], op: Some(list.clone()) };
        let reply = self.links.ask(own.key, Lane::Repair, request).await.ok()?;
        reply.standings.iter().any(speaks).then_some(reply)
    }

    async fn pages_of_a_majority(&self, shard: Shard, list: Op) -> Result<Vec<wire::Reply>> {
        let (mut canvass, deadline) = (self.canvasser.start(Lane::Repair, [shard], list), Instant::now() + PATIENCE);
        let mut pages = Vec::new();
        while !canvass.polls[0].is_met() {
            if canvass.is_past(deadline) {
                return Err(Error::Unavailable(format!("cannot walk the overlay: {}", canvass.explain())));
            }
            if let Some(answer) = canvass.next().await {
                canvass.count(&answer, true);
                pages.push(answer.reply);
            }
        }
        Ok(pages)
    }

    /// A name's record from one holder, which is this node if it can be. It is at least as new as `version`, unless that has gone.
    pub async fn copy_of(&self, name: Name, version: Version) -> Result<Option<Record>> {
        let read = |mode| self.reader.read_overlay(Lane::Bulk, name.clone(), mode, false, Instant::now() + PATIENCE);
        match read(ReadMode::Fast).await? {
            Some(record) if record.version() >= version => Ok(Some(record)),
            _ => read(ReadMode::Safe).await,
        }
    }
}
