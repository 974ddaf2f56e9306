//! Holding a node's tasks still, as a closed lid does. For fault tests.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Freezer {
    frozen: AtomicBool,
    waiting: Mutex<Vec<Waker>>,
}

impl Freezer {
    pub(crate) fn set(&self, frozen: bool) {
        let mut waiting = self.waiting.lock();
        self.frozen.store(frozen, Relaxed);
        waiting.drain(..).for_each(Waker::wake);
    }
}

pin_project_lite::pin_project! {
    pub(crate) struct Freezable<F> {
        #[pin]
        pub(crate) task: F,
        pub(crate) freezer: Arc<Freezer>,
    }
}

impl<F: Future> Future for Freezable<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        if this.freezer.frozen.load(Relaxed) {
            let mut waiting = this.freezer.waiting.lock();
            if this.freezer.frozen.load(Relaxed) {
                waiting.push(cx.waker().clone());
                return Poll::Pending;
            }
        }
        this.task.poll(cx)
    }
}
