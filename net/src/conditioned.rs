//! A connection's streams as the conditioner and the byte counts see them.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox};
use tokio::time::{Instant, Sleep, sleep};

use crate::Conditioner;
use crate::conditioner::Meter;

/// Bytes that one stream has in flight before the sender is held back.
const IN_FLIGHT: usize = 4 << 20;
/// How often a cut link looks whether it has healed.
const RECHECK: Duration = Duration::from_millis(50);

/// One end of a connection.
pub(crate) struct Link {
    pub(crate) meter: Arc<Meter>,
    pub(crate) conditioner: Option<Conditioner>,
    pub(crate) local: String,
    pub(crate) remote: String,
}

impl Link {
    fn is_cut(&self) -> bool {
        self.conditioner.as_ref().is_some_and(|conditioner| conditioner.is_cut(&self.remote, &self.local))
    }
}

#[derive(Default)]
struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    /// Wakes the task at `time`.
    fn set(&mut self, time: Instant, cx: &mut Context<'_>) {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep(Duration::ZERO)));
        timer.as_mut().reset(time);
        if timer.poll_unpin(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

pub(crate) struct Muxer {
    inner: StreamMuxerBox,
    link: Arc<Link>,
    /// The end of the connection, which a cut link does not deliver.
    withheld: Option<io::Error>,
    alarm: Alarm,
}

impl Muxer {
    pub(crate) fn new(inner: StreamMuxerBox, link: Link) -> Self {
        Self { inner, link: Arc::new(link), withheld: None, alarm: Alarm::default() }
    }

    fn through<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut StreamMuxerBox, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let error = match self.withheld.take() {
            Some(error) => error,
            None => match ready!(poll(&mut self.inner, cx)) {
                Ok(value) => return Poll::Ready(Ok(value)),
                Err(error) => error,
            },
        };
        if !self.link.is_cut() {
            return Poll::Ready(Err(error));
        }
        self.withheld = Some(error);
        self.alarm.set(Instant::now() + 10 * RECHECK, cx);
        Poll::Pending
    }

    fn wrap(&self, inner: SubstreamBox) -> Stream {
        Stream {
            inner,
            link: self.link.clone(),
            arriving: VecDeque::new(),
            bytes: 0,
            ended: false,
            alarm: Alarm::default(),
        }
    }
}

impl StreamMuxer for Muxer {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        self.through(cx, |inner, cx| inner.poll_inbound_unpin(cx)).map_ok(|inner| self.wrap(inner))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        self.through(cx, |inner, cx| inner.poll_outbound_unpin(cx)).map_ok(|inner| self.wrap(inner))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.withheld.is_some() { Poll::Ready(Ok(())) } else { self.inner.poll_close_unpin(cx) }
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.through(cx, |inner, cx| inner.poll_unpin(cx))
    }
}

pub(crate) struct Stream {
    inner: SubstreamBox,
    link: Arc<Link>,
    /// What has been received, and when it is due. Empty bytes are the stream's end.
    arriving: VecDeque<(Instant, io::Result<Bytes>)>,
    bytes: usize,
    ended: bool,
    alarm: Alarm,
}

impl Stream {
    fn poll_conditioned(
        &mut self,
        conditioner: &Conditioner,
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        while !self.ended && self.bytes < IN_FLIGHT {
            // `out` serves as scratch space until something is due.
            let Poll::Ready(read) = Pin::new(&mut self.inner).poll_read(cx, out) else { break };
            let latency = conditioner.latency();
            if latency.is_zero() && self.arriving.is_empty() && !self.link.is_cut() {
                return Poll::Ready(read);
            }
            self.ended = !matches!(read, Ok(1..));
            self.bytes += read.as_ref().map_or(0, |count| *count);
            self.arriving
                .push_back((Instant::now() + latency, read.map(|count| Bytes::copy_from_slice(&out[..count]))));
        }
        let Some((due, _)) = self.arriving.front() else {
            return if self.ended { Poll::Ready(Ok(0)) } else { Poll::Pending };
        };
        let now = Instant::now();
        let due = if self.link.is_cut() { now + RECHECK } else { *due };
        if due > now {
            self.alarm.set(due, cx);
            return Poll::Pending;
        }
        let Some((_, next)) = self.arriving.pop_front() else { return Poll::Pending };
        let mut chunk = next?;
        let count = chunk.len().min(out.len());
        chunk.copy_to_slice(&mut out[..count]);
        self.bytes -= count;
        if !chunk.is_empty() {
            self.arriving.push_front((due, Ok(chunk)));
        }
        Poll::Ready(Ok(count))
    }
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<usize>> {
        let count = ready!(match self.link.conditioner.clone().filter(|_| !out.is_empty()) {
            Some(conditioner) => self.poll_conditioned(&conditioner, cx, out),
            None => Pin::new(&mut self.inner).poll_read(cx, out),
        })?;
        self.link.meter.received.fetch_add(count as u64, Relaxed);
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let count = match ready!(Pin::new(&mut self.inner).poll_write(cx, bytes)) {
            // A sender cannot learn through a cut link that the other end is gone.
            Err(_) if self.link.is_cut() => bytes.len(),
            written => written?,
        };
        self.link.meter.sent.fetch_add(count as u64, Relaxed);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}
