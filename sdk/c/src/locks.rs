//! Locks. The id of the call that took one stands for it.

use std::time::Duration;

use amphora::Error;
use amphora::polled::Id;

use crate::boundary::bad;
use crate::calls::{commit, name, started};
use crate::nodes::with_node;
use crate::types::*;

pub(crate) fn released() -> Error {
    Error::BadRequest("the lock has been released".into())
}

/// Takes a lock under a guarded name, for `ttl_ms` unless it is renewed. `flags` is 0 or `AMPHORA_TAKE_OVER`. The call ends as
/// `AMPHORA_CONFLICT` if the lock is held. Once it has ended as `AMPHORA_OK`, its id is the lock's.
///
/// # Safety
/// The name's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_lock(
    node: u64,
    name: AmphoraBytes,
    ttl_ms: u64,
    flags: u32,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        if flags & !AMPHORA_TAKE_OVER != 0 || ttl_ms == 0 {
            return Err(bad("a lock needs a TTL above 0, and flags that this library knows"));
        }
        slot.held.check_room()?;
        // SAFETY: the caller's promise.
        let name = unsafe { self::name(name) }?;
        let acquire = move |node: amphora::Node| {
            let acquire = node.lock(name, Duration::from_millis(ttl_ms));
            if flags == 0 { acquire } else { acquire.take_over() }
        };
        started(slot.client.call(acquire), id)
    })
}

/// Holds a lock for its TTL again. `AMPHORA_CONFLICT` means that it has been lost; after any other failure, try again.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_renew(node: u64, lock: u64, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        let lock = slot.held.lock(lock)?;
        started(slot.client.call(|_| async move { lock.lock().await.as_mut().ok_or_else(released)?.renew().await }), id)
    })
}

/// Frees a lock, after the calls that were made with it. `AMPHORA_CONFLICT` means that it had been lost.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_unlock(node: u64, lock: u64, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        let held = slot.held.lock(lock)?;
        let release = |_| async move { held.lock().await.take().ok_or_else(released)?.release().await };
        started(slot.client.call(release).inspect(|_| slot.held.close(Id(lock))), id)
    })
}

/// As `amphora_commit`, but only while `lock` is still held, which fences out a holder that has lost it.
///
/// # Safety
/// `writes` points to `count` writes, and all bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_commit_holding(
    node: u64,
    lock: u64,
    writes: *const AmphoraWrite,
    count: usize,
    transaction_id: AmphoraBytes,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        // SAFETY: the caller's promise.
        let (lock, transaction) = (slot.held.lock(lock)?, unsafe { commit(writes, count, transaction_id) }?);
        let commit = |node| async move {
            let lock = lock.lock().await;
            transaction(node).holding(lock.as_ref().ok_or_else(released)?).commit().await
        };
        started(slot.client.call(commit), id)
    })
}
