//! Starting calls. Each gives an id through its last argument, which may be null, and ends as one `AMPHORA_EVENT_DONE`.

use std::time::Duration;

use amphora::polled::Id;
use amphora::{Area, List, Name, Put, ReadMode, Transaction, Version, WatchRequest, WriteMode, limits};

use crate::boundary::{Result, bad, check_reserved, given, items};
use crate::nodes::with_node;
use crate::types::*;

/// A copy of an `AmphoraWrite` that owns its bytes.
pub(crate) struct Write {
    action: u32,
    pub(crate) name: Name,
    value: Vec<u8>,
    metadata: Vec<u8>,
    if_version: Option<Version>,
    if_absent: bool,
    owner: Option<String>,
    at: Option<(f64, f64)>,
    ttl: Option<Duration>,
}

/// # Safety
/// The bytes are readable.
pub(crate) unsafe fn name(name: AmphoraBytes) -> Result<Name> {
    // SAFETY: the caller's promise.
    Ok(unsafe { name.to_text() }?.as_deref().unwrap_or("/").parse()?)
}

/// # Safety
/// The bytes are readable.
pub(crate) unsafe fn text(text: AmphoraBytes) -> Result<String> {
    // SAFETY: the caller's promise.
    Ok(unsafe { text.to_text() }?.unwrap_or_default())
}

impl Write {
    /// # Safety
    /// The write's bytes are readable.
    pub(crate) unsafe fn copy(write: &AmphoraWrite) -> Result<Self> {
        check_reserved(&write.reserved)?;
        if write.action > AMPHORA_CHECK || (write.if_absent != 0 && write.if_version.length > 0) {
            return Err(bad("a write has an unknown action, or two conditions"));
        }
        // SAFETY: the caller's promise.
        let (name, value, metadata, if_version, owner) = unsafe {
            (
                name(write.name)?,
                write.value.to_vec()?,
                write.metadata.to_vec()?,
                write.if_version.to_text()?,
                write.owner.to_text()?,
            )
        };
        Ok(Self {
            if_version: if_version.map(|version| version.parse()).transpose()?,
            if_absent: write.if_absent != 0,
            owner: (write.has_owner != 0).then(|| owner.unwrap_or_default()),
            at: (write.has_position != 0).then_some((write.x, write.y)),
            ttl: (write.ttl_ms > 0).then(|| Duration::from_millis(write.ttl_ms)),
            action: write.action,
            name,
            value,
            metadata,
        })
    }

    /// Adds its options to the write that `start` makes of its name and value.
    pub(crate) fn describe(self, start: impl FnOnce(Name, Vec<u8>) -> Put) -> Put {
        let mut put =
            self.if_version.into_iter().fold(start(self.name, self.value).metadata(self.metadata), Put::if_version);
        put = self.at.into_iter().fold(self.ttl.into_iter().fold(put, Put::ttl), |put, (x, y)| put.at(x, y));
        self.owner.into_iter().fold(if self.if_absent { put.if_absent() } else { put }, Put::owner)
    }

    fn add_to(self, transaction: Transaction) -> Transaction {
        let transaction = match self.action {
            AMPHORA_DELETE => transaction.delete(self.name),
            AMPHORA_CHECK => transaction.check(self.name),
            _ => {
                let put = self
                    .ttl
                    .into_iter()
                    .fold(transaction.put(self.name, self.value).metadata(self.metadata), Transaction::ttl);
                self.owner
                    .into_iter()
                    .fold(self.at.into_iter().fold(put, |put, (x, y)| put.at(x, y)), Transaction::owner)
            }
        };
        self.if_version
            .into_iter()
            .fold(if self.if_absent { transaction.if_absent() } else { transaction }, Transaction::if_version)
    }
}

/// With whether the call may go offline.
fn mode_among<M: Copy>(modes: &[M], mode: u32) -> Option<(M, bool)> {
    modes.get((mode & !AMPHORA_OFFLINE) as usize).map(|known| (*known, mode & AMPHORA_OFFLINE != 0))
}

pub(crate) fn write_mode(mode: u32) -> Result<(WriteMode, bool)> {
    let modes = [WriteMode::Fast, WriteMode::Safe];
    mode_among(&modes, mode).ok_or_else(|| bad("a write's mode is AMPHORA_FAST or AMPHORA_SAFE"))
}

pub(crate) fn read_mode(mode: u32) -> Result<(ReadMode, bool)> {
    let modes = [ReadMode::Fast, ReadMode::Safe, ReadMode::Parallel];
    mode_among(&modes, mode).ok_or_else(|| bad("a read's mode is AMPHORA_FAST, AMPHORA_SAFE or AMPHORA_PARALLEL"))
}

pub(crate) fn started(id: amphora::Result<Id>, out: Option<&mut u64>) -> Result<()> {
    let id = id?;
    out.into_iter().for_each(|out| *out = id.0);
    Ok(())
}

/// Writes or deletes one object, in `AMPHORA_FAST` or `AMPHORA_SAFE` mode.
///
/// # Safety
/// The write's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_write(
    node: u64,
    write: Option<&AmphoraWrite>,
    mode: u32,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let write = unsafe { Write::copy(given(write)?) }?;
        let ((mode, offline), name) = (write_mode(mode)?, write.name.clone());
        let call = match write.action {
            AMPHORA_PUT => slot
                .client
                .call(move |node| write.describe(|name, value| node.put(name, value)).mode(mode).offline(offline)),
            AMPHORA_DELETE if !write.if_absent => slot.client.call(move |node| {
                write
                    .if_version
                    .into_iter()
                    .fold(node.delete(write.name).mode(mode).offline(offline), amphora::Delete::if_version)
            }),
            _ => return Err(bad("a check needs amphora_commit")),
        };
        started(call.inspect(|id| slot.lent.expect(*id, name)), id)
    })
}

/// Commits `count` writes to guarded names, together or not at all. For an hour, a repeat under the
/// same `transaction_id` gets the first result; with none, a fresh one is used.
///
/// # Safety
/// `writes` points to `count` writes, and all bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_commit(
    node: u64,
    writes: *const AmphoraWrite,
    count: usize,
    transaction_id: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let transaction = unsafe { commit(writes, count, transaction_id) }?;
        started(slot.client.call(|node| transaction(node).commit()), id)
    })
}

/// What makes a transaction of a copy of these writes.
///
/// # Safety
/// `writes` points to `count` writes, and all bytes are readable.
pub(crate) unsafe fn commit(
    writes: *const AmphoraWrite,
    count: usize,
    id: AmphoraBytes,
) -> Result<impl FnOnce(amphora::Node) -> Transaction + Send + 'static> {
    // SAFETY: the caller's promise.
    let (writes, id) = unsafe {
        (items(writes, count)?.iter().map(|write| Write::copy(write)).collect::<Result<Vec<_>>>()?, id.to_vec()?)
    };
    Ok(move |node: amphora::Node| {
        let transaction = writes.into_iter().fold(node.transaction(), |transaction, write| write.add_to(transaction));
        if id.is_empty() { transaction } else { transaction.id(id) }
    })
}

/// Reads one object with its whole value, in any of the three modes. Past 256 MiB it is `AMPHORA_TOO_LARGE`.
///
/// # Safety
/// The name's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_get(node: u64, name: AmphoraBytes, mode: u32, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let name = unsafe { self::name(name) }?;
        let (mode, offline) = read_mode(mode)?;
        started(slot.client.call(move |node| node.get(name).mode(mode).offline(offline)), id)
    })
}

/// Shows a fresh ticket for the node's player, as `AMPHORA_EVENT_TICKET_NEEDED` asks.
///
/// # Safety
/// The ticket's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_reauthenticate(node: u64, ticket: AmphoraBytes, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let ticket = unsafe { text(ticket) }?;
        started(slot.client.call(move |node| async move { node.reauthenticate(ticket).await }), id)
    })
}

fn area(query: &AmphoraQuery) -> Result<Option<Area>> {
    check_reserved(&query.reserved)?;
    [None, Some(Area::around(query.x, query.y, query.radius)), Some(Area::around_me(query.radius))]
        .get(query.area as usize)
        .copied()
        .ok_or_else(|| bad("a query has an unknown kind of area"))
}

/// Lists one page of objects, without their values.
///
/// # Safety
/// The query's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_list(node: u64, query: Option<&AmphoraQuery>, id: Option<&mut u64>) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { list(node, query, false, id) }
}

/// The same on a node that has `AMPHORA_ALLOW_OFFLINE`. While the world is out of reach, it gives the player's own objects from the node's folder.
///
/// # Safety
/// The query's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_list_offline(node: u64, query: Option<&AmphoraQuery>, id: Option<&mut u64>) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { list(node, query, true, id) }
}

/// # Safety
/// The query's bytes are readable.
unsafe fn list(node: u64, query: Option<&AmphoraQuery>, offline: bool, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        let query = given(query)?;
        // SAFETY: the caller's promise.
        let (prefix, cursor, area) = unsafe { (name(query.prefix)?, query.cursor.to_text()?, area(query)?) };
        let limit = if query.limit == 0 { limits::DEFAULT_PAGE } else { query.limit as usize };
        started(
            slot.client.call(move |node| {
                cursor.into_iter().fold(
                    area.into_iter().fold(node.list(prefix).limit(limit).offline(offline), List::within),
                    List::cursor,
                )
            }),
            id,
        )
    })
}

/// Starts a watch. `AMPHORA_EVENT_DONE` tells whether it started, and its changes follow under the same id.
///
/// # Safety
/// The query's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_watch(node: u64, query: Option<&AmphoraQuery>, id: Option<&mut u64>) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { watch(node, query, None, id) }
}

/// The same, but it gives only the newest version of each name, at most `rate` times a second. That saves the bytes too.
///
/// # Safety
/// The query's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_watch_at_rate(
    node: u64,
    query: Option<&AmphoraQuery>,
    rate: f64,
    id: Option<&mut u64>,
) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { watch(node, query, Some(rate), id) }
}

/// # Safety
/// The query's bytes are readable.
unsafe fn watch(node: u64, query: Option<&AmphoraQuery>, rate: Option<f64>, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        let query = given(query)?;
        // SAFETY: the caller's promise.
        let (prefix, area, exact) = (unsafe { name(query.prefix) }?, area(query)?, query.exact != 0);
        let request = move |node: amphora::Node| {
            let request = if exact { node.watch(prefix) } else { node.watch_prefix(prefix) };
            rate.into_iter().fold(area.into_iter().fold(request, WatchRequest::within), WatchRequest::rate)
        };
        started(slot.client.watch(request), id)
    })
}

/// Ends a watch. No later poll gives a change of it.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_unwatch(node: u64, watch: u64) -> u32 {
    with_node(node, |slot| {
        slot.client.unwatch(Id(watch));
        Ok(())
    })
}
