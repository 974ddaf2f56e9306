//! The bytes that one player's calls take up in a member, from their first frame until their replies have been sent.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use amphora_proto::{Error, limits, status};
use bytes::Bytes;
use hyper::body::{Body, Frame};
use tonic::Status;

use crate::greeting::Remote;

/// More than the SDK ever has under way.
const MOST: usize = 32 << 20;

/// One call's part.
pub(crate) struct Load(Arc<Remote>, AtomicUsize);

impl Load {
    /// It starts with room for a reply, which is held before any of it is sent.
    pub(crate) fn new(remote: Arc<Remote>, route: &str) -> Arc<Self> {
        let reply = if route.ends_with("/Fetch") { limits::SEGMENT_BYTES } else { limits::INLINE_BYTES };
        remote.load.fetch_add(reply, Relaxed);
        Arc::new(Self(remote, reply.into()))
    }

    fn add(&self, bytes: usize) -> Result<(), Status> {
        self.1.fetch_add(bytes, Relaxed);
        let refusal = || {
            Error::RateLimited(format!("this node is past the directory's limit of {MOST} bytes of calls under way"))
        };
        if self.0.load.fetch_add(bytes, Relaxed) + bytes > MOST { Err(status::to_status(refusal())) } else { Ok(()) }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.load.fetch_sub(*self.1.get_mut(), Relaxed);
    }
}

/// The body of a request or a reply, which fails once its node has too much under way.
pub(crate) struct Weighed<B> {
    pub(crate) body: B,
    pub(crate) load: Option<Arc<Load>>,
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

impl<B: Body<Data = Bytes, Error: Into<Failure>> + Unpin> Body for Weighed<B> {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose().map_err(Into::into)?;
        if let (Some(load), Some(data)) = (&self.load, frame.as_ref().and_then(Frame::data_ref)) {
            load.add(data.len())?;
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
