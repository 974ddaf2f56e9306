//! A trade between two players.

use std::time::Duration;

use amphora::Accept;

use crate::boundary::{Result, items};
use crate::calls::{commit, name, started, text};
use crate::nodes::with_node;
use crate::types::*;

/// Signs writes that the player `to` may commit with the rights of both, for `ttl_ms` and while the objects stay as they are.
/// A write that is to make a new object says `if_absent`. Each value is at most 16 KiB. `amphora_details` has the offer.
///
/// # Safety
/// `writes` points to `count` writes, and all bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_offer(
    node: u64,
    to: AmphoraBytes,
    ttl_ms: u64,
    writes: *const AmphoraWrite,
    count: usize,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (to, transaction) = unsafe { (text(to)?, commit(writes, count, AmphoraBytes::default())?) };
        started(slot.client.call(move |node| transaction(node).offer(to, Duration::from_millis(ttl_ms))), id)
    })
}

/// Checks an offer's signature. `amphora_details` has what it would do.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_inspect_offer(node: u64, offer: AmphoraBytes, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let offer = unsafe { text(offer) }?;
        started(slot.client.call(move |node| async move { node.inspect_offer(offer) }), id)
    })
}

/// Commits an offer that is for this player. It is `AMPHORA_CONFLICT` if an object has changed, and `AMPHORA_FORBIDDEN` if the offer has expired, or
/// has been withdrawn or accepted, or would replace or delete one of this player's own objects. `transaction_id` is as for `amphora_commit`.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_accept(
    node: u64,
    offer: AmphoraBytes,
    transaction_id: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { amphora_accept_replacing(node, offer, transaction_id, std::ptr::null(), 0, id) }
}

/// The same, but the offer may replace or delete those of this player's own objects that are in `names`.
///
/// # Safety
/// `names` points to `count` names, and all bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_accept_replacing(
    node: u64,
    offer: AmphoraBytes,
    transaction_id: AmphoraBytes,
    names: *const AmphoraBytes,
    count: usize,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (offer, repeat, names) = unsafe {
            (
                text(offer)?,
                transaction_id.to_vec()?,
                items(names, count)?.iter().map(|it| name(*it)).collect::<Result<Vec<_>>>()?,
            )
        };
        let call = slot.client.call(move |node| {
            let accept = names.into_iter().fold(node.accept(offer), Accept::replacing);
            if repeat.is_empty() { accept } else { accept.id(repeat) }
        });
        started(call, id)
    })
}

/// Makes an offer of this player's void. It is `AMPHORA_FORBIDDEN` if that has been accepted, or has expired.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_withdraw(node: u64, offer: AmphoraBytes, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let offer = unsafe { text(offer) }?;
        started(slot.client.call(move |node| async move { node.withdraw(offer).await }), id)
    })
}
