//! Walking the index.

use amphora_proto::{Filter, Name, NameKey, Result, Shard, Space, WorldTime, wire};
use bytes::Bytes;
use prost::Message;

use super::entries::Shelf;
use super::keys;

/// Slots that are looked up under one hold of the lock.
const SLOTS: usize = 256;
/// Stubs that are read at once by a search that most often ends at the first.
const GLANCE: usize = 16;

/// Where a stub stands in [`Shelf::stubs`]'s order.
pub(crate) fn cursor(stub: &wire::Stub) -> Bytes {
    [&(stub.slot as u16).to_be_bytes()[..], &stub.name].concat().into()
}

fn stub(key: &[u8], value: &[u8]) -> Option<wire::Stub> {
    let name = Bytes::copy_from_slice(key.get(keys::INDEX_NAME..)?);
    Some(wire::Stub { name, slot: keys::slot(key).into(), ..wire::Stub::decode(value).ok()? })
}

/// The first key past `after`, but not before `prefix`.
fn start(key: impl Fn(&[u8]) -> Vec<u8>, prefix: &Name, after: &[u8]) -> Vec<u8> {
    key(prefix.as_key()).max(if after.is_empty() { Vec::new() } else { [&key(after)[..], &[0]].concat() })
}

impl Shelf {
    /// Up to `limit` stubs of a shard after a [`cursor`], in order of slot and name.
    pub(crate) fn stubs(&self, shard: Shard, after: &[u8], limit: usize) -> Result<Vec<wire::Stub>> {
        let (first, after) =
            after.split_first_chunk().map_or((0, &[][..]), |(slot, name)| (u16::from_be_bytes(*slot), name));
        let (mut stubs, mut next) = (Vec::new(), Some(first));
        while let Some(from) = next {
            let slots = self.rows.slots(shard, from, SLOTS);
            next = slots.last().and_then(|last| last.checked_add(1));
            for slot in slots {
                let key = |name: &[u8]| keys::index(shard.space, slot, name);
                self.rows.scan(
                    &start(key, &Name::root(), if slot == first { after } else { &[] }),
                    &keys::end(&key(&[])),
                    |key, value| {
                        stubs.extend(stub(key, value));
                        stubs.len() < limit
                    },
                )?;
                if stubs.len() >= limit {
                    return Ok(stubs);
                }
            }
        }
        Ok(stubs)
    }

    /// Whether a shard has a version from before `time`.
    pub(super) fn has_older(&self, shard: Shard, time: WorldTime) -> Result<bool> {
        let mut after = Bytes::new();
        loop {
            let stubs = self.stubs(shard, &after, GLANCE)?;
            let Some(last) = stubs.last() else { return Ok(false) };
            if stubs.iter().any(|stub| stub.version.unwrap_or_default().time < time.0) {
                return Ok(true);
            }
            after = cursor(last);
        }
    }

    /// The stubs that a space has at these [`cursor`]s.
    pub(crate) fn stubs_at(&self, space: Space, cursors: &[Bytes]) -> Result<Vec<wire::Stub>> {
        let mut stubs = Vec::new();
        for (slot, name) in cursors.iter().filter_map(|cursor| cursor.split_first_chunk()) {
            let slot = u16::from_be_bytes(*slot);
            if self.summary(Shard::slot(space, slot)).count > 0 {
                let key = keys::index(space, slot, name);
                stubs.extend(self.rows.store(|store| store.get(&key))?.and_then(|value| stub(&key, &value)));
            }
        }
        Ok(stubs)
    }

    /// The first `limit` live objects of these shards that match and are `shown`, after the name `after`, in order of name.
    pub(crate) fn matching(
        &self,
        shards: &[Shard],
        filter: &Filter,
        shown: impl Fn(&Name) -> bool,
        after: &[u8],
        limit: usize,
        now: WorldTime,
    ) -> Result<Vec<wire::Stub>> {
        let selects = |stub: &wire::Stub| {
            now < WorldTime::end(stub.ends)
                && Name::from_key(stub.name.clone())
                    .is_ok_and(|name| filter.matches(&name, stub.position.map(Into::into)) && shown(&name))
        };
        let mut found = Vec::new();
        if shards.iter().any(|shard| shard.zone.free != 0) {
            // Many slots: the entries themselves are in order of name.
            let key = |name: &[u8]| keys::entry(Space::Names, name);
            self.rows.scan(
                &start(key, &filter.prefix, after),
                &keys::end(&key(filter.prefix.as_key())),
                |key, value| {
                    let entry = self
                        .rows
                        .decode(Bytes::copy_from_slice(value))
                        .filter(|entry| shards.iter().any(|shard| shard.zone.contains(entry.slot)));
                    found.extend(
                        entry
                            .map(|entry| wire::Stub {
                                name: Bytes::copy_from_slice(&key[keys::ENTRY_NAME..]),
                                ..entry.stub()
                            })
                            .filter(selects),
                    );
                    found.len() < limit
                },
            )?;
            return Ok(found);
        }
        for shard in shards.iter().filter(|shard| self.summary(**shard).count > 0) {
            let (key, before) = (|name: &[u8]| keys::index(shard.space, shard.zone.value, name), found.len());
            self.rows.scan(
                &start(key, &filter.prefix, after),
                &keys::end(&key(filter.prefix.as_key())),
                |key, value| {
                    found.extend(stub(key, value).filter(selects));
                    found.len() - before < limit
                },
            )?;
            found.sort_by(|a, b| a.name.cmp(&b.name));
            found.truncate(limit);
        }
        Ok(found)
    }
}
