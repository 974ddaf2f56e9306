//! A connection's streams as the conditioner, the uplink and the byte counts see them.

use std::io;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use amphora_proto::Certificate;
use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox};

use crate::Uplink;
use crate::alarm::Alarm;
use crate::conditioner::{Arrivals, Crossing, Meter, RECHECK};
use crate::uplink::{Held, Payer, Toll};
use crate::visitor::{Allowance, STREAM_BYTES, Visitor};

/// One end of a connection.
pub(crate) struct Link {
    pub(crate) meter: Arc<Meter>,
    /// The way here from the other end, if there is a conditioner.
    pub(crate) crossing: Option<Crossing>,
    pub(crate) uplink: Uplink,
    pub(crate) payer: Payer,
    /// At a member, once the other end has greeted.
    pub(crate) visitor: OnceLock<Visitor>,
}

impl Link {
    fn is_cut(&self) -> bool {
        self.crossing.as_ref().is_some_and(Crossing::is_cut)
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

    /// Notes whom a member is talking to.
    pub(crate) fn receive(&self, certificate: Option<&Certificate>) {
        self.link.visitor.get_or_init(|| match certificate {
            Some(certificate) => Visitor::Known(self.link.uplink.relay_share(&certificate.player)),
            None => Visitor::Stranger(Allowance::default()),
        });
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
        let toll = Toll::new(self.link.uplink.clone(), self.link.payer);
        Stream { inner, link: self.link.clone(), arrivals: Arrivals::default(), toll, held: Held::default() }
    }
}

impl StreamMuxer for Muxer {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        let inner = ready!(self.through(cx, |inner, cx| inner.poll_inbound_unpin(cx)))?;
        if let Some(Visitor::Stranger(allowance)) = self.link.visitor.get() {
            allowance.spend(STREAM_BYTES)?;
        }
        Poll::Ready(Ok(self.wrap(inner)))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        self.through(cx, |inner, cx| inner.poll_outbound_unpin(cx)).map_ok(|inner| self.wrap(inner))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.withheld.is_some() { Poll::Ready(Ok(())) } else { self.inner.poll_close_unpin(cx) }
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        if let Some(Visitor::Stranger(allowance)) = self.link.visitor.get() {
            allowance.watch(cx)?;
        }
        self.through(cx, |inner, cx| inner.poll_unpin(cx))
    }
}

pub(crate) struct Stream {
    inner: SubstreamBox,
    link: Arc<Link>,
    arrivals: Arrivals,
    toll: Toll,
    held: Held,
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut [u8]) -> Poll<io::Result<usize>> {
        let Self { inner, link, arrivals, toll, held } = &mut *self;
        let mut read = |cx: &mut Context<'_>, out: &mut [u8]| match link.crossing.as_ref().filter(|_| !out.is_empty()) {
            Some(crossing) => arrivals.poll_read(crossing, inner, cx, out),
            None => Pin::new(&mut *inner).poll_read(cx, out),
        };
        let count = ready!(match link.visitor.get() {
            Some(Visitor::Known(share)) if toll.is_relayed() => held.poll_read(cx, out, (&link.uplink, share), read),
            Some(Visitor::Stranger(allowance)) =>
                read(cx, out).map(|count| count.and_then(|count| allowance.spend(count).map(|()| count))),
            _ => read(cx, out),
        })?;
        link.meter.received.fetch_add(count as u64, Relaxed);
        toll.received(count);
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let bytes = &bytes[..ready!(self.toll.poll_admit(cx, bytes))];
        let count = match ready!(Pin::new(&mut self.inner).poll_write(cx, bytes)) {
            // A sender cannot learn through a cut link that the other end is gone.
            Err(_) if self.link.is_cut() => bytes.len(),
            written => written?,
        };
        self.link.meter.sent.fetch_add(count as u64, Relaxed);
        self.toll.sent(count);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}
