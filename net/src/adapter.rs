//! A libp2p stream as tokio's, for hyper.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead as _, AsyncWrite as _};
use libp2p::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const LEAST_ROOM: usize = 2048;

/// libp2p reads only into zeroed memory. `tokio_util::compat` zeroes all of HTTP/2's buffer at every
/// poll, even one that finds nothing; this zeroes about as much as the last read brought.
pub(crate) struct Adapter {
    stream: Stream,
    room: usize,
}

impl Adapter {
    pub(crate) fn new(stream: Stream) -> Self {
        Self { stream, room: LEAST_ROOM }
    }
}

impl AsyncRead for Adapter {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = std::mem::replace(&mut self.room, LEAST_ROOM).min(buffer.remaining());
        let count = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer.initialize_unfilled_to(room)))?;
        self.room = LEAST_ROOM.max(if count == room { 8 * count } else { 0 });
        buffer.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Adapter {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}
