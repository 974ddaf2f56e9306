//! A trade between two players.

use std::time::Duration;

use crate::calls::{commit, started, text};
use crate::nodes::with_node;
use crate::types::*;

/// Signs writes that the player `to` may commit with the rights of both, for `ttl_ms` and while the objects stay as they are.
/// Each value is at most 16 KiB. `amphora_details` has the offer.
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
/// has been withdrawn or accepted. `transaction_id` is as for `amphora_commit`.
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
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (offer, repeat) = unsafe { (text(offer)?, transaction_id.to_vec()?) };
        started(
            slot.client
                .call(move |node| if repeat.is_empty() { node.accept(offer) } else { node.accept(offer).id(repeat) }),
            id,
        )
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
