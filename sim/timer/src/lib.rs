//! The timer that libp2p uses, on tokio's clock instead of a thread of its own.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

/// A future that is ready after a while.
#[derive(Debug)]
pub struct Delay(Pin<Box<Sleep>>);

impl Delay {
    /// One that is ready after `time`.
    pub fn new(time: Duration) -> Self {
        Self(Box::pin(sleep(time)))
    }

    /// Makes it ready after `time` from now instead.
    pub fn reset(&mut self, time: Duration) {
        self.0.as_mut().reset(sleep(time).deadline());
    }
}

impl Future for Delay {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}
