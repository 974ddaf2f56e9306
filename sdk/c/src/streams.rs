//! Large values, a piece at a time.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use amphora::polled::Id;
use tokio::io::AsyncWrite;

use crate::boundary::{Failure, bad, given};
use crate::calls::{Write, name, read_mode, started, write_mode};
use crate::held::{Source, unknown};
use crate::nodes::with_node;
use crate::types::*;

/// The bytes of an upload that wait between the game and the node.
const WAITING: usize = 512 << 10;
const LONGEST_READ: u64 = 256 << 20;

/// Starts a write whose value, of `size` bytes, is given by `amphora_push`. The write's own `value` must be empty. Nobody sees the object
/// until all of it is stored, and the call fails if nothing is pushed for as long as the node's timeout.
///
/// # Safety
/// The write's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_upload(
    node: u64,
    write: Option<&AmphoraWrite>,
    size: u64,
    mode: u32,
    id: Option<&mut u64>,
) -> u32 {
    with_node(node, |slot| {
        let (write, (mode, offline), id) = (given(write)?, write_mode(mode)?, given(id)?);
        if write.action != AMPHORA_PUT || write.value.length > 0 {
            return Err(bad("an upload is an AMPHORA_PUT with no value of its own"));
        }
        // SAFETY: the caller's promise.
        let (write, (pipe, reader)) = (unsafe { Write::copy(write) }?, tokio::io::duplex(WAITING));
        let name = write.name.clone();
        let upload = slot.client.call(move |node| {
            write.describe(|name, _| node.upload(name, reader, Some(size))).mode(mode).offline(offline)
        })?;
        slot.lent.expect(upload, name);
        slot.held.uploads.extend((size > 0).then_some((upload, Source { pipe, left: size })));
        started(Ok(upload), Some(id))
    })
}

/// Gives an upload its next bytes, and says how many it has `taken`. That may be none; offer the rest in a later frame.
///
/// # Safety
/// The bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_push(node: u64, upload: u64, bytes: AmphoraBytes, taken: Option<&mut usize>) -> u32 {
    with_node(node, |slot| {
        let (taken, source) =
            (given(taken)?, slot.held.uploads.get_mut(&Id(upload)).ok_or_else(|| unknown("upload", upload))?);
        if bytes.length as u64 > source.left {
            return Err(Failure(
                AMPHORA_TOO_LARGE,
                format!("the upload has only {} bytes left of its size", source.left),
            ));
        }
        // SAFETY: the caller's promise.
        let bytes = unsafe { bytes.as_slice() }?;
        // If the upload has failed, its event is on the way.
        *taken = match Pin::new(&mut source.pipe).poll_write(&mut Context::from_waker(Waker::noop()), bytes) {
            Poll::Ready(Ok(count)) => count,
            _ => 0,
        };
        source.left -= *taken as u64;
        if source.left == 0 {
            slot.held.close(Id(upload));
        }
        Ok(())
    })
}

/// How many bytes have `arrived` at their holders, of an upload or a write of over 16 KiB that is under way. It is 0 for any other call.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_progress(node: u64, call: u64, arrived: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        let (name, uploads) = (slot.lent.name_of(Id(call)), slot.client.uploads());
        *given(arrived)? = uploads.iter().find(|upload| Some(&upload.name) == name).map_or(0, |upload| upload.arrived);
        Ok(())
    })
}

/// Finds an object, and leaves its value where it is. If the call ends with one, its id stands for that version in `amphora_read`, until `amphora_close`.
///
/// # Safety
/// The name's bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_open(node: u64, name: AmphoraBytes, mode: u32, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        slot.held.check_room()?;
        // SAFETY: the caller's promise.
        let (name, (mode, offline)) = (unsafe { self::name(name) }?, read_mode(mode)?);
        started(slot.client.call(move |node| node.get(name).mode(mode).offline(offline).open()), id)
    })
}

/// Reads up to `length` bytes of an open value from `offset`, as the `value` of the event's one object. Multiples of 256 KiB waste nothing.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_read(node: u64, value: u64, offset: u64, length: u64, id: Option<&mut u64>) -> u32 {
    with_node(node, |slot| {
        if length > LONGEST_READ {
            return Err(Failure(AMPHORA_TOO_LARGE, "a read is past the limit of 256 MiB".into()));
        }
        let value = slot.held.values.get(&Id(value)).cloned().ok_or_else(|| unknown("open value", value))?;
        started(slot.client.call(move |_| async move { value.range(offset..offset.saturating_add(length)).await }), id)
    })
}

/// Forgets an open value; or a lock, which then expires; or an upload that lacks bytes, which then fails and changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_close(node: u64, id: u64) -> u32 {
    with_node(node, |slot| {
        slot.held.close(Id(id));
        Ok(())
    })
}
