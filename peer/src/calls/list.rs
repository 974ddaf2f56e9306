//! Finding objects by prefix and by area.
//!
//! Holders' indexes only nominate names. Each is then read safely from the overlay, so a stale or
//! lying index can add nothing to a list.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Filter, Name, NameKey, NodeId, Record, Refusals, Result, Shard, Space, Version, wire};
use derive_new::new;
use futures::future::try_join_all;
use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use tokio::time::{Instant, timeout};

use super::reader::Reader;
use crate::asking::{Canvasser, Links, Lookout};
use crate::seats::Seating;

/// Names that are confirmed at once.
const CONFIRMING: usize = 128;
/// An area that has more of the index's slots than this is looked for among the names.
const TILES: usize = 512;

/// Names that may match, each with the highest version that an index has.
pub(crate) struct Nominees {
    pub(crate) names: BTreeMap<Name, Version>,
    /// The name after which to go on; none at the end.
    pub(crate) next: Option<Name>,
}

/// The game's lists.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Lists {
    session: Arc<Session>,
    seating: Arc<Seating>,
    links: Arc<Links>,
    canvasser: Arc<Canvasser>,
    lookout: Arc<Lookout>,
    reader: Arc<Reader>,
}

/// Whether a holder has all of a shard.
pub(super) fn speaks(standing: &wire::Standing) -> bool {
    standing.seated && standing.ready && !standing.doubtful
}

impl Nominees {
    /// Takes in one holder's page of at most `limit` names after `after`.
    fn add(&mut self, reply: &wire::Reply, filter: &Filter, after: &Name, limit: usize) -> Result<()> {
        let named = |stub: &wire::Stub| Some((Name::from_key(stub.name.clone()).ok()?, Version::from(stub.version?)));
        let stubs = reply.stubs.iter().take(limit).filter_map(named);
        let stubs: BTreeMap<_, _> =
            stubs.filter(|(name, _)| name > after && name.starts_with(&filter.prefix)).collect();
        if reply.more && stubs.len() < limit {
            return Err(Error::malformed("a short page that claims to have more"));
        }
        // Past the end of the shortest full page, some holder has yet to be heard.
        let end = stubs.keys().next_back().filter(|_| reply.more).cloned();
        self.next = self.next.take().into_iter().chain(end).min();
        for (name, version) in stubs {
            self.names.entry(name).and_modify(|known| *known = version.max(*known)).or_insert(version);
        }
        self.names.retain(|name, _| self.next.as_ref().is_none_or(|next| name <= next));
        Ok(())
    }
}

impl Lists {
    /// The few shards whose indexes have everything that matches; none if that takes all the names.
    pub(crate) fn narrow_shards(&self, filter: &Filter) -> Option<Vec<Shard>> {
        let world = self.session.world();
        let gathered =
            if filter.exact { Some(world.overlay_shard(&filter.prefix)) } else { world.prefix_shard(&filter.prefix) };
        let tiles = || {
            let slots = world.index().slots(filter.area.as_ref()?).map(|(slot, _)| slot);
            let slots: BTreeSet<_> = slots.take(2 * TILES).collect();
            (slots.len() <= TILES).then(|| slots.into_iter().collect())
        };
        gathered.map(|shard| vec![shard]).or_else(tiles)
    }

    /// The shards whose indexes have everything that matches, each with one set of holders.
    pub(crate) fn index_shards(&self, filter: &Filter) -> Vec<Shard> {
        let names = |(zone, _)| Shard { space: Space::Names, zone };
        self.narrow_shards(filter).unwrap_or_else(|| self.seating.overlay().zones().into_iter().map(names).collect())
    }

    /// Asks for about `limit` names after `after`: of a majority of each shard's holders, or if
    /// that is more, of `enough`. What takes all the names is for the keepers to answer, if they can.
    pub(crate) async fn nominate(
        &self,
        lane: Lane,
        filter: &Filter,
        after: &Name,
        limit: usize,
        enough: usize,
        deadline: Instant,
    ) -> Result<Nominees> {
        self.lookout.be_in_touch(deadline).await?;
        let scan = Op::Scan(wire::Scan { filter: Some(filter.to_wire()), after: after.key(), limit: limit as u32 });
        let mut nominees = Nominees { names: BTreeMap::new(), next: None };
        if self.narrow_shards(filter).is_none()
            && let Some(replies) = self.ask_keepers(lane, &scan, enough, deadline).await
        {
            replies.iter().try_for_each(|reply| nominees.add(reply, filter, after, limit))?;
            return Ok(nominees);
        }
        let mut canvass =
            self.canvasser.start(lane, self.index_shards(filter), scan).at_first(enough, 4 * self.links.hedge());
        while !canvass.polls.iter().all(|poll| poll.is_met() || poll.counted() >= enough) {
            if let Some(refusal) =
                canvass.polls.iter().filter(|poll| poll.counted() < enough).find_map(|poll| poll.throttled())
            {
                return Err(refusal.clone());
            }
            if canvass.is_past(deadline) {
                return Err(Error::Unavailable(format!("cannot list {}: {}", filter.prefix, canvass.explain())));
            }
            let Some(answer) = canvass.next().await else {
                canvass.retarget(self.index_shards(filter));
                continue;
            };
            match nominees.add(&answer.reply, filter, after, limit) {
                Ok(()) => canvass.count(&answer, true),
                Err(error) => canvass.decline(&answer, &error),
            }
        }
        Ok(nominees)
    }

    /// The replies of `enough` keepers of every name. None unless all of those answer in time, and have caught up.
    async fn ask_keepers(&self, lane: Lane, scan: &Op, enough: usize, deadline: Instant) -> Option<Vec<wire::Reply>> {
        let mut asked = BTreeMap::<NodeId, Vec<_>>::new();
        for (shard, mut keepers) in self.seating.kept_shards() {
            // A safe write waits for either of them.
            keepers.shuffle(&mut rand::rng());
            keepers.into_iter().take(enough).for_each(|keeper| asked.entry(keeper).or_default().push(shard.to_wire(0)));
        }
        let overlay = self.seating.overlay();
        if asked.is_empty() || !asked.keys().all(|keeper| overlay.is_keeper(*keeper)) {
            return None;
        }
        let ask = async |(keeper, shards): (NodeId, Vec<wire::Shard>)| {
            let count = shards.len();
            let reply = self.links.ask(keeper, lane, wire::Request { shards, op: Some(scan.clone()) }).await.ok();
            reply.filter(|reply| reply.standings.iter().filter(|standing| speaks(standing)).count() == count).ok_or(())
        };
        // The rest of the time is for the players.
        let patience = deadline.saturating_duration_since(Instant::now()) / 3;
        timeout(patience, try_join_all(asked.into_iter().map(ask))).await.ok()?.ok()
    }

    /// The headers of up to `limit` matching objects after `after`, in order of name, and where to go on.
    pub async fn list(
        &self,
        filter: &Filter,
        mut after: Name,
        limit: usize,
        deadline: Instant,
    ) -> Result<(Vec<Record>, Option<Name>)> {
        let mut page: Vec<Record> = Vec::new();
        loop {
            let nominees = self.nominate(Lane::Play, filter, &after, limit + 1, usize::MAX, deadline).await?;
            let mut confirmed = stream::iter(nominees.names.into_keys())
                .map(|name| self.reader.newest_in_overlay(name, true, deadline))
                .buffered(CONFIRMING.min(limit + 1));
            while let Some(record) = confirmed.next().await.transpose()? {
                let Some(record) = record.filter(|record| {
                    record.is_live(self.session.now()) && filter.matches(record.name(), record.position())
                }) else {
                    continue;
                };
                if page.len() == limit {
                    let last = page.last().map(|last| last.name().clone());
                    return Ok((page, last));
                }
                page.push(record);
            }
            let Some(next) = nominees.next else { return Ok((page, None)) };
            after = next;
        }
    }
}
