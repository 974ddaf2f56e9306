//! The earlier versions of guarded objects. They count toward their writers' `stored_bytes`, and give way to what is current.

use amphora_proto::{Name, NameKey, wire};
use prost::Message;

use crate::state::deposits;
use crate::state::tables::{Fault, Table, Tables, leading_number};

/// No component of a name starts with this.
const END: u8 = 0xff;
/// In microseconds. The oldest version goes first once the next is this old too.
const ANCIENT: u64 = 30 * 24 * 3600 * 1_000_000;
/// Versions that one write pushes out for lack of room. Other writes wait meanwhile.
const YIELDED: usize = 256;
/// What a version's rows count for beyond its header and its content.
const OVERHEAD: usize = 64;

fn key(table: Table, name: &[u8], time: u64) -> Vec<u8> {
    table.key(&[name, &[END], &time.to_be_bytes()])
}

fn time(header: &wire::Header) -> u64 {
    header.version.unwrap_or_default().time
}

fn age_key(header: &wire::Header) -> Vec<u8> {
    Table::PastAges.key(&[header.writer.as_bytes(), &[0], &time(header).to_be_bytes(), &header.name])
}

/// A name's earlier versions, oldest first.
pub(crate) fn list(tables: &impl Tables, name: &[u8]) -> Result<Vec<wire::Header>, Fault> {
    let rows = tables.range(&key(Table::History, name, 0), &key(Table::History, name, u64::MAX), u32::MAX)?;
    rows.iter().map(|(_, past)| Ok(wire::Past::decode(&past[..])?.header.unwrap_or_default())).collect()
}

/// A name's newest earlier version.
pub(crate) fn newest(tables: &impl Tables, name: &[u8]) -> Result<Option<wire::Header>, Fault> {
    Ok(list(tables, name)?.pop())
}

pub(crate) fn get(tables: &impl Tables, name: &[u8], time: u64) -> Result<Option<wire::Guarded>, Fault> {
    let Some(past) = tables.message::<wire::Past>(&key(Table::History, name, time))? else { return Ok(None) };
    let content = tables.get(&key(Table::PastContents, name, time))?.unwrap_or_default().into();
    Ok(Some(wire::Guarded { header: past.header, content }))
}

/// The names under a prefix that have earlier versions.
pub(crate) fn names_under(tables: &impl Tables, prefix: &[u8]) -> Result<Vec<Vec<u8>>, Fault> {
    let (mut start, end, mut names) =
        (Table::History.key(&[prefix]), Table::History.key(&[prefix, &[END, END]]), Vec::new());
    while let Some((found, _)) = tables.range(&start, &end, 1)?.pop() {
        let name = &found[1..found.len() - 9];
        start = key(Table::History, name, u64::MAX);
        names.push(name.to_vec());
    }
    Ok(names)
}

/// Keeps a version that is being replaced, with its segments. Returns false for one that is not worth it: a lock, or the deletion of nothing.
pub(crate) fn keep(tables: &impl Tables, old: &wire::Guarded) -> Result<bool, Fault> {
    let header = old.header.clone().unwrap_or_default();
    let deletes_nothing = header.deleted && newest(tables, &header.name)?.is_none_or(|last| last.deleted);
    if deletes_nothing || (header.size == 0 && header.expires != 0) {
        return Ok(false);
    }
    let upload = deposits::upload_of(old);
    let segments = upload.as_ref().map(|(upload, _)| deposits::retire(tables, upload)).transpose()?;
    let bytes = (old.encoded_len() + 3 * header.name.len() + OVERHEAD) as u64 + segments.unwrap_or(0);
    tables.charge(Table::PastUsage, header.writer.as_bytes(), bytes, true)?;
    tables.put(&age_key(&header), &[])?;
    tables.put(&key(Table::PastContents, &header.name, time(&header)), &old.content)?;
    let place = key(Table::History, &header.name, time(&header));
    let past = wire::Past { header: Some(header), bytes, upload: upload.map(|(_, manifest)| manifest.upload) };
    tables.put(&place, &past.encode_to_vec()).map(|()| true)
}

fn forget(tables: &impl Tables, name: &[u8], time: u64) -> Result<(), Fault> {
    let Some(past) = tables.message::<wire::Past>(&key(Table::History, name, time))? else { return Ok(()) };
    let header = past.header.unwrap_or_default();
    if let Some(upload) = past.upload {
        deposits::release(tables, &Name::from_key(header.name.clone())?.upload(upload), deposits::FREED_BY_WRITE)?;
    }
    tables.charge(Table::PastUsage, header.writer.as_bytes(), past.bytes, false)?;
    [age_key(&header), key(Table::PastContents, name, time), key(Table::History, name, time)]
        .iter()
        .try_for_each(|row| tables.remove(row))
}

/// Which of these versions, oldest first, is missed least at `now`: a deletion that others have followed, or else the one that
/// leaves the shortest gap for its age. So what is left is spread over minutes, hours and days.
fn least_missed(versions: &[wire::Header], now: u64) -> usize {
    let age = |at: usize| now.saturating_sub(time(&versions[at])).max(1) as f64;
    let gap = |at: &usize| age(at - 1) / age(at + 1);
    let inner = 1..versions.len().saturating_sub(1);
    // The last value before a deletion is what a player will ask for.
    let spared = versions.iter().rposition(|version| !version.deleted);
    match versions[..inner.end].iter().position(|version| version.deleted) {
        Some(deletion) => deletion,
        None if inner.is_empty() => usize::from(spared == Some(0) && versions.len() > 1),
        None if age(1) > ANCIENT as f64 => 0,
        None => inner.filter(|at| Some(*at) != spared).min_by(|a, b| gap(a).total_cmp(&gap(b))).unwrap_or(0),
    }
}

/// Leaves a name at most `count` earlier versions.
pub(crate) fn thin(tables: &impl Tables, name: &[u8], count: u32, now: u64) -> Result<(), Fault> {
    let mut versions = list(tables, name)?;
    while versions.len() > count as usize {
        forget(tables, name, time(&versions.remove(least_missed(&versions, now))))?;
    }
    Ok(())
}

/// Brings a player within its `quota`: by thinning the names that it has just `written`, and then by dropping its oldest versions.
pub(crate) fn make_room(
    tables: &impl Tables,
    player: &str,
    written: &[&[u8]],
    quota: u64,
    now: u64,
) -> Result<(), Fault> {
    let (used, mut written) =
        (|table: Table| tables.number(&table.key(&[player.as_bytes()])), written.iter().peekable());
    for _ in 0..YIELDED {
        let past = used(Table::PastUsage)?;
        if past == 0 || past + used(Table::Usage)? <= quota {
            break;
        }
        if let Some(name) = written.peek() {
            let versions = list(tables, name)?;
            let spare = (versions.len() > 2).then(|| &versions[least_missed(&versions, now)]);
            match spare.filter(|spare| spare.writer == player) {
                Some(spare) => forget(tables, name, time(spare))?,
                None => _ = written.next(),
            }
            continue;
        }
        let [start, end] = [0, 1].map(|after| Table::PastAges.key(&[player.as_bytes(), &[after]]));
        for (oldest, _) in tables.range(&start, &end, 1)? {
            forget(tables, &oldest[start.len() + 8..], leading_number(&oldest[start.len()..]))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;

    /// The seconds of the ten versions that are left after saves at these seconds.
    fn left(saves: impl Iterator<Item = u64>) -> Vec<u64> {
        let mut versions: Vec<wire::Header> = Vec::new();
        for second in saves {
            let now = second * 1_000_000;
            versions.push(wire::Header { version: Some(wire::Version { time: now, writer: 0 }), ..Default::default() });
            if versions.len() > 10 {
                versions.remove(least_missed(&versions, now + 5_000_000));
            }
        }
        versions.iter().map(|version| time(version) / 1_000_000).collect()
    }

    #[test]
    fn a_history_of_one_keeps_the_value_rather_than_its_deletion() {
        let version = |deleted| wire::Header { deleted, ..Default::default() };
        assert_eq!(
            [[false, true], [true, false], [false, false]].map(|pair| least_missed(&pair.map(version), 1)),
            [1, 0, 0]
        );
    }

    #[test]
    fn autosaves_push_out_neither_yesterday_nor_the_last_minutes() {
        for (days, hours) in [(2, 1), (2, 8), (8, 3), (90, 2)] {
            let evening = |day: u64| (24 * HOUR * day..24 * HOUR * day + hours * HOUR).step_by(5);
            let (left, today) = (left((0..days).flat_map(evening)), 24 * HOUR * (days - 1));
            let now = today + hours * HOUR;
            let has = |times: std::ops::Range<u64>| left.iter().any(|time| times.contains(time));
            assert!(has(today - 24 * HOUR..today), "yesterday, of {days} days of {hours} h: {left:?}");
            assert!(has(now - 5..now) && has(now - 300..now - 5) && has(now - HOUR..now - 300), "{left:?}");
        }
    }
}
