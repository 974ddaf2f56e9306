//! A store as it was first written in version 1: with no calendar of markers, and no bytes in its slots' summaries.

use std::ops::ControlFlow;

use amphora_proto::{Space, wire};
use amphora_store::{Change, Store, StoreError};
use bytes::Bytes;
use prost::Message;

use super::entry::buried;
use super::keys;

/// What the store's mark says once all is done. An empty one says that the calendar is.
const DONE: &[u8] = &[1];
const PAGE: usize = 4096;
/// A segment is about this many times as large as another entry.
const SEGMENT_SHARE: u64 = 128;

/// Gives a store what it lacks, once.
pub(super) fn upgrade(store: &dyn Store) -> Result<(), StoreError> {
    match store.get(&[keys::MIGRATED])?.as_deref() {
        Some(DONE) => return Ok(()),
        Some(_) => {}
        None => list_graves(store)?,
    }
    let mut changes = share_bytes(store)?;
    changes.push((vec![keys::MIGRATED], Some(Bytes::from_static(DONE))));
    store.write(&changes, false)
}

type Row = (Vec<u8>, Vec<u8>);

/// Up to `most` rows of a kind, from the key `start` on.
fn rows(store: &dyn Store, start: &[u8], most: usize) -> Result<Vec<Row>, StoreError> {
    let mut rows = Vec::new();
    store.scan(start, &[start[0] + 1], &mut |key, value| {
        rows.push((key.to_vec(), value.to_vec()));
        if rows.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(rows)
}

fn list_graves(store: &dyn Store) -> Result<(), StoreError> {
    let grave = |(key, stub): &(Vec<u8>, Vec<u8>)| {
        let (space, stub) = (Space::from_number(keys::number(key, 1))?, wire::Stub::decode(&stub[..]).ok()?);
        let time = buried(&stub).filter(|_| space != Space::Segments)?;
        Some((keys::grave(time, space, key.get(keys::INDEX_NAME..)?), Some(Bytes::new())))
    };
    let mut start = vec![keys::INDEX];
    while let page @ [.., (last, _)] = &rows(store, &start, PAGE)?[..] {
        store.write(&page.iter().filter_map(grave).collect::<Vec<_>>(), false)?;
        start = [last, &[0][..]].concat();
    }
    Ok(())
}

/// The slots that have no bytes share what the others leave of the players' total.
fn share_bytes(store: &dyn Store) -> Result<Vec<Change>, StoreError> {
    let sum = |rows: &[(Vec<u8>, Vec<u8>)], at| rows.iter().map(|(_, value)| keys::number(value, at)).sum::<u64>();
    let mut slots = rows(store, &[keys::SUMMARY], usize::MAX)?;
    let left = sum(&rows(store, &[keys::USAGE], usize::MAX)?, 0).saturating_sub(sum(&slots, 16));
    slots.retain(|(_, summary)| keys::number(summary, 16) == 0);
    let share = |(key, summary): &(Vec<u8>, Vec<u8>)| {
        let is_of_segments = keys::number(key, 1) == Space::Segments.number();
        keys::number(summary, 0) * if is_of_segments { SEGMENT_SHARE } else { 1 }
    };
    let each = left / slots.iter().map(share).sum::<u64>().max(1);
    let weighed = |slot @ (key, summary): &(Vec<u8>, Vec<u8>)| {
        let numbers = [keys::number(summary, 0), keys::number(summary, 8), each * share(slot)];
        (key.clone(), Some(numbers.map(u64::to_be_bytes).concat().into()))
    };
    Ok(slots.iter().map(weighed).collect())
}

#[cfg(test)]
mod tests {
    use amphora_store::MemoryStore;

    use super::*;

    #[test]
    fn slots_without_bytes_share_what_is_left() {
        let (store, numbers) = (MemoryStore::default(), |numbers: &[u64]| {
            Some(numbers.iter().flat_map(|number| number.to_be_bytes()).collect())
        });
        let slots = [(Space::Names, 1), (Space::Names, 2), (Space::Segments, 3)]
            .map(|(space, slot)| keys::summary(space, slot));
        let summaries = [&[1, 0, 500][..], &[2, 0], &[1, 0]].map(numbers);
        store.write(&slots.clone().into_iter().zip(summaries).collect::<Vec<_>>(), false).unwrap();
        store.write(&[(keys::usage("ada"), numbers(&[1800]))], false).unwrap();
        upgrade(&store).unwrap();
        assert_eq!(slots.map(|slot| keys::number(&store.get(&slot).unwrap().unwrap(), 16)), [500, 20, 1280]);
    }
}
