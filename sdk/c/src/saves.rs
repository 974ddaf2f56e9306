//! A save's history, the queue of offline writes, and a player's export and erasure. `amphora_details` has what the calls give.

use amphora::{Restore, Version};

use crate::calls::{commit, name, started, text};
use crate::nodes::with_node;
use crate::types::*;

/// Lists a guarded object's versions: the present one or its deletion, and as many before it as its rule's `history` keeps.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_history(node: u64, name: AmphoraBytes, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let name = unsafe { self::name(name) }?;
        started(slot.client.call(move |node| async move { node.history(name).await }), id)
    })
}

/// Reads one of those versions. A deletion gives no object, and a version that is not kept is `AMPHORA_BAD_REQUEST`.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_get_version(
    node: u64,
    name: AmphoraBytes,
    version: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (name, version) = unsafe { (self::name(name)?, text(version)?.parse()?) };
        started(slot.client.call(move |node| node.get(name).version(version)), id)
    })
}

/// Writes one of those versions again, as a new one. It is `AMPHORA_CONFLICT` if the object is not at `if_version` or, with none, changes meanwhile.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_restore(
    node: u64,
    name: AmphoraBytes,
    version: AmphoraBytes,
    if_version: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (name, version, current) = unsafe { (self::name(name)?, text(version)?.parse()?, if_version.to_text()?) };
        let (current, restored) = (current.map(|current| current.parse::<Version>()).transpose()?, name.clone());
        let call = slot
            .client
            .call(move |node| current.into_iter().fold(node.restore(restored, version), Restore::if_version));
        started(call.inspect(|id| slot.lent.expect(*id, name)), id)
    })
}

/// As `amphora_commit`, but it waits in the node's queue if it cannot be made now, as a write does with `AMPHORA_OFFLINE`.
///
/// # Safety
/// `writes` points to `count` writes, and all bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_commit_offline(
    node: u64,
    writes: *const AmphoraWrite,
    count: usize,
    transaction_id: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let transaction = unsafe { commit(writes, count, transaction_id) }?;
        started(slot.client.call(move |node| transaction(node).offline(true).commit()), id)
    })
}

/// Lists the offline writes that have yet to be made.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_queue(node: u64, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| started(slot.client.call(move |node| async move { node.queue().await }), id))
}

/// Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_retry(node: u64, queued: u64, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| started(slot.client.call(move |node| async move { node.retry(queued).await }), id))
}

/// Takes a write out of the queue.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_discard(node: u64, queued: u64, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| started(slot.client.call(move |node| async move { node.discard(queued).await }), id))
}

/// Writes all that the world has about a player to a ZIP file, decrypted. It needs a ticket with the studio role, unless the player is this node's.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_export_player(
    node: u64,
    player: AmphoraBytes,
    path: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (player, path) = unsafe { (text(player)?, text(path)?) };
        started(slot.client.call(move |node| async move { node.export_player(&player, path).await }), id)
    })
}

/// Removes everything under a player's prefixes, with its history, and frees the name. It needs a ticket with the studio role.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_erase_player(node: u64, player: AmphoraBytes, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let player = unsafe { text(player) }?;
        started(slot.client.call(move |node| async move { node.erase_player(&player).await }), id)
    })
}
