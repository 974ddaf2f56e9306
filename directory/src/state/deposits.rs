//! The segments of large guarded values. They enter the state one by one ahead of their transaction, and stay,
//! unchanged, for as long as the version that claims them.

use amphora_proto::{Error, Name, NameKey, Result, Settings, WorldTime, limits, wire};
use prost::Message;

use crate::state::tables::{Fault, Table, Tables, over_quota};

/// What a segment's rows count for beyond its content and its name.
const OVERHEAD: usize = 256;
/// Uploads that one tick collects.
const COLLECTED: u32 = 64;

/// Segments that a tick frees, and that a write does of the value which it replaces. Other writes wait meanwhile.
pub(crate) const FREED_BY_TICK: u32 = 16;
pub(crate) const FREED_BY_WRITE: u32 = 4;

fn weight(key: &[u8], content: &[u8]) -> u64 {
    (content.len() + 2 * key.len() + OVERHEAD) as u64
}

/// The upload that a guarded object's value is in, if it is in one.
pub(crate) fn upload_of(object: &wire::Guarded) -> Option<(Name, wire::Manifest)> {
    let header = object.header.as_ref().filter(|header| header.segmented)?;
    let manifest = wire::Manifest::decode(object.content.clone()).ok()?;
    Some((Name::from_key(header.name.clone()).ok()?.upload(manifest.upload), manifest))
}

fn load(tables: &impl Tables, upload: &Name) -> Result<Option<wire::Upload>, Fault> {
    tables.message(&Table::Uploads.key(&[upload.as_key()]))
}

fn save(tables: &impl Tables, name: &Name, upload: wire::Upload, lapses: u64) -> Result<(), Fault> {
    let timer = |time: u64| Table::Lapses.key(&[&time.to_be_bytes(), name.as_key()]);
    tables.remove(&timer(upload.lapses))?;
    if lapses != 0 {
        tables.put(&timer(lapses), &[])?;
    }
    tables.put(&Table::Uploads.key(&[name.as_key()]), &wire::Upload { lapses, ..upload }.encode_to_vec())
}

/// Takes in a segment unless it has one of that name, and puts off its upload's lapse.
pub(crate) fn take(
    tables: &impl Tables,
    settings: &Settings,
    now: u64,
    deposit: wire::Deposit,
) -> Result<Result<()>, Fault> {
    let segment = Name::from_key(deposit.name)?;
    let (object, id, index) = segment.upload_parts().ok_or("a deposit is no part of an upload")?;
    let (name, hash) = (object.upload(id), Table::Hashes.key(&[segment.as_key()]));
    let mut upload = match load(tables, &name)? {
        Some(wire::Upload { lapses: 0, .. }) => return Ok(Ok(())),
        None if index.is_none() => return Ok(Ok(())),
        known => known.unwrap_or(wire::Upload { player: deposit.player, ..Default::default() }),
    };
    if index.is_some() && tables.get(&hash)?.is_none() {
        let bytes = weight(&hash, &deposit.content);
        if tables.number(&Table::Usage.key(&[upload.player.as_bytes()]))? + bytes > settings.stored_bytes {
            return Ok(Err(over_quota(&upload.player, settings.stored_bytes)));
        }
        tables.put(&hash, blake3::hash(&deposit.content).as_bytes())?;
        tables.put(&Table::Segments.key(&[segment.as_key()]), &deposit.content)?;
        tables.charge(Table::Usage, upload.player.as_bytes(), bytes, true)?;
        upload.bytes += bytes;
    }
    save(tables, &name, upload, (WorldTime(now) + 2 * settings.upload_timeout).0).map(Ok)
}

/// Whether the state has all of an object's value, exactly as its manifest says.
pub(crate) fn is_whole(tables: &impl Tables, object: &wire::Guarded) -> Result<bool, Fault> {
    let Some(header) = object.header.as_ref().filter(|header| header.segmented) else { return Ok(true) };
    let Some((_, manifest)) = upload_of(object) else { return Ok(false) };
    let (name, count) = (Name::from_key(header.name.clone())?, header.size.div_ceil(limits::SEGMENT_BYTES as u64));
    let hashes = |indexes: std::ops::Range<u64>| {
        let hash = |index| tables.get(&Table::Hashes.key(&[name.segment(manifest.upload, index).as_key()])).transpose();
        let found = indexes.clone().map_while(hash).collect::<Result<Vec<_>, Fault>>()?;
        Ok::<_, Fault>((found.len() == indexes.count()).then(|| found.concat()))
    };
    let Some(data) = hashes(0..count)? else { return Ok(false) };
    if count <= limits::FAN_OUT {
        return Ok(data == manifest.hashes);
    }
    let indexes: Vec<u8> =
        data.chunks(32 * limits::FAN_OUT as usize).flat_map(|page| *blake3::hash(page).as_bytes()).collect();
    Ok(indexes == manifest.hashes && hashes(count..count + count.div_ceil(limits::FAN_OUT))? == Some(indexes))
}

pub(crate) fn incomplete() -> Error {
    Error::Unavailable("the directory lacks part of a large value; write it again".into())
}

/// Keeps an upload for good.
pub(crate) fn claim(tables: &impl Tables, name: &Name) -> Result<(), Fault> {
    load(tables, name)?.map_or(Ok(()), |upload| save(tables, name, upload, 0))
}

/// Leaves an upload to an earlier version. Returns its bytes, for which that version is charged from now on.
pub(crate) fn retire(tables: &impl Tables, name: &Name) -> Result<u64, Fault> {
    let Some(upload) = load(tables, name)? else { return Ok(0) };
    tables.charge(Table::Usage, upload.player.as_bytes(), upload.bytes, false)?;
    let bytes = upload.bytes;
    save(tables, name, wire::Upload { bytes: 0, retired: true, ..upload }, 0).map(|()| bytes)
}

/// Whether a new version may have these segments: all are there, and no earlier version would take them away with it.
pub(crate) fn may_claim(tables: &impl Tables, object: &wire::Guarded) -> Result<bool, Fault> {
    let upload = upload_of(object).map(|(name, _)| load(tables, &name)).transpose()?.flatten();
    Ok(!upload.is_some_and(|upload| upload.retired) && is_whole(tables, object)?)
}

/// Frees up to `most` of an upload's segments, and leaves the rest to the next ticks. Returns how many it freed.
pub(crate) fn release(tables: &impl Tables, name: &Name, most: u32) -> Result<u32, Fault> {
    let Some(mut upload) = load(tables, name)? else { return Ok(0) };
    let hashes = tables.under(Table::Hashes, name.as_key(), most.saturating_add(1))?;
    let (is_all, mut freed) = (hashes.len() <= most as usize, 0);
    for (key, _) in hashes.iter().take(most as usize) {
        let segment = Table::Segments.key(&[&key[1..]]);
        freed += if is_all { 0 } else { weight(key, &tables.get(&segment)?.unwrap_or_default()) };
        tables.remove(&segment)?;
        tables.remove(key)?;
    }
    let freed = if is_all { upload.bytes } else { freed.min(upload.bytes) };
    tables.charge(Table::Usage, upload.player.as_bytes(), freed, false)?;
    upload.bytes -= freed;
    if !is_all {
        return save(tables, name, upload, 1).map(|()| most);
    }
    tables.remove(&Table::Lapses.key(&[&upload.lapses.to_be_bytes(), name.as_key()]))?;
    tables.remove(&Table::Uploads.key(&[name.as_key()])).map(|()| hashes.len() as u32)
}

/// Drops up to `most` segments of the uploads that no object has. Returns whether there may be more.
pub(crate) fn collect(tables: &impl Tables, now: u64, mut most: u32) -> Result<bool, Fault> {
    for (key, _) in tables.due(Table::Lapses, now, COLLECTED)? {
        most -= release(tables, &Name::from_key(key[9..].to_vec().into())?, most)?;
        if most == 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A segment of a committed value. For its upload's own name, nothing but that it is kept.
pub(crate) fn fetch(tables: &impl Tables, name: &Name) -> Result<Option<Vec<u8>>, Fault> {
    let Some((object, id, index)) = name.upload_parts() else { return Ok(None) };
    match load(tables, &object.upload(id))?.filter(|upload| upload.lapses == 0) {
        Some(_) if index.is_some() => tables.get(&Table::Segments.key(&[name.as_key()])),
        kept => Ok(kept.map(|_| Vec::new())),
    }
}
