//! What a member of the directory allows the other end of a connection.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Context;

use futures::task::AtomicWaker;

use crate::uplink::Share;

/// All that a connection may send before it has shown a certificate: an enrolment with the longest ticket, a few times over.
const STRANGER_BYTES: usize = 16 << 10;

/// What a stream counts for. With enough silent ones, libp2p would leave further streams unread, and QUIC would buffer them.
pub(crate) const STREAM_BYTES: usize = 512;

pub(crate) enum Visitor {
    Stranger(Allowance),
    /// With its player's share of the relay.
    Known(Share),
}

/// The connection closes once this is spent.
#[derive(Default)]
pub(crate) struct Allowance {
    spent: AtomicUsize,
    connection: AtomicWaker,
}

impl Allowance {
    pub(crate) fn spend(&self, bytes: usize) -> io::Result<()> {
        if self.spent.fetch_add(bytes, Ordering::Relaxed) + bytes <= STRANGER_BYTES {
            return Ok(());
        }
        self.connection.wake();
        Err(spent())
    }

    /// Fails once it is spent, and has the connection's task woken then.
    pub(crate) fn watch(&self, cx: &Context<'_>) -> io::Result<()> {
        self.connection.register(cx.waker());
        if self.spent.load(Ordering::Relaxed) > STRANGER_BYTES { Err(spent()) } else { Ok(()) }
    }
}

fn spent() -> io::Error {
    io::Error::other(format!("a node without a certificate may send {STRANGER_BYTES} bytes"))
}
