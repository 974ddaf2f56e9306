//! Handles, and a node's life.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use amphora::polled::Client;
use amphora::{Node, NodeBuilder, Role};
use parking_lot::Mutex;

use crate::boundary::{Failure, Result, bad, check_reserved, given, guard};
use crate::events::Lent;
use crate::held::Held;
use crate::types::*;

pub(crate) struct Slot {
    /// Before the client, which would wait for an upload that lacks bytes.
    pub(crate) held: Held,
    pub(crate) client: Client,
    /// What the last event points to.
    pub(crate) lent: Lent,
    /// What a status points to.
    player: Option<String>,
}

/// A slot is emptied when it is destroyed, in case another thread has just looked it up.
static NODES: Mutex<BTreeMap<u64, Arc<Mutex<Option<Slot>>>>> = Mutex::new(BTreeMap::new());
/// Handles never repeat, so a stale one is never taken for a new node.
static NEXT_HANDLE: AtomicU64 = AtomicU64::new(1);

pub(crate) fn next_handle() -> u64 {
    NEXT_HANDLE.fetch_add(1, Ordering::Relaxed)
}

fn stale(handle: u64) -> Failure {
    Failure(AMPHORA_STALE_HANDLE, format!("there is no node with handle {handle}; it may have been destroyed"))
}

/// Runs the body of an exported function on a node.
pub(crate) fn with_node(handle: u64, body: impl FnOnce(&mut Slot) -> Result<()>) -> u32 {
    guard(|| {
        let slot = NODES.lock().get(&handle).cloned().ok_or_else(|| stale(handle))?;
        body(slot.lock().as_mut().ok_or_else(|| stale(handle))?)
    })
}

/// # Safety
/// The options' bytes are readable.
unsafe fn builder(options: &AmphoraOptions) -> Result<NodeBuilder> {
    check_reserved(&options.reserved)?;
    // SAFETY: the caller's promise.
    let [invite, player, ticket, data, listen] =
        [options.invite, options.player, options.ticket, options.data, options.listen]
            .map(|text| unsafe { text.to_text() });
    let mut builder = player?.into_iter().fold(Node::builder(invite?.unwrap_or_default()), NodeBuilder::player);
    builder = ticket?.into_iter().fold(builder, NodeBuilder::ticket);
    builder = data?.into_iter().fold(builder, NodeBuilder::data);
    builder = listen?.into_iter().fold(builder, NodeBuilder::listen);
    if options.key.length > 0 {
        // SAFETY: the caller's promise.
        builder = builder.key(unsafe { options.key.to_vec() }?.try_into().map_err(|_| bad("a key is 32 bytes"))?);
    }
    if options.has_position != 0 {
        builder = builder.at(options.x, options.y);
    }
    if options.space > 0 {
        builder = builder.space(options.space);
    }
    Ok(if options.timeout_ms > 0 { builder.timeout(Duration::from_millis(options.timeout_ms.into())) } else { builder })
}

/// The library's release, such as `0.1.0`, as text that ends in a zero byte and lasts for ever.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_version() -> *const std::ffi::c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Starts a node on a thread of its own. `AMPHORA_EVENT_JOINED` tells how the join went; calls made before it wait.
///
/// # Safety
/// The options' bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_create(options: Option<&AmphoraOptions>, node: Option<&mut u64>) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { amphora_create_with(options, 0, node) }
}

/// The same, with `flags` as 0 or a sum of `AMPHORA_HIDE_ADDRESS` and `AMPHORA_ALLOW_OFFLINE`.
///
/// # Safety
/// The options' bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_create_with(
    options: Option<&AmphoraOptions>,
    flags: u32,
    node: Option<&mut u64>,
) -> u32 {
    guard(|| {
        if flags & !(AMPHORA_HIDE_ADDRESS | AMPHORA_ALLOW_OFFLINE) != 0 {
            return Err(bad("a flag is set that this library does not know"));
        }
        // SAFETY: the caller's promise.
        let (node, builder) = (given(node)?, unsafe { builder(given(options)?) }?);
        let builder =
            builder.hide_address(flags & AMPHORA_HIDE_ADDRESS != 0).allow_offline(flags & AMPHORA_ALLOW_OFFLINE != 0);
        let slot = Slot { held: Held::default(), client: Client::start(builder)?, lent: Lent::default(), player: None };
        *node = next_handle();
        NODES.lock().insert(*node, Arc::new(Mutex::new(Some(slot))));
        Ok(())
    })
}

/// Starts to leave gracefully, once the calls made so far have ended. `AMPHORA_EVENT_LEFT` comes last.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_leave(node: u64) -> u32 {
    with_node(node, |slot| {
        slot.held.uploads.clear();
        slot.client.leave();
        Ok(())
    })
}

/// Finishes the calls made so far, leaves, and joins the node's threads. On return its folder is free.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_destroy(node: u64) -> u32 {
    guard(|| {
        let slot = NODES.lock().remove(&node).ok_or_else(|| stale(node))?;
        // Taken out first, so that another thread's call is refused at once rather than kept waiting.
        let taken = slot.lock().take();
        drop(taken);
        Ok(())
    })
}

/// Tells the node where its player is.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_move_to(node: u64, x: f64, y: f64) -> u32 {
    with_node(node, |slot| Ok(slot.client.move_to(x, y)?))
}

/// Caps what the node sends in a second, at 10,000 bytes or more; 0 lifts the cap. It may be called as soon as the node is created.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_set_upload_budget(node: u64, bytes_per_second: u64) -> u32 {
    with_node(node, |slot| Ok(slot.client.set_upload_budget(Some(bytes_per_second).filter(|bytes| *bytes > 0))?))
}

/// Caps what the node downloads in an hour for others' sake, which is 2 GiB by default; `UINT64_MAX` lifts the cap. It may be called as soon as the node is created.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_set_download_limit(node: u64, bytes_per_hour: u64) -> u32 {
    with_node(node, |slot| {
        Ok(slot.client.set_download_limit(Some(bytes_per_hour).filter(|bytes| *bytes < u64::MAX))?)
    })
}

/// Says whether the player pays for each byte. If so, the node holds nothing for others, and leads a group only if
/// nobody else can. It may be called as soon as the node is created.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_set_metered(node: u64, metered: u32) -> u32 {
    with_node(node, |slot| Ok(slot.client.set_metered(metered != 0)?))
}

/// The bytes a second that the node has lately sent and received. Both are 0 until it has joined.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_traffic(node: u64, sent: Option<&mut u64>, received: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        let (sent, received) = (given(sent)?, given(received)?);
        let flows = slot.client.stats().map(|stats| stats.traffic).unwrap_or_default();
        *sent = flows.values().map(|flow| flow.sent_per_second).sum();
        *received = flows.values().map(|flow| flow.received_per_second).sum();
        Ok(())
    })
}

/// The node as it is now.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_status(node: u64, status: Option<&mut AmphoraStatus>) -> u32 {
    with_node(node, |slot| {
        *given(status)? = slot.client.status().map_or_else(AmphoraStatus::default, |now| AmphoraStatus {
            player: slot.player.get_or_insert(now.player).as_bytes().into(),
            group: now.group.unwrap_or(0),
            members: now.members as u32,
            population: now.population as u32,
            connected: now.connected.into(),
            super_peer: (now.role == Role::SuperPeer).into(),
            reserved: [0; 4],
        });
        Ok(())
    })
}

/// Gives the next event, or one of kind `AMPHORA_EVENT_NONE`. Call it each frame until that comes.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_poll(node: u64, event: Option<&mut AmphoraEvent>) -> u32 {
    with_node(node, |slot| {
        let event = given(event)?;
        slot.lent.recall();
        *event = std::iter::from_fn(|| slot.client.poll_one())
            .find_map(|mut polled| {
                slot.held.take_from(&mut polled);
                slot.lent.event(polled)
            })
            .unwrap_or_default();
        Ok(())
    })
}
