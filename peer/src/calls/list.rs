//! Finding objects by prefix and by area.
//!
//! Holders' indexes only nominate names. Each is then read safely from the overlay, so a stale or
//! lying index can add nothing to a list.

use std::collections::BTreeMap;
use std::sync::Arc;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{Error, Filter, Name, NameKey, Record, Refusals, Result, Shard, Space, Version, wire};
use derive_new::new;
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::reader::Reader;
use crate::asking::{Canvasser, Links, Lookout};
use crate::seats::Seating;

/// Names that are confirmed at once.
const CONFIRMING: usize = 128;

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

impl Lists {
    /// The shards whose indexes have everything that matches.
    pub(crate) fn index_shards(&self, filter: &Filter) -> Vec<Shard> {
        let world = self.session.world();
        let gathered =
            if filter.exact { Some(world.overlay_shard(&filter.prefix)) } else { world.prefix_shard(&filter.prefix) };
        match (gathered, &filter.area) {
            (Some(shard), _) => vec![shard],
            (None, Some(area)) => Shard::tiles(&world.settings.bounds, area),
            (None, None) => self
                .seating
                .overlay()
                .zones()
                .into_iter()
                .map(|(zone, _)| Shard { space: Space::Names, zone })
                .collect(),
        }
    }

    /// Asks for about `limit` names after `after`: of a majority of each shard's holders, or if
    /// that is more, of `enough`.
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
        let scan = wire::Scan { filter: Some(filter.to_wire()), after: after.key(), limit: limit as u32 };
        let mut canvass = self
            .canvasser
            .start(lane, self.index_shards(filter), Op::Scan(scan))
            .at_first(enough, 4 * self.links.hedge());
        let mut nominees = Nominees { names: BTreeMap::new(), next: None };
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
            let named =
                |stub: &wire::Stub| Some((Name::from_key(stub.name.clone()).ok()?, Version::from(stub.version?)));
            let stubs: BTreeMap<_, _> = answer
                .reply
                .stubs
                .iter()
                .take(limit)
                .filter_map(named)
                .filter(|(name, _)| name > after && name.starts_with(&filter.prefix))
                .collect();
            if answer.reply.more && stubs.len() < limit {
                canvass.decline(&answer, &Error::malformed("a short page that claims to have more"));
                continue;
            }
            canvass.count(&answer, true);
            // Past the end of the shortest full page, some holder has yet to be heard.
            let end = stubs.keys().next_back().filter(|_| answer.reply.more).cloned();
            nominees.next = nominees.next.into_iter().chain(end).min();
            for (name, version) in stubs {
                nominees.names.entry(name).and_modify(|known| *known = version.max(*known)).or_insert(version);
            }
        }
        nominees.names.retain(|name, _| nominees.next.as_ref().is_none_or(|next| name <= next));
        Ok(nominees)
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
